"""A clean log, written again as some recorder would, gives the same episodes or names the cause."""

import json
from dataclasses import replace
from datetime import datetime, timezone
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from fawac.errors import ConfigError
from tests.logs import (
    ACTED,
    OBSERVED,
    assert_rover,
    dates,
    formulas,
    read,
    refusal,
    rover,
    rows_of,
    table,
    write_csv,
)

TAGS = OBSERVED + ACTED
KEYS = {
    "observation": OBSERVED,
    "action": ACTED,
    "time": "When",
    **formulas("obs_speed", "act_left"),
}
LONG = KEYS | {"signal": "Tag", "value": "Value"}
STEPS = 60
NOON = datetime(2026, 4, 14, 12, tzinfo=timezone.utc).timestamp()
ENDS_OF_SUMMER_TIME = {
    "Europe/Berlin": datetime(2026, 10, 25, 1, tzinfo=timezone.utc),
    "America/Chicago": datetime(2026, 11, 1, 7, tzinfo=timezone.utc),
    "Australia/Sydney": datetime(2026, 4, 4, 16, tzinfo=timezone.utc),
}
SEEDS = st.integers(0, 1000)
SHAPES = st.sampled_from(["wide", "by time", "by tag"])
quickly = settings(max_examples=25, deadline=None, phases=[Phase.generate])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return lambda: tmp_path_factory.mktemp("log")


def run(seed):
    """Returns one long episode, and its tags as columns of text."""
    episodes = rover([STEPS], seed)
    columns = table(episodes=episodes)
    return episodes, {tag: columns[tag].astype(str).astype(object) for tag in TAGS}


def written(folder, shape, columns, is_stored=None, **per_tag):
    """Returns the file and its map. `per_tag` are columns with an array for each tag."""
    path = folder() / "log.csv"
    if shape == "wide":
        for name, of_tag in per_tag.items():
            columns = columns | {f"{tag} {name}": of_tag[tag] for tag in TAGS}
        hidden = {tag: np.where(rows, columns[tag], "") for tag, rows in (is_stored or {}).items()}
        return write_csv(path, columns | hidden), KEYS

    shared = {name: values for name, values in columns.items() if name not in TAGS}
    parts = []
    for tag in TAGS:
        part = shared | {"Tag": np.full(STEPS, tag), "Value": columns[tag], "row": np.arange(STEPS)}
        part |= {name: of_tag[tag] for name, of_tag in per_tag.items()}
        parts.append(rows_of(part, (is_stored or {}).get(tag, slice(None))))
    long = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    order = np.argsort(long.pop("row"), kind="stable")
    return write_csv(path, rows_of(long, order) if shape == "by time" else long), LONG


def local(seconds, zone, form="%Y-%m-%d %H:%M:%S"):
    return np.array(
        [datetime.fromtimestamp(each, ZoneInfo(zone)).strftime(form) for each in seconds]
    )


@quickly
@given(
    SEEDS, SHAPES, st.sampled_from(list(ENDS_OF_SUMMER_TIME)), st.sampled_from([1, 5, 20, 30, 60]),
    st.integers(5, STEPS - 5), st.booleans(), st.booleans(),
)  # fmt: skip
def test_an_hour_that_comes_twice(
    folder, seed, shape, zone, minutes, before, is_named, is_newest_first
):
    episodes, columns = run(seed)
    seconds = ENDS_OF_SUMMER_TIME[zone].timestamp() + 60 * minutes * (np.arange(STEPS) - before)
    columns |= {"When": local(seconds, zone)}
    path, keys = written(
        folder, shape, rows_of(columns, slice(None, None, -1 if is_newest_first else 1))
    )
    assert_rover(read(path, **keys, time_zone=zone if is_named else None), episodes)


