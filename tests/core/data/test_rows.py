"""Rows out of order, repeated, of several robots, or cut apart; and logs that only look so."""

import h5py
import numpy as np
import pytest

from fawac.data.episodes import join, one_episode
from fawac.data.reader import read_dataset
from tests.logs import (
    EPISODE,
    ROVER,
    SECONDS,
    STEP,
    assert_rover,
    dates,
    read,
    refusal,
    rover,
    rows_of,
    table,
    write_csv,
)  # fmt: skip

ROWS = np.arange(len(ROVER))
ROBOT, OWN_EPISODE = np.take(["rover-a", "rover-b"], EPISODE % 2), EPISODE // 2
ORDERS = {
    "in blocks": ROWS,
    "in turn": np.lexsort((EPISODE, STEP, OWN_EPISODE)),
    "in bursts": np.lexsort((STEP, EPISODE, STEP // 4, OWN_EPISODE)),
    "at random": np.lexsort((STEP + np.random.default_rng(0).random(len(ROWS)), OWN_EPISODE)),
}
CLOCKS = {
    "none": {},
    "dates": {"timestamp": dates(SECONDS)},
    "dates under another name": {"created": dates(SECONDS)},
    "whole seconds": {"time": dates(SECONDS + STEP * 0.3, "s")},
    "nanoseconds": {"t_ns": np.round(SECONDS * 10).astype(int) * 10**8},
    "from each start": {"t": STEP / 10},
    "steps": {"step": STEP},
}


@pytest.fixture
def log(tmp_path):
    return tmp_path / "log.csv"


def save(path, arrays):
    with h5py.File(path, "w") as file:
        file.update({key: array for key, array in arrays.items() if array is not None})
    return path


@pytest.mark.parametrize("ends", ["episode", "done"])
@pytest.mark.parametrize("clock", list(CLOCKS)[1:])
def test_newest_first(log, clock, ends):
    columns = table(
        {"episode": "done", "done": "episode"}[ends], done=ROVER.last_steps, **CLOCKS[clock]
    )
    assert (
        "newest first" in assert_rover(read(write_csv(log, rows_of(columns, ROWS[::-1])))).notes[0]
    )


def test_newest_first_with_no_clock_shows_in_the_flags_or_is_noted(log):
    assert_rover(read(write_csv(log, rows_of(table(done=ROVER.last_steps), ROWS[::-1]))))
    assert "counts down" in read(write_csv(log, rows_of(table(), ROWS[::-1]))).notes[0]


@pytest.mark.parametrize("clock", ["dates", "nanoseconds", "steps"])
def test_shuffled_rows_are_refused_until_the_map_names_the_clock(log, clock):
    (name,) = CLOCKS[clock]
    write_csv(log, rows_of(table(**CLOCKS[clock]), np.random.default_rng(0).permutation(ROWS)))
    assert f'time = "{name}"' in refusal(log)
    assert_rover(read(log, time=name))


def test_a_clock_that_was_set_back_does_not_reorder_rows(log):
    write_csv(log, table(timestamp=dates(SECONDS - 0.55 * (STEP > 6))))
    assert "'timestamp', line 9: goes back" in refusal(log)
    assert_rover(read(log, ignore="timestamp"))
    assert_rover(read(write_csv(log, table(timestamp=SECONDS - 0.55 * (STEP > 6), step=STEP))))


@pytest.mark.parametrize("clock", ["none", "from each start", "steps"])
@pytest.mark.parametrize("order", ORDERS)
def test_robots_are_told_apart_by_a_usual_column_and_refused_by_any_other(log, order, clock):
    def written(name):
        columns = table(episode=OWN_EPISODE, **{name: ROBOT}, **CLOCKS[clock])
        return write_csv(log, rows_of(columns, ORDERS[order]))

    assert_rover(read(written("Vehicle ID")))
    if order == "in blocks" and clock != "none":  # The clock starts anew.
        assert_rover(read(written("chassis")))
    else:
        assert 'episode = ["episode", "chassis"]' in refusal(written("chassis"))
    assert_rover(read(log, episode=["episode", "chassis"]))


@pytest.mark.parametrize("order", ["in blocks", "in turn"])
def test_robots_that_no_column_names_are_refused(log, order):
    message = refusal(write_csv(log, rows_of(table(episode=OWN_EPISODE), ORDERS[order])))
    assert ("jump" if order == "in blocks" else "2 robots") in message


@pytest.mark.parametrize("order", list(ORDERS)[1:])
def test_episodes_with_ids_of_their_own_may_be_interleaved(log, order):
    assert_rover(read(write_csv(log, rows_of(table(done=ROVER.last_steps), ORDERS[order]))))


@pytest.mark.parametrize("clock", CLOCKS)
def test_a_later_session_that_uses_the_same_ids_has_episodes_of_its_own(log, clock):
    assert_rover(read(write_csv(log, table(episode=EPISODE % 2, **CLOCKS[clock]))))


RESENT = {
    "at once": np.sort(np.append(ROWS, [0, 13, 20])),
    "as a block": np.insert(ROWS, 9, [6, 7, 8]),
    "from the start": np.insert(ROWS, 17, [14, 15, 16]),
    "all": np.repeat(ROWS, 2),
}


@pytest.mark.parametrize("resent", RESENT)
@pytest.mark.parametrize("clock", CLOCKS)
def test_rows_sent_twice_are_dropped_or_refused(log, clock, resent):
    write_csv(log, rows_of(table(**CLOCKS[clock]), RESENT[resent]))
    certain = clock not in ("none", "whole seconds")
    if not certain:
        assert "sent twice" in refusal(log)
    assert "duplicate" in assert_rover(read(log, repeats=None if certain else "drop")).notes[0]


def test_a_robot_at_rest_keeps_its_rows(log):
    waiting = join(
        [rover(), one_episode(np.ones((9, 3)), np.zeros((8, 2)), np.zeros(8), np.zeros(8), False)]
    )
    assert_rover(read(write_csv(log, table(episodes=waiting))), waiting)


@pytest.mark.parametrize(
    "names", [("part-9.csv", "part-10.csv", "part-11.csv"), ("log.csv.2", "log.csv.1", "log.csv")]
)
@pytest.mark.parametrize("ends", ["episode", "done"])
@pytest.mark.parametrize("clock", CLOCKS)
def test_episodes_that_rotation_cut_are_joined(tmp_path, clock, ends, names):
    columns = table(
        {"episode": "done", "done": "episode"}[ends], done=ROVER.last_steps, **CLOCKS[clock]
    )
    for name, rows in zip(names, np.split(ROWS, [20, 44]), strict=True):
        write_csv(tmp_path / name, rows_of(columns, rows))
    assert_rover(read(tmp_path))


@pytest.mark.parametrize("clock", ["dates", "steps"])
def test_rotated_files_may_overlap_and_have_any_names(tmp_path, clock):
    write_csv(tmp_path / "yesterday.csv", rows_of(table(**CLOCKS[clock]), ROWS[:22]))
    write_csv(tmp_path / "today.csv", rows_of(table(**CLOCKS[clock]), ROWS[19:]))
    assert_rover(read(tmp_path))


@pytest.mark.parametrize(
    "episode",
    [{}, {"episode": 0 * EPISODE}, {"terminal": ROVER.terminals}],
    ids=["no marks", "episode 0", "terminals"],
)
@pytest.mark.parametrize(
    "clock",
    [*CLOCKS.values(), {"time": SECONDS[0] + ROWS / 10}, {"step": ROWS}],
    ids=[*CLOCKS, "one clock", "one count"],
)
def test_a_file_an_episode(tmp_path, clock, episode):
    columns = table("episode", **clock) | episode
    for number, span in enumerate(ROVER.spans()):
        write_csv(tmp_path / f"run_{number}.csv", rows_of(columns, span))
    assert_rover(read(tmp_path))


@pytest.mark.parametrize("clock", ["dates", "steps"])
def test_lost_rows_end_the_episode_with_a_note(log, clock):
    episodes = rover([60, 60])
    steps = episodes.step_numbers
    columns = table(
        episodes=episodes,
        **{"dates": {"time": dates(1.8e9 + steps / 10)}, "steps": {"step": steps}}[clock],
    )
    dataset = read(write_csv(log, rows_of(columns, (steps < 20) | (steps >= 45))))
    assert dataset.episodes.lengths.tolist() == [20, 15, 20, 15] and "2 gaps" in dataset.notes[0]


def test_a_counter_that_overflows_or_a_host_that_stalls_cuts_nothing(log):
    assert_rover(read(write_csv(log, table(seq=ROWS % 16))))
    assert_rover(read(write_csv(log, table(time=1.8e9 + ROWS / 1000 + 0.05 * (ROWS > 20)))))


@pytest.mark.parametrize(
    "following",
    [
        0 * ROVER.observations,
        ROVER.observations,
        ROVER.observations * np.nan,
        ROVER.next_observations * (ROWS < 30)[:, None],
    ],
    ids=["zero", "current", "NaN", "half filled"],
)
def test_next_observations_that_were_never_filled_come_from_the_next_row(tmp_path, following):
    dataset = read(save(tmp_path / "log.h5", ROVER.arrays() | {"next_observations": following}))
    assert "next_observations" in assert_rover(dataset, flags=True).notes[0]


def test_next_observations_may_be_rounded_but_not_something_else(tmp_path):
    path, arrays = tmp_path / "log.h5", ROVER.arrays() | {"timeouts": None}
    assert_rover(read(save(path, arrays | {"next_observations": ROVER.next_observations.round(2)})))
    save(path, ROVER.arrays() | {"next_observations": ROVER.next_observations[:, ::-1]})
    assert 'ignore = ["next_observations"]' in refusal(path)
    assert_rover(read(path, ignore="next_observations"))
    shuffled = np.random.default_rng(0).permutation(ROWS)
    assert "shuffled" in refusal(save(path, rows_of(ROVER.arrays(), shuffled)))


@pytest.mark.parametrize("timeouts", [None, ROWS < 0], ids=["absent", "all false"])
@pytest.mark.parametrize(
    "following", [None, np.roll(ROVER.observations, -1, 0)], ids=["no next", "next crosses"]
)
def test_lost_timeouts_show_as_jumps(tmp_path, timeouts, following):
    path = save(
        tmp_path / "log.h5", ROVER.arrays() | {"timeouts": timeouts, "next_observations": following}
    )
    assert "jump within an episode, 3 times, first after row 13" in refusal(path)
    assert_rover(read(path, jumps="end"), flags=True)
    assert read(path, jumps="keep").episodes.count == 3


def test_lost_timeouts_are_found_in_a_fast_simulated_robot_too(tmp_path):
    sample = read_dataset(["sample"]).episodes
    arrays = sample.arrays() | {"timeouts": None, "next_observations": None}
    assert "timeouts may have been lost" in refusal(save(tmp_path / "log.h5", arrays))
    assert read(tmp_path / "log.h5", jumps="end").episodes.digest() == sample.digest()


def test_two_signals_of_many_that_jump_count_where_a_column_or_a_length_agrees(log):
    episodes, rng = rover([30] * 6), np.random.default_rng(0)
    numbers = table(episodes=episodes)["episode"]
    drifting = {
        f"obs_joint_{name}": rng.uniform(-0.1, 0.1, (6, 30)).cumsum(axis=1).ravel()
        + numbers % 2 * 0.6
        for name in "abcd"
    }
    write_csv(log, table(episodes=episodes, episode=numbers // 2, unit=numbers % 2, **drifting))
    assert "'unit' changes there too" in refusal(log)
    write_csv(log, table("episode", episodes=episodes, terminal=0 * numbers, **drifting))
    assert "jump" in refusal(log)


def test_a_simulated_robots_collisions_are_no_jumps(log):
    sample = read_dataset(["sample"]).episodes
    sample = sample.select(np.arange(sample.count) < 40)
    columns = {f"obs_{at}": x for at, x in enumerate(sample.observations.T)}
    columns |= {"action": sample.actions[:, 0], "reward": sample.rewards, "cost": sample.costs}
    write_csv(log, columns | {"done": sample.last_steps, "outside": sample.costs > 0})
    assert read(log).episodes.count == 40


def test_a_glitch_a_wrapped_angle_or_a_new_setpoint_is_no_jump(log):
    episodes = rover([200] * 4)
    angle = (np.arange(len(episodes)) / 20 + np.pi) % (2 * np.pi) - np.pi
    goal = np.arange(len(episodes)) // 70 % 5 * 3.0
    episodes.observations[90, :2] += 50
    columns = table(
        episodes=episodes, obs_heading=angle, obs_bearing=angle % (2 * np.pi), obs_goal=goal
    )
    assert read(write_csv(log, columns)).episodes.lengths.tolist() == [200] * 4
    assert read(log, observation=["obs_heading", "obs_bearing"]).episodes.count == 4
    assert read(log, observation=["obs_bearing"]).episodes.count == 4


def test_episode_steps_cuts_a_run_and_keeps_where_each_piece_led(log):
    run = rover([50])
    episodes = read(write_csv(log, table("episode", episodes=run)), episode_steps=20).episodes
    assert episodes.lengths.tolist() == [20, 20, 10] and not episodes.terminals.any()
    assert (episodes.next_observations[:-1] == run.observations[1:]).all()
