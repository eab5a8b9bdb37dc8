"""A monitor that is fitted to another controller's log, and logs replayed on it."""

import numpy as np
import pytest
import tomli

from fawac.bundle.runtime import Runtime, SingleRowRuntime
from fawac.data.mapping.file import Map, MonitorMap
from fawac.data.reader import read_dataset
from fawac.errors import DataError
from fawac.monitor.runner import EpisodeRunner, StepInput
from fawac.monitor.scores import describe_rate, least_rate
from fawac.monitor.settings import MonitorSettings
from fawac.replay.run import replay
from fawac_training import fit_monitor as fitting
from fawac_training.monitor.linear import running_mean
from tests.logs import write_csv
from tests.plant import COST, MAP, tank_run, write_runs

UNEXPECTED = "unexpected_response"


def fit(folder, runs, text=MAP, **options):
    user_map = Map(**tomli.loads(text))
    log = write_runs(folder / "healthy.csv", runs)
    dataset = read_dataset([log], None, MonitorMap.of(user_map))
    return fitting.fit_monitor(
        dataset, folder / "monitor", show_progress=False, **options
    ), user_map


def replayed(folder, bundle, runs, user_map=None, **options):
    return replay(bundle, [write_runs(folder / "log.csv", runs)], user_map, **options)


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    return fit(tmp_path_factory.mktemp("small"), [tank_run(0, 1000), tank_run(1, 500)])[0]


@pytest.fixture(scope="module")
def with_cost(tmp_path_factory):
    runs = [tank_run(seed, 100) for seed in range(300)]
    return fit(tmp_path_factory.mktemp("cost"), runs, MAP + COST, cost_limit=8)


def test_a_running_mean_is_plain_at_first_and_then_exponential():
    values = np.array([[2.0], [4], [6], [10], [10]])
    assert running_mean(values, 2)[:, 0].tolist() == [2, 3, 4.5, 7.25, 8.625]


