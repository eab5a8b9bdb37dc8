"""The served policy in torch: the reference that the exported graph must match."""

from collections.abc import Sequence

import torch
from torch import Tensor
from typing_extensions import Self

from fawac.data.episodes import Episodes
from fawac_training.batches import Scaling
from fawac_training.history import History
from fawac_training.monitor.linear import LinearResponse
from fawac_training.monitor.model import MonitorModel
from fawac_training.monitor.novelty import Novelty
from fawac_training.monitor.response import ResponseModel
from fawac_training.networks import StackedMLP
from fawac_training.rate_limits import RateLimits


class Policy(MonitorModel):
    """Every network of a bundle, on the processor and frozen.

    Args:
        scaling: The observations' scale and the actions' bounds.
        actor: The served actor.
        recovery: The actor that the shield hands over to.
        monitor: A network for each cost's V_c, and a last one for the short-horizon risk.
        value_unit: The cost that 1 stands for in V_c's network; one for each, if there are several.
        novelty: The out-of-distribution score.
        response: The response model. Older bundles have none.
        history: The filters that keep the recent past, if the networks see it. Their values then
            end each observation, in `scaling` and in `forward`.
        rate_limits: The bounds on how fast actions change. `forward` does not apply them.
        value_weights: The manifest's. By default, 1 for each cost.
        linear: The linear response model, if it has one.
    """

    def __init__(
        self,
        scaling: Scaling,
        actor: StackedMLP,
        recovery: StackedMLP,
        monitor: StackedMLP,
        value_unit: Sequence[float] | float,
        novelty: Novelty,
        response: ResponseModel | None = None,
        history: History | None = None,
        rate_limits: RateLimits | None = None,
        value_weights: Sequence[float] | None = None,
        linear: LinearResponse | None = None,
    ) -> None:
        super().__init__(scaling, monitor, value_unit, novelty, response, linear, value_weights)
        self.rate_limits = rate_limits
        self.actor = actor
        self.recovery = recovery
        self.history = history
        self.observation_dim -= history.size if history else 0
        self.cpu().requires_grad_(False)

    def with_history(self, episodes: Episodes) -> Episodes:
        """Return real episodes with their observations as `forward` takes them."""
        return self.history.appended_to(episodes, self.sensor_scaling) if self.history else episodes

    def forward(self, observation: Tensor) -> tuple[Tensor, ...]:
        """Return the graph's outputs for raw observations [N, obs].

        Returns:
            The action [N, act], V_c [N], the risk [N], the novelty [N] and the recovery action [N,
            act]. Actions are in the robot's units. V_c combines the `cost_values`.
        """
        state = (observation - self.mean) / self.spread
        return (
            self._action(self.actor, state),
            *self._judge_states(state),
            self._action(self.recovery, state),
        )

    def rate_limited(self, action: Tensor, last: Tensor, is_first: Tensor) -> Tensor:
        """Do what `RateLimits.forward` does, for actions in the robot's units."""
        if self.rate_limits is None:
            return action
        half_range = ((self.action_high - self.action_low) / 2).clamp(min=1e-12)
        middle = (self.action_high + self.action_low) / 2
        scaled = ((each - middle) / half_range for each in (action, last))
        limited: Tensor = self.rate_limits(*scaled, is_first)
        return middle + half_range * limited.clamp(-1, 1)

    def _action(self, network: StackedMLP, state: Tensor) -> Tensor:
        low = self.action_low
        high = self.action_high
        action = torch.tanh(network(state)[0]) * ((high - low) / 2) + (high + low) / 2
        return action.clamp(low, high)  # Rounding can step just past a bound.

    @classmethod
    def from_state(cls, state: dict[str, Tensor]) -> Self:
        """Rebuild a policy from its tensors by name, whose shapes give the networks' sizes."""

        def network(name: str) -> StackedMLP:
            weights = [state[key] for key in sorted(state) if key.startswith(f"{name}.weights")]
            return StackedMLP(
                len(weights[0]), [weights[0].shape[1], *(w.shape[2] for w in weights)]
            )

        names = ("mean", "spread", "action_low", "action_high")
        scaling = Scaling(*(state[name].numpy() for name in names))
        novelty = Novelty(len(state["novelty.offset"]), len(state["novelty.origin"]))
        history = None
        if "history.carry" in state:
            history = History(state["history.carry"], state["history.intake"])
        own = {k.removeprefix("response."): v for k, v in state.items() if "response." in k}
        networks = network("actor"), network("recovery"), network("monitor")
        response = ResponseModel(own) if own else None
        rates = [value for name, value in state.items() if name.startswith("rate_limits.")]
        rate_limits = RateLimits(*map(torch.clone, rates)) if rates else None
        units = state["value_unit"].tolist()
        own = {k.removeprefix("linear."): v for k, v in state.items() if k.startswith("linear.")}
        linear = LinearResponse(own) if own else None
        policy = cls(
            scaling, *networks, units, novelty, response, history, rate_limits, None, linear
        )
        defaults = {"novelty.counted": novelty.counted, "value_weights": policy.value_weights}
        policy.load_state_dict(defaults | state)
        return policy
