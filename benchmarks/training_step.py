"""One FAWAC-P step at the paper's size: ours, against a plain float32 loop of separate modules.

python -m benchmarks.training_step
"""

import copy
import statistics
import time
from collections.abc import Callable

import torch
from torch import nn

from fawac.data.reader import read_dataset
from fawac_training.batches import Transitions
from fawac_training.config import load_config
from fawac_training.denormals import flushing_denormals
from fawac_training.fitting import Stepper, has_fast_bfloat16
from fawac_training.method.actors import Actors
from fawac_training.method.critics import Critics
from fawac_training.search.context import TrainingContext

ROUNDS, STEPS_IN_A_ROUND = 12, 10


def plain_step(data: Transitions) -> Callable[[], None]:
    def network(inputs: int, outputs: int = 1) -> nn.Module:
        layers = (nn.Linear(inputs, 256), nn.Linear(256, 256), nn.Linear(256, outputs))
        return nn.Sequential(layers[0], nn.ReLU(), layers[1], nn.ReLU(), layers[2])

    size, actions = data.states.shape[1], data.actions.shape[1]
    qs = [nn.ModuleList([network(size + actions), network(size + actions)]) for _ in range(2)]
    vs, actor, targets = [network(size), network(size)], network(size, actions), copy.deepcopy(qs)
    optimizers = {net: torch.optim.Adam(net.parameters(), 3e-4) for net in (*qs, *vs, actor)}

    def descend(net: nn.Module, loss: torch.Tensor) -> None:
        optimizers[net].zero_grad()
        loss.backward()
        optimizers[net].step()

    def step() -> None:
        rows = data.draw(1024)
        state, action = data.states[rows], data.actions[rows]
        both, gains = torch.cat([state, action], 1), []
        for q, v, target, signal, sign in zip(
            qs, vs, targets, (data.rewards, data.costs), (1, -1), strict=True
        ):
            with torch.no_grad():
                worst = torch.minimum(*(sign * twin(both)[:, 0] for twin in target))
                backup = signal[rows] + 0.99 * ~data.last[rows] * v(data.next_states[rows])[:, 0]
            value = v(state)[:, 0]
            gain = worst - sign * value
            descend(v, (torch.where(gain < 0, 0.3, 0.7) * gain**2).mean())
            descend(q, sum(((twin(both)[:, 0] - backup) ** 2).mean() for twin in q))
            with torch.no_grad():
                for slow, fast in zip(target.parameters(), q.parameters(), strict=True):
                    slow.lerp_(fast, 0.005)
            gains.append(gain.detach())
        weight = ((gains[0] + 20 * (value.detach() > 7.32) * gains[1]) / 2).exp().clamp(max=200)
        descend(actor, (weight * (torch.tanh(actor(state)) - action).square().sum(1)).mean())

    return step


@flushing_denormals()
def main() -> None:
    config = load_config(preset="paper")
    data = TrainingContext(read_dataset(["sample"]), config, None, False).method_data
    critics = Critics(data, config.critics, config.gamma, config.scale)
    actor = Actors(data, [torch.ones(len(data))], config.actors)
    ours = [
        Stepper(critics, config.critics, data.device),
        Stepper(actor, config.actors, data.device),
    ]
    steps = {"plain": plain_step(data), "ours": lambda: [stepper(0) for stepper in ours]}
    seconds = {name: [] for name in steps}
    steps["ours"]()  # Compiles.
    for _ in range(ROUNDS):
        for name, step in steps.items():
            started = time.perf_counter()
            for _ in range(STEPS_IN_A_ROUND):
                step()
            seconds[name].append((time.perf_counter() - started) / STEPS_IN_A_ROUND)
    plain, stacked = (statistics.median(values) * 1e3 for values in seconds.values())
    print(f"plain {plain:.1f} ms, ours {stacked:.1f} ms: {plain / stacked:.2f} times as fast")
    print(f"one thread; bfloat16 in hardware: {has_fast_bfloat16(data.device)}")


if __name__ == "__main__":
    main()
