"""The served policy in torch: the reference that the exported graph must match."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional
from typing_extensions import Self

from fawac.bundle.runtime import ModelOutput
from fawac.data.episodes import Episodes
from fawac_training.batches import Scaling
from fawac_training.history import History
from fawac_training.monitor.novelty import Novelty
from fawac_training.monitor.response import ResponseModel
from fawac_training.networks import StackedMLP
from fawac_training.rate_limits import RateLimits


class Policy(nn.Module):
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
    """

    mean: Tensor
    spread: Tensor
    action_low: Tensor
    action_high: Tensor
    value_unit: Tensor
    value_weights: Tensor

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
    ) -> None:
        super().__init__()
        for name, value in vars(scaling).items():
            self.register_buffer(name, torch.tensor(value, dtype=torch.float32))
        # A lone cost's are plain numbers, as every release has written them.
        units = torch.tensor(value_unit, dtype=torch.float32).squeeze()
        weights = torch.tensor(value_weights).squeeze() if value_weights else torch.ones_like(units)
        self.register_buffer("value_unit", units)
        self.register_buffer("value_weights", weights)
        self.cost_count = monitor.count - 1
        self.rate_limits = rate_limits
        self.actor = actor
        self.recovery = recovery
        self.monitor = monitor
        self.novelty = novelty
        self.response = response
        self.history = history
        self.observation_dim = len(scaling.mean) - (history.size if history else 0)
        self.cpu().requires_grad_(False)

    @property
    def scaling(self) -> Scaling:
        """The scaling that is built into the graph."""
        buffers = (self.mean, self.spread, self.action_low, self.action_high)
        return Scaling(*(buffer.numpy() for buffer in buffers))

    @property
    def sensor_scaling(self) -> Scaling:
        """That of the observation alone, without any history."""
        return self.scaling.first(self.observation_dim)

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
        logits = self.monitor(state)[..., 0]
        return (
            self._action(self.actor, state),
            (self._values(logits) * self.value_weights).amax(-1),
            torch.sigmoid(logits[-1]),
            self.novelty(state[..., : self.observation_dim]),
            self._action(self.recovery, state),
        )

    def cost_values(self, observation: Tensor) -> Tensor:
        """Return each cost's V_c [N, K], for raw observations [N, obs]."""
        return self._values(self.monitor((observation - self.mean) / self.spread)[..., 0])

    def _values(self, logits: Tensor) -> Tensor:
        return functional.softplus(logits[:-1].T) * self.value_unit

    def monitor_outputs(self, observation: Tensor, with_novelty: bool = True) -> list[ModelOutput]:
        """Return each row's V_c and novelty, as a runner takes them. The rest is left empty."""
        values = self.cost_values(observation)
        combined = (values * self.value_weights).amax(-1)
        novelties = torch.zeros_like(combined)
        if with_novelty:
            state = (observation - self.mean) / self.spread
            novelties = self.novelty(state[..., : self.observation_dim])
        return [
            ModelOutput([], value, 0, novelty, [], cost_values=each if self.cost_count > 1 else ())
            for value, novelty, each in zip(
                combined.tolist(), novelties.tolist(), values.tolist(), strict=True
            )
        ]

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
        policy = cls(scaling, *networks, units, novelty, response, history, rate_limits)
        defaults = {"novelty.counted": novelty.counted, "value_weights": policy.value_weights}
        policy.load_state_dict(defaults | state)
        return policy
