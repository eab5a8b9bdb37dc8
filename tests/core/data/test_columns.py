"""What is found by name, and what is refused because it could be read in two ways."""

import re

import numpy as np
import pytest
import tomli

from fawac.data.hdf5 import write_hdf5
from fawac.names import Names
from tests.logs import (
    ACTED,
    EPISODE,
    OBSERVED,
    ROVER,
    SECONDS,
    STEP,
    assert_rover,
    dates,
    read,
    refusal,
    rows_of,
    table,
    write_csv,
)  # fmt: skip

ROWS = np.arange(len(ROVER))


@pytest.fixture
def log(tmp_path):
    return tmp_path / "log.csv"


def offered(message):
    """The lines of the map that a refusal shows."""
    return [tomli.loads(line) for line in re.findall(r"^    (.+)", message, re.MULTILINE)]


@pytest.mark.parametrize(
    "extra",
    [
        {"state": STEP // 5},
        {"State": np.where(STEP < 5, "start", "drive")},
        {"state_of_charge": 100 - ROWS / 10},
        {"cost_zone": STEP},
        {"T": 20 + ROVER.rewards},
        {"time": np.abs(ROVER.rewards) ** 3},
        {"timestep": ROWS * 0 + 0.1},
        {"frame": ["map"] * len(ROWS)},
        {"exported": dates(SECONDS * 0 + SECONDS[0])},
        {"mode": STEP % 2},
        {"eps": 0.99**ROWS},
        {"robot": np.where(STEP, "", "rover")},
        {f"next_{name[4:]}": EPISODE * 3.5 for name in OBSERVED},
    ],
    ids=lambda extra: next(iter(extra)),
)
def test_a_column_that_only_looks_like_one_of_ours_is_left_out(log, extra):
    dataset = assert_rover(read(write_csv(log, table(**extra))))
    assert dataset.left_out == tuple(extra)
    assert any("was not taken" in note for note in dataset.notes) == ("tate" in dataset.left_out[0])


@pytest.mark.parametrize(
    "extra",
    [
        {"action": STEP % 3},
        {"action_type": STEP % 3},
        {"observation_id": ROWS},
        {"obs_timestamp": SECONDS},
        {"obs_at": np.round(SECONDS * 1e9).astype(int)},
        {"obs_when": dates(SECONDS)},
        {"obs_time": STEP / 10},
        {"obs_seq": STEP},
        {"obs_n": ROWS},
        {"act_stamp": ROWS * 0.02 + 5},
    ],
    ids=lambda extra: next(iter(extra)),
)
def test_a_mode_a_clock_or_a_counter_among_the_values_is_refused_with_the_line_that_settles_it(
    log, extra
):
    message = refusal(write_csv(log, table(**extra)))
    assert repr(next(iter(extra))) in message
    right = [keys for keys in offered(message) if next(iter(keys.values())) in (OBSERVED, ACTED)]
    assert_rover(read(log, **right[0]))


def test_a_glob_does_not_take_in_a_clock_but_a_name_does(log):
    write_csv(log, table(obs_time=SECONDS))
    assert "'obs_time' runs like a clock" in refusal(log, observation="obs_*")
    assert read(log, observation=[*OBSERVED, "obs_time"]).episodes.observation_dim == 4


@pytest.mark.parametrize("stray", ["state", "state_of_charge"])
def test_a_mode_or_a_charge_is_not_taken_for_want_of_an_observation(log, stray):
    columns = {name.removeprefix("obs_"): x for name, x in table(**{stray: STEP // 5}).items()}
    assert repr(stray) in refusal(write_csv(log, columns))


def test_two_costs_are_refused_until_the_map_combines_them(log):
    write_csv(log, table("cost", cost_speed=ROVER.costs / 4, **{"Zone cost": 0.75 * ROVER.costs}))
    (keys,) = offered(refusal(log))
    assert keys == {"cost": "cost_speed + `Zone cost`"}
    assert_rover(read(log, **keys))


@pytest.mark.parametrize(
    "ends",
    [
        {"eps_id": EPISODE + 2**60, "terminated": ROVER.terminals},
        {"Traj ID": EPISODE, "is_terminal": ROVER.terminals},
        {"terminated": ROVER.terminals, "TimeLimit.truncated": ROVER.timeouts},
        {
            "done": ROVER.last_steps,
            "info.TimeLimit.truncated": np.where(ROVER.timeouts, "True", ""),
        },
        {"is_first": STEP == 0, "is_terminal": ROVER.terminals},
        {"step": STEP + 1, "terminal": ROVER.terminals},
        {"Time [ms]": STEP * 20, "terminal": ROVER.terminals},
    ],
    ids=" ".join,
)
def test_ends_under_other_programs_names(log, ends):
    assert_rover(read(write_csv(log, table("episode", **ends))), flags=True)


def test_ends_under_the_robots_own_names(log):
    write_csv(log, table("episode", bump=ROVER.terminals * 40, tick_no=STEP * 1.0))
    assert "where episodes end" in refusal(log)
    assert_rover(read(log, terminal="bump > 30", timeout="tick_no == 13"), flags=True)


@pytest.mark.parametrize("form", ["obs_{}_next", "obs_next_{}", "new_obs_{}", "Next State {}"])
def test_next_observations_are_no_part_of_the_observation(log, form):
    names = [form.format(name.removeprefix("obs_")) for name in OBSERVED]
    later = dict(zip(names, ROVER.next_observations.T, strict=True))
    episodes = assert_rover(read(write_csv(log, table("episode", **later)))).episodes
    assert (episodes.next_observations == ROVER.next_observations).all()


def test_a_file_that_lacks_a_mapped_signal_is_never_passed_over(tmp_path):
    for number in range(3):
        columns = table(*["obs_speed"] * (number > 0), time=SECONDS)
        write_csv(tmp_path / f"{number}.csv", rows_of(columns, number == EPISODE))
    assert "1.csv has no signal 'obs_speed'" in refusal(
        tmp_path, observation=OBSERVED, action=ACTED
    )


def test_a_copy_under_another_name_is_dropped_if_dated_and_else_noted(tmp_path):
    for name in "ab":
        write_csv(tmp_path / f"dated/{name}.csv", table(time=SECONDS))
        write_csv(tmp_path / f"plain/{name}.csv", table())
    assert "duplicate" in assert_rover(read(tmp_path / "dated")).notes[0]
    twice = read(tmp_path / "plain")
    assert twice.episodes.count == 12 and "begins just as 'a.csv'" in twice.notes[0]


def test_columns_are_matched_by_name_across_files_and_with_next_observations(tmp_path):
    later = {f"next_{name}": x for name, x in zip(OBSERVED, ROVER.next_observations.T, strict=True)}
    columns = table(**dict(reversed(later.items())))
    write_csv(tmp_path / "a.csv", rows_of(columns, EPISODE < 3))
    other = {name.upper().replace("OBS_", "State "): x for name, x in reversed(columns.items())}
    write_csv(tmp_path / "b.csv", rows_of(other, EPISODE >= 3))
    dataset = assert_rover(read(tmp_path))
    assert (dataset.episodes.next_observations == ROVER.next_observations).all()
    assert dataset.names == (tuple(OBSERVED), tuple(ACTED))


@pytest.mark.parametrize(
    "change", [{"obs_speed": "obs_volts"}, {"act_left": "act_lift"}, {"obs_speed": "x"}]
)
def test_files_with_other_signals_are_refused(tmp_path, change):
    write_csv(tmp_path / "a.csv", rows_of(table(), EPISODE < 3))
    write_csv(
        tmp_path / "b.csv", {change.get(k, k): x for k, x in rows_of(table(), EPISODE >= 3).items()}
    )
    assert repr(next(iter(change))) in refusal(tmp_path)


def test_a_recording_joins_its_log_by_name_and_one_with_other_names_is_refused(log, tmp_path):
    columns = {name.removeprefix("obs_"): x for name, x in table("cost", harm=ROVER.costs).items()}
    write_csv(log, rows_of(columns, EPISODE < 3))
    keys = {"observation": ["east", "north", "speed"], "cost": "harm"}
    rest = ROVER.select(np.arange(ROVER.count) >= 3)
    for array in (rest.observations, rest.next_observations):
        array[:] = array[:, ::-1].copy()
    tape = tmp_path / "served.hdf5"
    write_hdf5(tape, rest, {"policy": "p"}, Names(("speed", "north", "east"), tuple(ACTED)))
    assert_rover(read(log, tape, **keys))
    write_hdf5(tape, rest, {"policy": "p"}, Names(("volts", "north", "east"), tuple(ACTED)))
    assert "'volts' in place of 'speed'" in refusal(log, tape, **keys)
    write_hdf5(tape, rest, {"policy": "p"})
    assert "matched by place" in read(log, tape, **keys).notes[-1]


def test_a_converted_file_can_be_mapped_again_by_its_names(log, tmp_path):
    dataset = read(write_csv(log, table()))
    write_hdf5(tmp_path / "x.hdf5", dataset.episodes, names=dataset.names)
    again = read(tmp_path / "x.hdf5", observation=["obs_speed", "obs_east"], cost="obs_east > 0")
    assert again.names == (("obs_speed", "obs_east"), tuple(ACTED))
    assert (again.episodes.costs == (ROVER.observations[:, 0] > 0)).all()
    assert "Did you mean 'obs_east'" in refusal(tmp_path / "x.hdf5", cost="obs_eats > 0")


def test_computed_signals_can_be_observed_and_used_in_formulas(log):
    write_csv(log, table(obs_north=ROVER.observations[:, 1].astype(float) + 5_400_000))
    computed = {"north": "obs_north - 5400000", "fast": "obs_speed > 0.6005", "harm": "fast * 1"}
    dataset = read(
        log, computed=computed, observation=["obs_east", "north", "obs_speed"], cost="harm"
    )
    assert assert_rover(dataset).episodes.observations.dtype == np.float32


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"observation": ["obs_*", "obs_east"]}, "'obs_east' twice"),
        ({"observation": ["obs_*", "act_left"]}, "both observation and action"),
        ({"action": "motor_*"}, "has no signal 'motor_*'"),
        ({"action": "act_left[1]"}, "has no part 1"),
        ({"episode": "obs_*"}, "must name one column"),
        ({"cost": "obs_speed - 1"}, "line 2: is negative"),
        ({"cost": "sqrt(-obs_speed) > 1"}, "line 2: holds NaN"),
        ({"reward": "1 / cost"}, "holds inf"),
    ],
)
def test_a_map_that_does_not_fit_the_log_says_how(log, keys, message):
    assert message in refusal(write_csv(log, table()), **keys)