@pytest.mark.parametrize(
    ("fault", "signals"), [("leak", {"level", "valve", "outflow"}), ("frozen", {"temperature"})]
)
def test_1500_rows_are_enough_to_catch_a_fault_and_name_it(tmp_path, small, fault, signals):
    runs = [tank_run(seed, 180, fault) for seed in range(100, 110)]
    alerts = replayed(tmp_path, small, runs).alerts
    caught = [a for a in alerts if a.kind == UNEXPECTED and 150 <= a.first_step % 180 < 165]
    assert len({each.first_step // 180 for each in caught}) >= 8
    assert np.mean([each.signals[0] in signals for each in caught]) >= 0.8
    assert all(each.first_time == each.first_step % 180 / 2 for each in caught)


def test_a_small_log_keeps_the_hourly_rate_that_it_states(tmp_path, small):
    manifest = small.manifest
    assert not (manifest.has_actor or manifest.has_cost or manifest.has_shield)
    assert not MonitorSettings.of(manifest).rate_guaranteed
    assert "windows of 10 steps: 36 an hour" in describe_rate(manifest, 0.05)

    result = replayed(tmp_path, small, [tank_run(200, 7200)])
    assert result.logs[0].seconds == pytest.approx(3600, abs=1)
    assert len(result.alerts) <= 36


def test_replay_gives_what_the_runner_does_step_by_step(tmp_path, small):
    run = tank_run(5, 250, "leak")
    traces = []
    result = replayed(tmp_path, small, [run], on_trace=traces.append)

    runner = EpisodeRunner(MonitorSettings.of(small.manifest))
    model = SingleRowRuntime(Runtime(small))
    firing = np.zeros(len(run), bool)
    for step, (*seen, valve) in enumerate(run.tolist()):
        answer = runner.step(StepInput(seen, None, None, own_action=[valve]), model, shield=True)
        assert (answer.action, answer.shielded, answer.feasible) == ([valve], False, True)
        assert answer.model.surprise == traces[0].scores[step, 2]
        firing[step] = UNEXPECTED in runner.monitor.firing
    spans = [range(a.first_step, a.last_step + 1) for a in result.alerts if a.kind == UNEXPECTED]
    assert [step for span in spans for step in span] == np.flatnonzero(firing).tolist() != []


def test_a_missing_value_is_a_bad_signal(tmp_path, small):
    run = tank_run(6, 100)
    run[40:43, 1] = np.inf, np.nan, np.nan
    (alert,) = (a for a in replayed(tmp_path, small, [run]).alerts if a.kind == "bad_signal")
    assert (alert.first_step, alert.signals) == (40, ["temperature"])


def test_so_are_a_sensor_that_is_dead_from_the_start_and_an_unknown_cost(tmp_path, with_cost):
    bundle, user_map = with_cost
    run = tank_run(6, 100)
    run[:20, 1] = np.nan
    unknown = user_map.model_copy(update={"cost": "0 * spare"})
    columns = dict(zip(("level", "temperature", "outflow", "valve"), run.T, strict=True))
    spare = np.where(np.arange(100) == 70, np.nan, 1)
    log = write_csv(
        tmp_path / "log.csv", columns | {"run": [0] * 100, "time": range(100), "spare": spare}
    )
    alerts = replay(bundle, [log], unknown).alerts
    assert [each.first_step for each in alerts if each.kind == "bad_signal"] == [0, 71]


def test_sensors_alone_from_one_long_run(tmp_path):
    bundle, _ = fit(
        tmp_path, [tank_run(0, 4000)], 'observation = ["level", "temperature", "outflow"]'
    )
    assert bundle.manifest.action_dim == 0
    alerts = replayed(tmp_path, bundle, [tank_run(7, 200, "frozen")]).alerts
    assert [a.signals for a in alerts if 150 <= a.first_step < 160] == [["temperature"]]


def test_with_many_episodes_the_rate_holds_and_the_risk_foresees_cost(tmp_path, with_cost):
    bundle, user_map = with_cost
    assert MonitorSettings.of(bundle.manifest).rate_guaranteed
    assert least_rate(bundle.manifest) < 0.05

    runs = [tank_run(seed, 100) for seed in range(1000, 1200)]
    alerts = replayed(tmp_path, bundle, runs, user_map).alerts
    episodes = read_dataset([tmp_path / "log.csv"], None, MonitorMap.of(user_map)).episodes
    over = set(np.flatnonzero(episodes.episode_costs > 8).tolist())
    assert {a.first_step // 100 for a in alerts if a.kind == "budget_spent"} == over != set()
    assert len({a.first_step // 100 for a in alerts} - over) <= 0.08 * 200

    followed = episodes.cost_within(10)
    risk = Runtime(bundle)(episodes.observations).risk
    assert np.mean((risk - followed) ** 2) < 0.6 * followed.var()


def test_a_large_log_gets_the_networks_too(tmp_path, monkeypatch):
    monkeypatch.setattr(fitting, "ROWS_FOR_NETWORKS", 6000)
    monkeypatch.setattr(fitting, "NETWORK_STEPS", 400)
    bundle, _ = fit(tmp_path, [tank_run(0, 6000)])
    assert b"response.first" in bundle.graph
    alerts = replayed(tmp_path, bundle, [tank_run(8, 200, "leak")]).alerts
    assert any(150 <= each.first_step < 165 for each in alerts)


def test_what_cannot_be_fitted_or_replayed_is_refused_with_the_cause(tmp_path, small):
    with pytest.raises(DataError, match="needs 500"):
        fit(tmp_path, [tank_run(0, 200)])
    with pytest.raises(DataError, match="no cost, but there is a limit"):
        fit(tmp_path, [tank_run(0, 900)], cost_limit=3)
    with pytest.raises(DataError, match="Raise --cost-limit"):
        fit(tmp_path, [tank_run(0, 900)], MAP + "cost = 1", cost_limit=3)
    with pytest.raises(DataError, match="Raise --cost-limit"):  # Though each short window keeps it.
        fit(tmp_path, [tank_run(seed, 200) for seed in range(5)], MAP + "cost = 1", cost_limit=50)
    with pytest.raises(DataError, match="'time' in place of 'outflow'"):
        replayed(tmp_path, small, [tank_run(0)], Map(observation=["level", "temperature", "time"]))
