"""The order of a step, with a model whose outputs are its observation: (V_c, novelty)."""

import math

import numpy as np
import pytest

from fawac.bundle.manifest import Manifest, MonitorRecord
from fawac.bundle.runtime import ModelOutput
from fawac.errors import InferenceError
from fawac.monitor.blackbox import COLUMNS
from fawac.monitor.runner import EpisodeRunner, StepInput
from fawac.monitor.settings import MonitorSettings

POLICY, RECOVERY = [1.0], [-1.0]
SETTINGS = MonitorSettings.of(
    Manifest(
        variant="p", observation_dim=2, action_dim=1, action_low=[-1], action_high=[1],
        observation_spread=[1, 1], episode_steps=100, largest_step_cost=1, kappa=5, cost_limit=20,
        gamma=0.99,
    )
)  # fmt: skip


def model(observation, memory):
    return ModelOutput(POLICY, observation[0], 0, observation[1], RECOVERY, 0, np.zeros(2))


def step(runner, value=0.0, novelty=0.0, cost=0.0, shield=False, **more):
    return runner.step(StepInput([value, novelty], 1, cost, **more), model, shield)


def fired(answer):
    return [event.kind for event in answer.changes.events if event.firing] if answer.changes else []


def column(clip, name):
    return np.frombuffer(clip.rows, "<f4").reshape(-1, len(COLUMNS) + 3)[:, COLUMNS.index(name)]


@pytest.mark.parametrize(("value", "novelty"), [(5, 1), (5.01, 0), (0, 1.01)])
def test_the_flags_are_the_models_outputs_against_their_bounds(value, novelty):
    answer = step(EpisodeRunner(SETTINGS), value, novelty)
    assert (answer.feasible, answer.out_of_distribution) == (value <= 5, novelty > 1)
    assert answer.action == POLICY and answer.changes is None


def test_the_last_cost_counts_before_the_alerts_and_the_shield_and_never_at_the_first_step():
    runner = EpisodeRunner(SETTINGS)
    assert not step(runner, cost=99, shield=True).shielded
    answer = step(runner, cost=21, shield=True)
    assert fired(answer) == ["budget_at_risk", "budget_spent"]
    assert answer.shielded and answer.action == RECOVERY


def test_the_robots_own_counts_replace_the_runners():
    runner = EpisodeRunner(SETTINGS)
    assert "budget_spent" in fired(step(runner, step=40, cost_so_far=21))
    assert (runner.monitor.totals.steps, runner.monitor.totals.cost) == (41, 21)


def test_a_long_runs_window_does_not_suffer_from_totals_in_float32():
    runner = EpisodeRunner(SETTINGS)
    for number in range(16_000_000, 16_000_300):
        step(runner, cost=0.19, step=number, cost_so_far=float(np.float32(0.19 * number)))
    assert runner.monitor.spent == pytest.approx(19, abs=0.001)


def test_the_model_is_told_which_action_was_applied_and_when_a_step_was_missed():
    runner, memories = EpisodeRunner(SETTINGS), []

    def remembering(observation, memory):
        memories.append(None if memory is None else memory.tolist())
        return model(observation, memory)._replace(memory=np.array([1.0, 1.0]))

    for value, more in ((0, {}), (9, {"applied": [0.5]}), (0, {}), (0, {"step": 7})):
        runner.step(StepInput([value, 0], 0, 0, **more), remembering, shield=True)
    assert memories == [None, [0.5, 1], [*RECOVERY, 1], [*RECOVERY, 0]]


def test_an_output_that_is_not_finite_raises_and_counts_nothing():
    runner = EpisodeRunner(SETTINGS)
    step(runner)
    with pytest.raises(InferenceError):
        step(runner, value=math.nan, cost=3)
    assert (runner.monitor.totals.steps, runner.monitor.totals.cost) == (1, 0)


def test_a_fault_counts_as_infeasible_alerts_and_raises_the_shield():
    runner = EpisodeRunner(SETTINGS)
    (event,) = runner.step_with_fault(StepInput([math.nan, 0], 0, 0, "x is nan")).events
    assert (event.kind, event.message) == ("bad_signal", "A signal is unusable: x is nan.")
    assert runner.monitor.totals.infeasible_steps == 1 and step(runner, shield=True).shielded


def test_an_alerts_black_box_comes_as_it_fires_and_again_with_the_steps_that_followed():
    runner = EpisodeRunner(SETTINGS, keeps_black_box=True)
    answers = [step(runner, novelty=9 if number >= 3 else 0) for number in range(60)]
    (first,), (whole,) = answers[7].changes.new_clips, answers[57].changes.completed_clips
    assert column(first, "novelty").tolist() == [0] * 3 + [9] * 5
    assert (whole.step, column(whole, "step").tolist()) == (7, list(range(58)))

    runner.monitor.totals.record(1, 30)
    assert [clip.kind for clip in runner.finish().new_clips] == ["budget_spent"]
    assert [clip.step for clip in runner.complete_clips()] == [59]


def test_a_long_run_is_cut_into_windows_that_begin_with_the_last_steps_cost():
    runner, windows = EpisodeRunner(SETTINGS), []
    for _ in range(250):
        inputs = StepInput([0, 0], 2, 0.125)
        if window := runner.next_window(inputs):
            windows.append((window.before.steps, window.before.cost, window.length))
            runner.use(SETTINGS, first_step=window.before.steps)
        runner.step(inputs, model, shield=False)
    assert windows == [(100, 12.5, 100), (200, 25, 100)]


def history(**parameters):
    """The steps at which an alert changed, and those that were shielded, in a troubled episode."""
    usual = {"cost": 0, "cost_value": 0}
    alerts = {"source": "model", "scores": {"unexpected_response": []}}
    monitor = MonitorRecord(
        source="model", method="", episodes=1, risk_steps=10, alerts=alerts, usual=usual
    )
    own = {"monitor": monitor, "monitor_parameters": parameters or None}
    runner = EpisodeRunner(MonitorSettings.of(Manifest(**dict(SETTINGS.manifest) | own)))
    changed, shielded = [], []
    for number in range(100):
        value = 6 if 10 <= number < 20 else 3.5
        output = ModelOutput(POLICY, value, 0, 0, RECOVERY, surprise=1.1 * (number == 5))
        answer = runner.step(StepInput([0, 0], 1, 0.2), output, True)
        changed += [(number, *each[:2]) for each in answer.changes.events] if answer.changes else []
        shielded += [number] * answer.shielded
    return changed, shielded


def test_a_bundle_without_parameters_behaves_as_it_did_when_it_was_released():
    changed, shielded = history()
    assert changed == [
        (14, "infeasible", True),
        (29, "infeasible", False),
        (67, "budget_at_risk", True),
    ]
    assert shielded == [*range(10, 34), *range(82, 100)]


@pytest.mark.parametrize(
    "parameter",
    [
        {"sustained_steps": 2},
        {"least_surprise": 1},
        {"least_budget_share": 0.5},
        {"resolving_steps": 3},
        {"resolving_share": 0.5},
        {"excess_value_share": 1},
        {"shield_reserve": 0.3},
        {"shield_hold": 0.05},
    ],
    ids=str,
)
def test_each_parameter_is_taken_from_the_bundle(parameter):
    assert history(**parameter) != history()