@pytest.mark.parametrize("shape", ["wide", "by time"])
@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_an_hour_that_comes_twice_is_refused_once_the_rows_are_sorted(folder, shape, zone):
    seconds = ENDS_OF_SUMMER_TIME["Europe/Berlin"].timestamp() + 300 * np.arange(-30, 30)
    columns = run(0)[1] | {"When": local(seconds, "Europe/Berlin")}
    path, keys = written(
        folder, shape, rows_of(columns, np.argsort(columns["When"], kind="stable"))
    )
    assert "summer time" in refusal(path, **keys, time_zone=zone)


def test_an_hour_that_was_sent_twice_on_that_night_is_only_a_duplicate(folder):
    episodes, columns = run(0)
    columns["When"] = dates(
        ENDS_OF_SUMMER_TIME["Europe/Berlin"].timestamp() + 300 * np.arange(STEPS)
    )
    path, keys = written(folder, "wide", rows_of(columns, np.r_[:24, 12:STEPS]))
    assert "duplicate" in assert_rover(read(path, **keys), episodes).notes[0]


def test_a_zone_closes_the_hour_that_spring_skips_and_leaves_utc_alone(folder):
    episodes, columns = run(0)
    seconds = datetime(2026, 3, 29, tzinfo=timezone.utc).timestamp() + 300 * np.arange(STEPS)
    path, keys = written(folder, "wide", columns | {"When": local(seconds, "Europe/Berlin")})
    assert read(path, **keys).episodes.count == 2
    assert_rover(read(path, **keys, time_zone="europe/berlin"), episodes)
    with pytest.raises(ConfigError, match="Europe/Berlin"):
        read(path, **keys, time_zone="Europe/Berlim")

    path, keys = written(
        folder, "wide", columns | {"When": local(seconds, "UTC", "%Y-%m-%dT%H:%M:%SZ")}
    )
    assert_rover(read(path, **keys, time_zone="Europe/Berlin"), episodes)


