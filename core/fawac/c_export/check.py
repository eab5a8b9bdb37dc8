"""Checks that a compiled export answers as Python's monitor does."""

import subprocess
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import onnx
from onnx import numpy_helper

from fawac.arrays import Floats
from fawac.bundle import Bundle
from fawac.bundle.manifest import Manifest
from fawac.bundle.runtime import NOVELTY_BOUND, ModelOutput, Runtime, SingleRowRuntime
from fawac.errors import BundleError, InferenceError
from fawac.monitor.alert_rules import BUDGET_SPENT, KINDS
from fawac.monitor.faults import observation_fault
from fawac.monitor.runner import EpisodeRunner, StepInput
from fawac.monitor.safety import SafetyMonitor
from fawac.monitor.settings import MonitorSettings, nearest_to_kappa

TOLERANCE = 1e-4  # Of an action; or of half its range, where that is over 1.
TIE = 1e-3  # A score within this share of a threshold may fall on either side.
LEAST_COMPARED_SHARE = 0.5  # Of the steps. A difference at a tie ends an episode's comparison.
EPISODES = 8
MOST_STEPS = 600
FLAG_COUNT = 4


class Episode(NamedTuple):
    """The inputs of N steps.

    Attributes:
        observations: Shape [N, observation_dim].
        costs: What the step before each cost, shape [N, costs].
        applied: For some steps, by their numbers, the action that the one before really got.
        own_actions: Shape [N, action_dim].
        shield: Whether the shield is on.
    """

    observations: Floats
    costs: Floats
    applied: dict[int, Floats]
    own_actions: Floats
    shield: bool


class Answers(NamedTuple):
    """The decisions of N steps.

    Attributes:
        flags: Feasible, out of distribution, shielded, and the alerts' bits; shape [N, 4].
        cost_values: Shape [N]. NaN where the fallback answered.
        risks: Shape [N].
        actions: Shape [N, action_dim].
    """

    flags: Floats
    cost_values: Floats
    risks: Floats
    actions: Floats

    @classmethod
    def of_rows(cls, rows: Floats) -> "Answers":
        """Split rows that hold the fields in their order."""
        flags, rest = rows[:, :FLAG_COUNT], rows[:, FLAG_COUNT:]
        return cls(flags, rest[:, 0], rest[:, 1], rest[:, 2:])


def run_in_c(program: Path, episodes: Sequence[Episode]) -> list[Answers]:
    """Return what the program of replay.c answers in each episode."""
    inputs = []
    for each in episodes:
        steps = np.arange(len(each.observations))
        applied = np.zeros_like(each.own_actions)
        for step, action in each.applied.items():
            applied[step] = action
        flags = (steps == 0, np.full(len(steps), each.shield), np.isin(steps, list(each.applied)))
        inputs.append(
            np.column_stack([*flags, each.observations, each.costs, applied, each.own_actions])
        )

    rows = np.concatenate(inputs).astype(np.float32)
    output = subprocess.run(
        [program], input=rows.tobytes(), check=True, stdout=subprocess.PIPE
    ).stdout
    answers = np.frombuffer(output, np.float32).reshape(len(rows), -1)
    return list(map(Answers.of_rows, np.split(answers, np.cumsum([len(x) for x in inputs])[:-1])))


def run_in_python(
    runtime: Runtime, settings: MonitorSettings, fallback: list[float], episode: Episode
) -> tuple[Answers, set[int]]:
    """Return what a robot's runner answers, and the steps at which a tie could first show."""
    runner = EpisodeRunner(settings)
    model = SingleRowRuntime(runtime)
    shield = episode.shield and not settings.manifest.shield_refusal(runtime.name)
    rows = []
    near_ties: set[int] = set()
    # A tie may show only when an alert should resolve, or the shield let go.
    delay = max(settings.manifest.parameters.resolving_steps, runner.monitor.shield_steps)
    after_fault: list[float] = []
    for step, observation in enumerate(episode.observations.tolist()):
        costs = episode.costs[step].tolist()
        own_action = episode.own_actions[step].tolist()
        applied = (
            episode.applied[step].tolist() if step and step in episode.applied else after_fault
        )
        is_cost_usable = not observation_fault(costs) and min(costs) >= 0
        inputs = StepInput(
            observation,
            None,
            sum(costs) if is_cost_usable else None,
            applied=applied,
            named_costs=dict(zip(settings.kappa_of, costs, strict=False)),
            own_action=own_action,
        )

        answer = None
        if is_cost_usable and not observation_fault(observation + applied):
            with suppress(InferenceError):
                answer = runner.step(inputs, model, shield)
        if answer is None:
            runner.step_with_fault(inputs._replace(fault="unusable", applied=()))
            after_fault = fallback if settings.has_actor else own_action
            rows.append([0, 0, 0, alert_bits(runner.monitor.firing), np.nan, 1, *after_fault])
            continue

        after_fault = []
        values = settings.named_values(answer.model) if settings.kappa_of else {}
        cost_value = values[nearest_to_kappa(values)].value if values else answer.model.cost_value
        flags = [answer.feasible, answer.out_of_distribution, answer.shielded]
        bits = alert_bits(runner.monitor.firing)
        rows.append([*flags, bits, cost_value, answer.model.risk, *answer.action])
        if _is_tie(runner.monitor, answer.model):
            near_ties.update(range(step, step + delay + 1))
    return Answers.of_rows(np.array(rows)), near_ties


