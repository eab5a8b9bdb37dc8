"""The served policy in torch: the reference that the exported graph must match."""

import torch
from torch import Tensor, nn
from torch.nn import functional
from typing_extensions import Self

from fawac.data.episodes import Episodes
from fawac_training.batches import Scaling
from fawac_training.history import History
from fawac_training.monitor.novelty import Novelty
from fawac_training.monitor.response import ResponseModel
from fawac_training.networks import StackedMLP


class Policy(nn.Module):
    """Every network of a bundle, on the processor and frozen.

    Args:
        scaling: The observations' scale and the actions' bounds.
        actor: The served actor.
        recovery: The actor that the shield hands over to.
        monitor: Two networks: one for V_c and one for the short-horizon risk.
        value_unit: The cost that 1 stands for in V_c's network.
        novelty: The out-of-distribution score.
        response: The response model. Older bundles have none.
        history: The filters that keep the recent past, if the networks see it. Their values then
            end each observation, in `scaling` and in `forward`.
    """

    mean: Tensor
    spread: Tensor
    action_low: Tensor
    action_high: Tensor
    value_unit: Tensor

    def __init__(
        self,
        scaling: Scaling,
        actor: StackedMLP,
        recovery: StackedMLP,
        monitor: StackedMLP,
        value_unit: float,
        novelty: Novelty,
        response: ResponseModel | None = None,
        history: History | None = None,
    ) -> None:
        super().__init__()
        for name, value in (vars(scaling) | {"value_unit": value_unit}).items():
            self.register_buffer(name, torch.tensor(value, dtype=torch.float32))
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
            act]. Actions are in the robot's units.
        """
        state = (observation - self.mean) / self.spread
        value, risk = self.monitor(state)[..., 0]
        return (
            self._action(self.actor, state),
            functional.softplus(value) * self.value_unit,
            torch.sigmoid(risk),
            self.novelty(state[..., : self.observation_dim]),
            self._action(self.recovery, state),
        )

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
        policy = cls(scaling, *networks, 1, novelty, ResponseModel(own) if own else None, history)
        policy.load_state_dict({"novelty.counted": novelty.counted} | state)
        return policy
