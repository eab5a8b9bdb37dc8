"""Signals at different rates, in bags, long tables, sparse tables and a file for each topic."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fawac.data.mapping.file import Map
from fawac.data.mapping.streams import align
from fawac.data.signals import Signal
from tests.logs import (
    ACTED,
    EPISODE,
    EPOCH,
    OBSERVED,
    ROVER,
    SECONDS,
    assert_rover,
    dates,
    formulas,
    joints,
    read,
    refusal,
    rows_of,
    table,
    twist,
    write_bag,
    write_csv,
)  # fmt: skip

KEYS = {"observation": OBSERVED, "action": ACTED, **formulas("obs_speed", "act_left")}
LONG = KEYS | {"time": "When", "signal": "Tag", "value": "Value"}
TIMES = st.lists(st.integers(0, 200), min_size=1, max_size=30, unique=True)


@given(TIMES, TIMES, st.integers(1, 60))
def test_each_step_gets_the_newest_reading_that_is_neither_later_nor_stale(sent, sensed, limit):
    signals = {
        name: Signal(np.array(times, float), times=EPOCH * 10**9 + np.array(times))
        for name, times in (("action", sent), ("sensor", sensed))
    }
    aligned, _ = align(signals, ["action"], Map(stale_seconds=(limit + 0.5) / 1e9))
    assert aligned["action"].values.tolist() == sorted(sent)
    fresh = [
        max((t for t in sensed if now - limit <= t <= now), default=np.nan) for now in sorted(sent)
    ]
    np.testing.assert_array_equal(aligned["sensor"].values, fresh)


def long_table(**more):
    """Sensors report a little before the action, and its second part a little after the first."""
    delays = dict.fromkeys(OBSERVED, -0.02) | dict(zip(ACTED, (0, 0.004), strict=True))
    parts = [
        {
            "When": dates(SECONDS + delay),
            "Tag": np.full(len(ROVER), tag),
            "Value": table()[tag].astype(str).astype(object),
            **more,
        }
        for tag, delay in delays.items()
    ]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def test_a_long_table_in_any_order_ends_episodes_at_its_gaps(tmp_path):
    columns = long_table()
    shuffled = np.random.default_rng(0).permutation(len(columns["Tag"]))
    path = write_csv(tmp_path / "log.csv", rows_of(columns, shuffled))
    assert "5 gaps" in assert_rover(read(path, **LONG)).notes[0]
    assert "fawac data map" in refusal(path)


def test_a_long_table_may_have_a_file_for_each_tag_or_for_each_hour(tmp_path):
    columns = long_table()
    for tag in set(columns["Tag"]):
        write_csv(tmp_path / f"tags/{tag}.csv", rows_of(columns, columns["Tag"] == tag))
    assert_rover(read(tmp_path / "tags", **LONG))
    late = columns["When"] > dates(SECONDS[20] + 0.05)
    for name, rows in (("1.csv", ~late), ("2.csv", late)):
        write_csv(tmp_path / "hours" / name, rows_of(columns, rows))
    assert_rover(read(tmp_path / "hours", episode_steps=100, **LONG))


def test_a_long_table_of_several_units_needs_their_column(tmp_path):
    columns = long_table(Line=EPISODE)
    columns["When"] -= np.timedelta64(60, "s") * columns["Line"]
    path = write_csv(tmp_path / "log.csv", columns)
    assert 'episode = ["Line"]' in refusal(path, **LONG)
    assert_rover(read(path, episode="Line", **LONG))


@pytest.mark.parametrize(
    "change", [{"Quality": "Bad_CommFailure"}, {"Value": "I/O Timeout"}, {"Value": ""}]
)
def test_a_bad_reading_is_missing_and_never_the_one_before(tmp_path, change):
    columns = long_table(Quality=np.full(len(ROVER), "Good", object))
    for name, value in change.items():
        columns[name][2 * len(ROVER) + 5] = value  # A speed, on which the cost depends.
    dataset = read(write_csv(tmp_path / "log.csv", columns), **LONG)
    assert dataset.episodes.lengths.tolist()[:2] == [5, 8]
    assert any("'obs_speed' is missing or stale at 1 steps" in note for note in dataset.notes)


def test_a_topic_that_falls_silent_ends_the_episode_unless_the_map_allows_it(tmp_path):
    commands = [(step / 10, "/cmd_vel", twist(step, 0)) for step in range(40)]
    times = [t / 50 for t in range(3, 200) if not 1 < t / 50 < 2.45]
    bag = write_bag(tmp_path / "bag", commands + [(t, "/state", joints({"x": t})) for t in times])
    keys = {"observation": "/state.position", "action": "/cmd_vel.linear.x", "reward": 0, "cost": 0}
    dataset = read(bag, **keys)
    steps = [dataset.episodes.actions[span, 0].tolist() for span in dataset.episodes.spans()]
    assert steps == [list(range(1, 12)), list(range(25, 40))]
    assert "'/state.position' is missing or stale at 14 steps" in dataset.notes[0]
    assert read(
        bag, stale_seconds={"/state": 2}, jumps="keep", **keys
    ).episodes.lengths.tolist() == [39]


def test_joints_from_two_senders_on_one_topic_each_keep_their_last_value(tmp_path):
    messages = [(t / 10 - 0.01, "/state", joints({"arm": t})) for t in range(20)]
    messages += [(t / 10 - 0.005, "/state", joints({"hand": -t})) for t in range(20)]
    messages += [(t / 10, "/cmd_vel", twist(t, 0)) for t in range(20)]
    keys = {"observation": "/state.position", "action": "/cmd_vel.linear.x", "reward": 0, "cost": 0}
    episodes = read(write_bag(tmp_path / "bag", messages), **keys).episodes
    assert episodes.observations.tolist() == [[t, -t] for t in range(20)]


def test_a_slower_column_is_held_but_never_into_the_next_episode(tmp_path):
    there = ROVER.step_numbers % 3 == 1
    columns = table(
        time=np.arange(len(ROVER)) / 10,
        obs_speed=np.where(there, table()["obs_speed"].astype(str), ""),
    )
    episodes = read(write_csv(tmp_path / "log.csv", columns)).episodes
    kept = np.flatnonzero(ROVER.step_numbers > 0)
    held = kept - (ROVER.step_numbers[kept] - 1) % 3
    assert (episodes.actions == ROVER.actions[kept]).all()
    assert episodes.observations[:, 2] == pytest.approx(ROVER.observations[held, 2])


def test_a_table_with_a_row_for_each_message(tmp_path):
    columns = table("reward", "cost")
    sensed = columns | dict.fromkeys(ACTED, np.full(len(ROVER), "")) | {"time": SECONDS - 0.01}
    acted = columns | dict.fromkeys(OBSERVED, np.full(len(ROVER), "")) | {"time": SECONDS}
    both = {
        name: np.column_stack([sensed[name].astype(str), acted[name].astype(str)]).ravel()
        for name in sensed
    }
    assert_rover(read(write_csv(tmp_path / "log.csv", both), **KEYS))


@pytest.mark.parametrize("column", ["obs_east", "act_left", "cost"])
def test_a_dropout_in_a_table_ends_the_episode_if_there_is_a_clock(tmp_path, column):
    values = np.where(np.isin(np.arange(len(ROVER)), [4, 5, 6]), "", table()[column].astype(str))
    dataset = read(write_csv(tmp_path / "log.csv", table(time=SECONDS, **{column: values})))
    assert dataset.episodes.lengths.tolist()[:3] == [4, 7, 14] and column in dataset.notes[0]
    assert "line 6: holds NaN" in refusal(
        write_csv(tmp_path / "log.csv", table(**{column: values}))
    )


def test_a_folder_for_each_run_with_a_file_for_each_topic(tmp_path):
    for number, span in enumerate(ROVER.spans()):
        (east, north, speed), (left, right) = ROVER.observations[span].T, ROVER.actions[span].T
        sensed = {"Time": SECONDS[span] - 0.01, "x": east, "y": north, "speed": speed}
        write_csv(tmp_path / f"run_{number}/odom.csv", sensed)
        write_csv(
            tmp_path / f"run_{number}/cmd.csv", {"Time": SECONDS[span], "x": left, "z": right}
        )
    keys = {"observation": ["odom.x", "y", "speed"], "action": ["cmd.x", "z"]}
    assert_rover(read(tmp_path, **keys, **formulas("speed", "cmd.x")))
