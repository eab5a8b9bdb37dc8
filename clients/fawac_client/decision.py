"""What a controller gets for one observation."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from fawac.arrays import Floats
from fawac.errors import InvalidRequestError
from fawac.names import in_order
from fawac.v1.policy_pb2 import GetActionResponse
from fawac_client.connection import CallError


@dataclass(frozen=True, slots=True)
class Decision:
    """The fields of GetActionResponse. `source` says who answered, and `error` why the policy
    did not. Whatever is unknown reads as unsafe."""

    action: Floats
    source: Literal["server", "robot", "fixed", "local"]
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

    @classmethod
    def of(cls, response: GetActionResponse) -> "Decision":
        return cls(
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
            action_names=tuple(response.action_names[:]),
        )

    @property
    def action_by_name(self) -> dict[str, float]:
        if not self.action_names:
            fix = "Give FixedAction a mapping" if self.source == "fixed" else "Use `action`"
            raise InvalidRequestError(f"This action's values have no names. {fix}.")
        return dict(zip(self.action_names, self.action.tolist(), strict=True))

    def arranged(self, names: tuple[str, ...]) -> "Decision":
        """A fallback's decision, with its action in the order that the server's have."""
        if not self.action_names and len(names) == len(self.action):
            return replace(self, action_names=names)
        if names == self.action_names or sorted(names) != sorted(self.action_names):
            return self
        action = np.array(in_order(self.action_by_name, names, "The fallback"), np.float32)
        return replace(self, action=action, action_names=names)