def alert_bits(kinds: Iterable[str]) -> int:
    """Return kinds of alert as `fawac_decision.alerts` holds them."""
    return sum(1 << KINDS.index(kind) for kind in kinds)


def _is_tie(monitor: SafetyMonitor, output: ModelOutput) -> bool:
    """Return whether rounding in the graph could have changed a flag, an alert or the shield."""
    share = monitor.settings.manifest.parameters.resolving_share
    pairs = [(output.cost_value, monitor.settings.kappa), (output.novelty, NOVELTY_BOUND)]
    pairs += [(each.cost_forecast, each.shield_budget) for each in monitor.budgets]
    for kind, threshold in monitor.threshold_of.items():
        if kind != BUDGET_SPENT:  # The graph has no part in that one.
            pairs += [(monitor.score_of[kind], factor * threshold) for factor in (1, share)]
    return any(abs(score - bound) < TIE * bound for score, bound in pairs)


def agreeing_steps(got: Answers, wanted: Answers, near_ties: set[int], manifest: Manifest) -> int:
    """Return how many first steps agree. They may part only at a flag, and only near a tie.

    Raises:
        BundleError: They differ otherwise.
    """
    is_same = (got.flags == wanted.flags).all(axis=1)
    count = len(is_same) if is_same.all() else int(is_same.argmin())
    if count < len(is_same) and count not in near_ties:
        _refuse("flags and alerts", count, got.flags, wanted.flags)

    half_ranges = np.subtract(manifest.action_high, manifest.action_low) / 2
    tolerances = {
        "actions": TOLERANCE * np.maximum(half_ranges, 1),
        "cost_values": TIE * np.maximum(wanted.cost_values[:count], max(manifest.kappa, 1e-3)),
        "risks": TIE,
    }
    for name, tolerance in tolerances.items():
        ours, theirs = (getattr(each, name)[:count] for each in (got, wanted))
        is_close = (np.abs(ours - theirs) <= tolerance) | (np.isnan(ours) & np.isnan(theirs))
        if not is_close.all():
            _refuse(name.replace("_", " "), int(np.argwhere(~is_close)[0, 0]), ours, theirs)
    return count


def _refuse(what: str, step: int, got: Floats, wanted: Floats) -> None:
    raise BundleError(
        f"The C code's {what} differ from the bundle's at step {step}: {got[step]} against "
        f"{wanted[step]}. Do not use it. Try another compiler, with $CC."
    )


def made_up_episodes(bundle: Bundle, seed: int = 0) -> list[Episode]:
    """Return random walks about the log's mean, with costs, kicks and faults."""
    manifest = bundle.manifest
    constants = {x.name: x for x in onnx.load_model_from_string(bundle.graph).graph.initializer}
    mean = numpy_helper.to_array(constants["mean"]) if "mean" in constants else 0
    spread = np.array(manifest.observation_spread)
    steps = min(max(3 * manifest.episode_steps, 60), MOST_STEPS)
    limits = np.array([each.limit.total or 1 for each in manifest.all_costs])

    rng = np.random.default_rng(seed)
    episodes = []
    for number in range(EPISODES):
        walk = rng.normal(0, 0.5 / steps**0.5, (steps, manifest.observation_dim)).cumsum(axis=0)
        kicked, frozen, *bad = rng.integers(0, steps, 5)
        walk[kicked : kicked + 8] += rng.normal(0, 3, manifest.observation_dim)
        walk[frozen : frozen + 20, 0] = walk[frozen, 0]
        observations = mean + spread * walk
        observations[bad[0], -1] = rng.choice([np.nan, np.inf, -1e20])

        has_cost = rng.random((steps, len(limits))) < 0.1
        costs = (
            has_cost * rng.uniform(0, 3 * number, has_cost.shape) * limits / manifest.episode_steps
        )
        costs[bad[1], 0] = rng.choice([np.nan, -1])
        actions = rng.uniform(
            manifest.action_low, manifest.action_high, (steps, manifest.action_dim)
        )
        applied = {int(at): actions[at].astype(np.float32) for at in rng.integers(0, steps, 10)}
        applied[int(bad[2])] = np.full(manifest.action_dim, np.nan, np.float32)

        arrays = [np.asarray(each, np.float32) for each in (observations, costs, actions)]
        episodes.append(Episode(arrays[0], arrays[1], applied, arrays[2], shield=number % 2 == 1))
    return episodes


def check_export(
    bundle: Bundle,
    program: Path,
    fallback: list[float],
    alert_rate: float,
    episodes: Sequence[Episode],
) -> int:
    """Return how many steps were compared, and agreed.

    Args:
        bundle: What was exported.
        program: What `compiler.build` made of that.
        fallback: The export's.
        alert_rate: Likewise.
        episodes: What to run.

    Raises:
        BundleError: The C code and the bundle differ, other than at a few ties.
    """
    runtime = Runtime(bundle)
    settings = MonitorSettings.of(bundle.manifest, alert_rate)
    compared = sum(
        agreeing_steps(got, *run_in_python(runtime, settings, fallback, episode), bundle.manifest)
        for episode, got in zip(episodes, run_in_c(program, episodes), strict=True)
    )
    if compared < LEAST_COMPARED_SHARE * sum(len(each.observations) for each in episodes):
        raise BundleError("The C code's flags differ from the bundle's too often. Do not use it.")
    return compared