@quickly
@given(SEEDS, SHAPES, st.sampled_from([2, 4, 10]), st.integers(0, 9))
def test_several_steps_with_one_stamp(folder, seed, shape, rate, first):
    episodes, columns = run(seed)
    columns["When"] = dates(NOON + (first + np.arange(STEPS)) // rate, "s")
    is_stored = None
    if shape == "wide":  # Only a slower signal makes such a table go by its clock.
        is_stored = {"obs_north": np.arange(STEPS) % 2 == 0}
        episodes.observations[1::2, 1] = episodes.observations[::2, 1]
    path, keys = written(folder, shape, columns, is_stored)
    assert assert_rover(read(path, **keys), episodes).step_seconds == 1 / rate


def test_two_robots_with_one_stamp_are_not_taken_for_a_coarse_clock(folder):
    (_, first), (_, second) = run(0), run(1)
    columns = {tag: np.where(np.arange(STEPS) % 2, first[tag], second[tag]) for tag in TAGS}
    path, keys = written(folder, "by tag", columns | {"When": dates(NOON + np.arange(STEPS) // 2)})
    assert "several robots" in refusal(path, **keys)


@quickly
@given(
    SEEDS, SHAPES, st.sampled_from(["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d-%b-%y", "%Y%m%d"]),
    st.sampled_from(["%H:%M:%S", "%I:%M %p"]), st.sampled_from([1, 20, 900]),
    st.sampled_from(["When", "Date"]),
)  # fmt: skip
def test_a_date_and_a_time_in_two_columns(folder, seed, shape, day, hour, minutes, named):
    episodes, columns = run(seed)
    seconds = NOON + 60 * minutes * np.arange(STEPS)
    columns |= {"Date": local(seconds, "UTC", day), "When": local(seconds, "UTC", hour)}
    path, keys = written(folder, shape, columns)
    assert_rover(read(path, **keys | {"time": named}), episodes)


@pytest.mark.parametrize("name", ["{} Time", "Timestamp ({})", "Time", "Time{1}", ""])
@settings(quickly, max_examples=6)
@given(SEEDS, st.integers(1, 5), st.booleans())
def test_a_clock_for_each_tag(folder, name, seed, lead, are_numbers):
    episodes, columns = run(seed)
    header, cells = [], []
    for tag in TAGS:
        early = lead * (tag == "obs_north")
        seconds = 60.0 * np.arange(-early, STEPS)
        times = seconds if are_numbers and name else local(NOON + seconds, "UTC")
        header += [name.format(tag, len(cells)), tag]
        padding = [""] * (lead - early)
        cells += [[*map(str, times), *padding], [*["7"] * early, *columns[tag], *padding]]
    path = folder() / "log.csv"
    path.write_text("".join(",".join(row) + "\n" for row in [header, *zip(*cells, strict=True)]))
    assert_rover(read(path, **KEYS | {"time": None}), episodes)


@quickly
@given(SEEDS, SHAPES, st.sampled_from([0.1, 0.4, 0.8]))
def test_commands_that_are_stored_only_when_they_change(folder, seed, shape, share_held):
    episodes, columns = run(seed)
    is_stored = np.random.default_rng(seed).random(STEPS) > share_held
    is_stored[0], is_stored[1] = True, False
    latest = np.maximum.accumulate(np.arange(STEPS) * is_stored)
    episodes.actions[:] = episodes.actions[latest]
    episodes.rewards[:] = episodes.observations[:, 2] - np.abs(episodes.actions[:, 0])
    columns["When"] = dates(NOON + 60 * np.arange(STEPS))
    path, keys = written(folder, shape, columns, dict.fromkeys(ACTED, is_stored))
    assert_rover(read(path, **keys, stale_seconds={"act_*": np.inf}), episodes)


def test_such_commands_are_refused_until_the_map_says_whether_they_hold(folder):
    columns = run(0)[1] | {
        "When": dates(NOON + 60 * np.arange(STEPS) + 9000 * (np.arange(STEPS) >= 40))
    }
    path, keys = written(folder, "by tag", columns, dict.fromkeys(ACTED, np.arange(STEPS) % 4 != 2))
    said = refusal(path, **keys)
    assert (
        "only when it changes" in said and '"act_left" = inf' in said and '"act_left" = 240' in said
    )
    assert read(path, **keys, stale_seconds={"act_*": 240}).episodes.lengths.tolist() == [30, 15]
    assert read(path, **keys, stale_seconds={"act_*": np.inf}).episodes.lengths.tolist() == [40, 20]


MARKS = [
    ("Quality", "Good", "Bad"), ("Status", 0, 0x80310000), ("StatusCode", 0, -2144272384),
    ("Status", "0x00000000", "0x40930000"), ("OPC Quality", 192, 24), ("Quality", 216, 64),
    ("StatusCode", "Good", "BadNoCommunication"), ("Quality", "good", "Comm Failure"),
    ("Valid", "true", "false"), ("Questionable", 0, 1), ("Quality", 1, 0), ("Quality", 0, 1),
    ("Status", "", "Uncertain"),
]  # fmt: skip


def without(episodes, step):
    """The two episodes that are left when a step is missing."""
    timeouts = episodes.timeouts | np.isin(np.arange(STEPS), [step - 1, step])
    return replace(episodes, timeouts=timeouts).select(np.array([True, False, True]))


@pytest.mark.parametrize(("name", "good", "bad"), MARKS)
@settings(quickly, max_examples=4)
@given(SEEDS, SHAPES, st.sampled_from(TAGS), st.integers(3, STEPS - 3))
def test_a_reading_that_is_marked_as_bad(folder, name, good, bad, seed, shape, tag, step):
    episodes, columns = run(seed)
    marks = {each: np.full(STEPS, good, object) for each in TAGS}
    marks[tag][step], columns[tag][step] = bad, "0"
    path, keys = written(
        folder, shape, columns | {"When": dates(NOON + np.arange(STEPS))}, **{name: marks}
    )
    assert_rover(read(path, **keys), without(episodes, step))


@quickly
@given(SEEDS, SHAPES, st.sampled_from(TAGS), st.sampled_from(["I/O Timeout", "Bad", "#N/A", "--"]))
def test_a_word_in_place_of_a_reading(folder, seed, shape, tag, word):
    episodes, columns = run(seed)
    columns[tag][20] = word
    path, keys = written(folder, shape, columns | {"When": dates(NOON + np.arange(STEPS))})
    assert_rover(read(path, **keys), without(episodes, 20))


def test_quality_under_one_name_after_each_tag_or_once_for_the_row(folder):
    episodes, columns = run(0)
    columns["obs_north"][20] = "0"
    columns["When"] = dates(NOON + np.arange(STEPS))
    marks = np.where(np.arange(STEPS) == 20, "Bad", "Good")
    path, keys = written(folder, "wide", columns | {"Quality": marks})
    assert_rover(read(path, **keys), without(episodes, 20))
    assert len(read(path, **keys, ignore="Quality", jumps="keep").episodes) == STEPS

    beside = {}
    for tag in TAGS:
        beside |= {
            tag: columns[tag],
            f"Quality of {tag}": marks if tag == "obs_north" else ["Good"] * STEPS,
        }
    text = write_csv(path, beside | {"When": columns["When"]}).read_text()
    for tag in TAGS:
        text = text.replace(f" of {tag}", "")
    path.write_text(text)
    assert "'obs_north' is missing" in " ".join(
        assert_rover(read(path, **keys), without(run(0)[0], 20)).notes
    )


def test_a_machines_own_status_hides_no_step(folder):
    episodes, columns = run(0)
    status = {tag: np.where(np.arange(STEPS) == 20, "error", "running") for tag in TAGS}
    path, keys = written(
        folder, "wide", columns | {"When": dates(NOON + np.arange(STEPS))}, status=status
    )
    assert_rover(read(path, **keys), episodes)


def test_a_slower_signals_bad_reading_is_not_passed_over(folder):
    columns = run(0)[1] | {"When": dates(NOON + np.arange(STEPS))}
    columns["obs_north"][20] = "I/O Timeout"
    path, keys = written(folder, "wide", columns, {"obs_north": np.arange(STEPS) % 2 == 0})
    assert read(path, **keys).episodes.lengths.tolist() == [20, 38]


@quickly
@given(SEEDS, st.sampled_from(["rostopic", "lists"]), st.booleans())
def test_joints_in_another_order_in_each_file_or_row(folder, seed, form, in_each_row):
    episodes, rng, logs = rover(seed=seed), np.random.default_rng(seed), folder()
    for number, span in enumerate(episodes.spans()):
        order = rng.permutation(3) if number else np.arange(3)
        rows = []
        for step, (state, action) in enumerate(
            zip(episodes.observations[span], episodes.actions[span], strict=True)
        ):
            order = rng.permutation(3) if in_each_row and step else order
            lists = {"name": np.array(OBSERVED)[order].tolist(), "position": state[order].tolist()}
            if form == "rostopic":
                lists = {f"field.{k}{at}": each[at] for k, each in lists.items() for at in range(3)}
            rows.append(lists | dict(zip(ACTED, action.tolist(), strict=True)))
        if form == "rostopic":
            write_csv(
                logs / f"{number}.csv", {name: [row[name] for row in rows] for name in rows[0]}
            )
        else:
            (logs / f"{number}.jsonl").write_text("\n".join(map(json.dumps, rows)))

    observed = "field.position*" if form == "rostopic" else "position"
    speeds = (
        ["`field.position2`", "`field.position['obs_speed']`"]
        if form == "rostopic"
        else ["position[2]", "position.obs_speed"]
    )
    for speed in speeds:
        assert_rover(
            read(logs, observation=observed, action=ACTED, **formulas(speed, "act_left")), episodes
        )


def test_units_that_differ_are_refused_only_where_the_signal_is_used(folder):
    logs = folder()
    for seed, units in enumerate(["m,m,m/s,V,V", "[M],mm,m/s,V,V"]):
        lines = write_csv(logs / f"{seed}.csv", run(seed)[1]).read_text().splitlines()
        (logs / f"{seed}.csv").write_text("\n".join([lines[0], units, *lines[1:], ""]))
    keys = KEYS | {"time": None}
    assert "'obs_north': its units differ: 'mm' here, but 'm'" in refusal(logs, **keys)
    assert read(logs, **keys | {"observation": ["obs_east", "obs_speed"]}).episodes.count == 2

    joined = folder() / "joined.csv"
    joined.write_text((logs / "0.csv").read_text() + (logs / "1.csv").read_text())
    assert "'obs_north': its units differ" in refusal(joined, **keys)

    units = {
        tag: np.where((np.arange(STEPS) > 30) & (tag == "obs_east"), "ft", "m") for tag in TAGS
    }
    path, keys = written(
        folder, "by time", run(0)[1] | {"When": dates(NOON + np.arange(STEPS))}, Unit=units
    )
    assert "'obs_east': its units differ" in refusal(path, **keys)


@pytest.mark.parametrize(("column", "cost"), [("valid", "1-valid"), ("is bad", "1 - is_bad")])
def test_a_column_that_the_cost_is_made_of_marks_nothing(folder, column, cost):
    flags = {column: np.arange(STEPS) % 10 // 9, "When": dates(NOON + np.arange(STEPS))}
    path, keys = written(folder, "wide", run(0)[1] | flags)
    episodes = read(path, **keys | {"cost": cost}).episodes
    assert (len(episodes), episodes.costs.sum()) == (STEPS, 54)


def test_a_measured_quality_marks_nothing(folder):
    episodes, columns = run(0)
    columns |= {"quality": 150 + np.arange(STEPS), "When": dates(NOON + np.arange(STEPS))}
    path, keys = written(folder, "wide", columns)
    assert_rover(read(path, **keys), episodes)


def test_a_tag_that_is_dead_throughout_is_not_read_as_0(folder):
    columns = run(0)[1] | {"obs_north": np.zeros(STEPS), "When": dates(NOON + np.arange(STEPS))}
    marks = {tag: np.full(STEPS, 24 if tag == "obs_north" else 192) for tag in TAGS}
    path, keys = written(folder, "wide", columns, Quality=marks)
    assert "'obs_north' has no good value" in refusal(path, **keys)


def write_columns(path, columns):
    """Takes pairs, since the names may repeat."""
    rows = zip(*([name, *map(str, cells)] for name, cells in columns), strict=True)
    path.write_text("".join(",".join(row) + "\n" for row in rows))
    return path


@pytest.mark.parametrize("place", ["before", "after", "once"])
def test_quality_on_either_side_of_its_tag_under_a_clock_of_numbers(folder, place):
    episodes, tags = run(0)
    tags["obs_north"][20] = "0"
    marks = np.where(np.arange(STEPS) == 20, "Bad", "Good")
    columns = [("When", NOON + np.arange(STEPS))] + [("Quality", marks)] * (place == "once")
    for tag in TAGS:
        pair = [(tag, tags[tag]), ("Quality", marks if tag == "obs_north" else ["Good"] * STEPS)]
        columns += {"before": pair[::-1], "after": pair, "once": pair[:1]}[place]
    dataset = read(write_columns(folder() / "log.csv", columns), **KEYS)
    assert "'obs_north' is missing" in " ".join(assert_rover(dataset, without(episodes, 20)).notes)


def test_a_clock_after_each_tag_and_a_tag_with_none(folder):
    episodes, tags = run(0)
    columns = []
    for tag in TAGS:
        early = tag == "obs_north"
        cells = [*["7"] * early, *tags[tag], *[""] * (not early)]
        times = [*local(NOON + np.arange(-early, STEPS), "UTC"), *[""] * (not early)]
        columns += [(tag, cells), (f"{tag} Time", times)]
    keys = KEYS | {"time": None}
    unnamed = [("Time" if name.endswith("Time") else name, cells) for name, cells in columns]
    assert_rover(read(write_columns(folder() / "log.csv", unnamed), **keys), episodes)
    assert "has no time column" in refusal(write_columns(folder() / "a.csv", columns[:-1]), **keys)


def test_a_command_that_stays_the_same_under_a_coarse_clock(folder):
    columns = run(0)[1] | dict.fromkeys(ACTED, np.ones(STEPS))
    columns["When"] = dates(NOON + np.arange(STEPS) // 4, "s")
    path, keys = written(folder, "by time", columns)
    assert len(read(path, **keys).episodes) == STEPS


def test_the_date_of_the_start_beside_times_that_pass_midnight(folder):
    episodes, columns = run(0)
    times = local(NOON + 12 * 3600 + np.arange(-30, 30), "UTC", "%H:%M:%S")
    path, keys = written(folder, "wide", columns | {"Date": ["2026-04-14"] * STEPS, "When": times})
    assert_rover(read(path, **keys), episodes)


def test_rows_that_came_late_on_that_night_are_no_second_hour(folder):
    episodes, columns = run(0)
    columns["When"] = dates(ENDS_OF_SUMMER_TIME["Europe/Berlin"].timestamp() + np.arange(STEPS))
    path, keys = written(folder, "wide", rows_of(columns, np.r_[:20, 30:40, 20:30, 40:STEPS]))
    assert_rover(read(path, **keys), episodes)


@pytest.mark.parametrize("changes", [[0, 13, 29, 37, 58], [0, 5, 13, 18, 27, 32, 41, 46, 55]])
def test_commands_that_change_seldom_and_unevenly(folder, changes):
    columns = run(0)[1] | {"When": dates(NOON + np.arange(STEPS))}
    is_stored = np.isin(np.arange(STEPS), changes)
    path, keys = written(folder, "by time", columns, dict.fromkeys(ACTED, is_stored))
    assert "only when it changes" in refusal(path, **keys)
    assert len(read(path, **keys, stale_seconds={"act_*": np.inf}).episodes) == STEPS


@pytest.mark.parametrize("shape", ["wide", "by time", "by tag"])
def test_an_hour_that_comes_twice_on_another_night_needs_the_right_zone(folder, shape):
    episodes, columns = run(0)
    thursday = datetime(2025, 10, 30, 21, tzinfo=timezone.utc).timestamp()
    columns["When"] = local(thursday + 300 * np.arange(-30, 30), "Africa/Cairo")
    path, keys = written(folder, shape, columns)
    assert "time_zone = " in refusal(path, **keys)
    assert "but not in Europe/Berlin" in refusal(path, **keys, time_zone="Europe/Berlin")
    assert_rover(read(path, **keys, time_zone="Africa/Cairo"), episodes)


def test_a_lone_reading_in_the_hour_that_comes_twice_gets_a_note(folder):
    seconds = ENDS_OF_SUMMER_TIME["Europe/Berlin"].timestamp() + 300 * np.arange(-30, 30)
    columns = run(0)[1] | {"When": local(seconds, "Europe/Berlin")}
    path, keys = written(folder, "by tag", columns, {"obs_north": np.arange(STEPS) % 25 == 0})
    assert "may be an hour late" in " ".join(read(path, **keys).notes)


def test_with_no_dates_a_bad_row_loses_only_its_zeros(folder):
    episodes, columns = run(0)
    columns["obs_north"][20] = "0"
    marks = np.where(np.isin(np.arange(STEPS), [20, 40]), "Bad", "Good")
    path, keys = written(folder, "wide", columns | {"When": np.arange(STEPS), "Quality": marks})
    assert_rover(read(path, **keys), without(episodes, 20))
