"""What a controller gets for one observation."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from fawac.arrays import Floats
from fawac.errors import InvalidRequestError
from fawac.monitor.settings import CostValue, nearest_to_kappa
from fawac.names import in_order
from fawac.v1.policy_pb2 import GetActionResponse
from fawac_client.connection import CallError


@dataclass(frozen=True, slots=True)
class Decision:
    """One step's action, and the monitor's view of its state. What is unknown reads as unsafe.

    Attributes:
        action: `action_dim` float32 numbers, in the units of the training log.
        source: Who answered: the `server`, the policy on the `robot`, or a `fixed`, `local` or
            `own` fallback.
        cost_value: V_c, the discounted cost that the policy expects from here on. Of several
            costs, it is that of `nearest_cost`.
        kappa: The bound on that V_c.
        feasible: Whether `cost_value <= kappa`, which it then is for every cost.
        out_of_distribution: Whether the observation is unlike the training data.
        shielded: Whether the action is the recovery actor's.
        risk: The chance of any cost within the next 10 steps.
        policy: The policy's name.
        policy_version: Its version.
        alerts: The kinds of alert now firing in this episode.
        error: Why the policy did not answer, if a fallback did.
        action_names: A name for each value of `action`, where the policy has names.
        novelty: How unlike the training data the observation is; over 1 is out of distribution.
        surprise: How unlike its data the plant has lately responded; about 1 at the data's edge.
            It is 0 without a `robot_id`.
        costs: The V_c and the kappa of each cost by its name, where the policy's have names.
        is_own_action: Whether `action` is the `own_action` that `act` was given. It then keeps
            its own precision.
    """

    action: Floats
    source: Literal["server", "robot", "fixed", "local", "own"]
    cost_value: float = float("nan")
    kappa: float = float("nan")
    feasible: bool = False
    out_of_distribution: bool = False
    shielded: bool = False
    risk: float = float("nan")
    policy: str = ""
    policy_version: str = ""
    alerts: tuple[str, ...] = ()
    error: CallError | None = None
    action_names: tuple[str, ...] = ()
    novelty: float = float("nan")
    surprise: float = float("nan")
    costs: Mapping[str, CostValue] = field(default_factory=dict)
    is_own_action: bool = False

    @property
    def nearest_cost(self) -> str:
        """The name of the cost whose V_c is the largest share of its kappa; "" with no names."""
        return nearest_to_kappa(self.costs)

    @property
    def trusted(self) -> bool:
        """Whether this step may be trusted: it is feasible, in a state like the training data."""
        return self.feasible and not self.out_of_distribution

    @classmethod
    def of(cls, response: GetActionResponse) -> "Decision":
        """Return the decision that a server's response holds."""
        costs = {}
        for cost in response.costs[:]:
            costs[cost.name] = CostValue(cost.value, cost.kappa)
        return cls(  # In the order of its fields, since keywords would slow every step.
            np.array(response.action[:], np.float32),
            "server",
            response.cost_value,
            response.kappa,
            response.feasible,
            response.out_of_distribution,
            response.shielded,
            response.risk,
            response.policy,
            response.policy_version,
            tuple(response.alerts[:]),
            None,
            tuple(response.action_names[:]),
            response.novelty,
            response.surprise,
            costs,
            response.is_own_action,
        )

    @property
    def action_by_name(self) -> dict[str, float]:
        """The action as a dict. It raises InvalidRequestError if the values have no names."""
        if not self.action_names:
            fix = "Give FixedAction a mapping" if self.source == "fixed" else "Use `action`"
            raise InvalidRequestError(f"This action's values have no names. {fix}.")
        return dict(zip(self.action_names, self.action.tolist(), strict=True))

    def with_costs(self, costs: Mapping[str, CostValue]) -> "Decision":
        """Return it with these named costs, and the nearest one's V_c and kappa as its own."""
        cost_value, kappa = costs[nearest_to_kappa(costs)]
        return replace(self, cost_value=cost_value, kappa=kappa, costs=costs)

    def arranged(self, names: tuple[str, ...]) -> "Decision":
        """Return a fallback's decision with its action in the order of the policy's `names`."""
        if not self.action_names and len(names) == len(self.action):
            return replace(self, action_names=names)
        if names == self.action_names or sorted(names) != sorted(self.action_names):
            return self
        action = np.array(in_order(self.action_by_name, names, "The fallback"), np.float32)
        return replace(self, action=action, action_names=names)
