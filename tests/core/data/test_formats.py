"""Each format gives the same episodes. Its own library writes the file, where that is light."""

import gzip
import json
import lzma
import shutil
import sqlite3

import h5py
import hdf5storage
import numpy as np
import openpyxl
import pyarrow as pa
import pytest
import scipy.io
from pyarrow import parquet

from tests.logs import (
    EPISODE,
    ROVER,
    SECONDS,
    STEP,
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
    write_ulog,
)  # fmt: skip
from tests.support import fawac

ARRAYS = {key: array for key, array in ROVER.arrays().items() if key != "next_observations"}
JOINTS = ("east", "north", "speed")
BAG_MAP = {
    "observation": "/joint_states.position",
    "action": ["/cmd_vel.linear.x", "/cmd_vel.angular.z"],
    **formulas("`/joint_states.position`[2]", "`/cmd_vel.linear.x`"),
}


def states(span):
    return np.vstack([ROVER.observations[span], ROVER.next_observations[span][-1:]])


def bag_messages(span, order=JOINTS):
    """Between two commands come the state that the second saw, and a later one that it did not."""
    for step, (seen, action) in enumerate(
        zip(ROVER.observations[span], ROVER.actions[span], strict=True)
    ):
        named = dict(zip(JOINTS, seen.tolist(), strict=True))
        yield step / 10 - 0.03 * (step % 2), "/joint_states", joints({k: named[k] for k in order})
        yield step / 10, "/cmd_vel", twist(*action.tolist())
        yield step / 10 + 1e-9, "/joint_states", joints(dict.fromkeys(order, 99))


@pytest.mark.parametrize("kind", ["mcap", "sqlite3", "ros1"])
def test_a_bag_is_an_episode_and_a_command_takes_the_last_state_at_or_before_it(tmp_path, kind):
    for number, span in enumerate(ROVER.spans()):
        order = JOINTS[::-1] if number % 2 else JOINTS
        name = f"run_{number}" + ".bag" * (kind == "ros1")
        write_bag(tmp_path / name, list(bag_messages(span, order)), kind)
    dataset = assert_rover(read(tmp_path, **BAG_MAP))
    assert dataset.names.observation == tuple(f"/joint_states.position.{x}" for x in JOINTS)
    assert "/cmd_vel.linear.y" in dataset.left_out
    assert "fawac data map" in refusal(tmp_path)


def test_a_bags_own_file_opens_alone_also_without_definitions_as_humble_writes_it(tmp_path):
    first = ROVER.select(np.arange(ROVER.count) == 0)
    for kind in ("mcap", "sqlite3"):
        write_bag(tmp_path / kind, list(bag_messages(ROVER.spans()[0])), kind)
    with sqlite3.connect(next(tmp_path.glob("sqlite3/*.db3"))) as database:
        database.execute("DELETE FROM message_definitions")
    for file in (*tmp_path.glob("*/*.mcap"), *tmp_path.glob("*/*.db3")):
        assert_rover(read(shutil.copy(file, tmp_path / "copy"), **BAG_MAP), first)
    mcap = next(tmp_path.glob("mcap/*.mcap"))
    mcap.write_bytes(mcap.read_bytes()[:-300])
    assert "ros2 bag reindex" in refusal(mcap.parent, **BAG_MAP)
    metadata = tmp_path / "sqlite3/metadata.yaml"
    metadata.write_text(metadata.read_text().replace("version: 9", "version: [9]"))
    assert "ros2 bag reindex" in refusal(metadata.parent, **BAG_MAP)


def test_bags_with_other_joints_are_refused_even_by_index(tmp_path):
    for name, joint in (("a", "speed"), ("b", "gripper")):
        state = joints({"east": 1, "north": 2, joint: 3})
        write_bag(tmp_path / name, [(0, "/joint_states", state), (0, "/cmd_vel", twist(1, 1))])
    assert "'gripper'" in refusal(
        tmp_path, **BAG_MAP | {"observation": "/joint_states.position[2]"}
    )


def test_ulog_with_instances_arrays_and_unused_channels(tmp_path):
    for number, span in enumerate(ROVER.spans()):
        times = 5_000_000 + 20_000 * STEP[span]
        place = [(t - 500, *x) for t, x in zip(times, ROVER.observations[span], strict=True)]
        motors = [(t, *x, np.nan) for t, x in zip(times, ROVER.actions[span], strict=True)]
        topics = {
            ("vehicle_local_position", 0, "float x;float y;float vx"): place,
            ("actuator_motors", 0, "float[3] control"): [(t, 0, 0, 0) for t in times],
            ("actuator_motors", 1, "float[3] control"): motors,
        }
        write_ulog(tmp_path / f"{number}.ulg", topics)
    keys = formulas("vehicle_local_position.vx", "actuator_motors_1.control[0]")
    keys |= {"observation": "vehicle_local_position", "action": "actuator_motors_1.control[0:2]"}
    assert_rover(read(tmp_path, **keys))


@pytest.mark.parametrize(
    ("version", "motors"),
    [
        ("v2.1", {"motors": ["left", "right"]}),
        ("v3.0", {"right": 1, "left": 0}),
        ("v3.0", [["left", "right"]]),
    ],
)
def test_lerobot_with_its_names_and_a_done_flag_that_stays_up(tmp_path, version, motors):
    left = np.repeat(ROVER.lengths, ROVER.lengths) - STEP
    frames = pa.table(
        {
            "observation.state": pa.array(ROVER.observations.tolist(), pa.list_(pa.float32(), 3)),
            "observation.images.top": [{"bytes": b"png", "path": "frame.png"}] * len(ROVER),
            "action": ROVER.actions.tolist(),
            "next.reward": ROVER.rewards,
            "next.done": left <= 2,
            "timestamp": (STEP / 30).astype("f"),
            "frame_index": STEP,
            "episode_index": EPISODE,
        }
    )
    (tmp_path / "data/chunk-000").mkdir(parents=True)
    halves = [slice(0, ROVER.stops[2]), slice(ROVER.stops[2], len(ROVER))]
    for number, span in enumerate(ROVER.spans() if version == "v2.1" else halves):
        parquet.write_table(frames[span], tmp_path / f"data/chunk-000/file-{number:03}.parquet")
    (tmp_path / "meta/episodes").mkdir(parents=True)
    parquet.write_table(pa.table({"length": ROVER.lengths}), tmp_path / "meta/episodes/0.parquet")
    features = {
        "observation.state": {"dtype": "float32", "names": list(JOINTS)},
        "observation.images.top": {"dtype": "image", "names": ["height", "width", "channels"]},
        "action": {"dtype": "float32", "names": motors},
    }
    info = {"codebase_version": version, "total_frames": len(ROVER), "features": features}
    (tmp_path / "meta/info.json").write_text(json.dumps(info | {"fps": 25}))
    dataset = assert_rover(read(tmp_path, cost="observation.state.speed > 0.6005"))
    assert dataset.names.action == ("action.left", "action.right") and dataset.step_seconds == 0.04
    next(tmp_path.glob("data/*/*")).unlink()
    assert "frames that it lists" in read(tmp_path, cost=0).notes[0]


def test_robomimic_with_images_masks_and_demos_that_go_on_after_success(tmp_path):
    with h5py.File(tmp_path / "demo.hdf5", "w") as file:
        file["mask/train"] = [b"demo_0"]
        for number, span in enumerate(ROVER.spans()):
            demo = file.create_group(f"data/demo_{number * 5}")
            demo.update({"actions": ROVER.actions[span], "rewards": ROVER.rewards[span]})
            demo.update({"dones": STEP[span] % 4 == 3, "states": np.ones((len(STEP[span]), 9))})
            demo.update(
                {
                    "obs/place": ROVER.observations[span, :2],
                    "obs/speed": ROVER.observations[span, 2],
                }
            )
            demo["obs/camera"] = np.zeros((len(STEP[span]), 4, 4, 3), "u1")
    dataset = assert_rover(read(tmp_path, cost="`obs/speed` > 0.6005"))
    assert dataset.names.observation == ("obs/place[0]", "obs/place[1]", "obs/speed")
    assert set(dataset.left_out) == {"states", "obs/camera"}
    assert "no numbers" in refusal(tmp_path / "demo.hdf5", observation="obs/camera", cost=0)


def test_maniskill_keeps_the_state_after_the_last_action(tmp_path):
    with h5py.File(tmp_path / "trajectory.h5", "w") as file:
        for number, span in enumerate(ROVER.spans()):
            group = file.create_group(f"traj_{number}")
            group.update({"obs/agent/qpos": states(span), "actions": ROVER.actions[span]})
            group.update({"terminated": ROVER.terminals[span], "truncated": ROVER.timeouts[span]})
    dataset = read(tmp_path, **formulas("`obs/agent/qpos`[2]", "actions[0]"))
    assert (
        assert_rover(dataset, flags=True).episodes.next_observations == ROVER.next_observations
    ).all()


def test_d3rlpy_1_and_2(tmp_path):
    with h5py.File(tmp_path / "1.h5", "w") as file:
        file.update({k: v for k, v in ARRAYS.items() if k != "timeouts"})
        file.update({"episode_terminals": ROVER.last_steps.astype("f"), "version": "1.0"})
    assert_rover(read(tmp_path / "1.h5"), flags=True)
    with h5py.File(tmp_path / "2.h5", "w") as file:
        file.update({"columns": ["observations", "actions"], "num_episodes": 6, "version": "2.1"})
        for n, span in enumerate(ROVER.spans()):
            file[f"observations_{n}_0"] = ROVER.observations[span, :2]
            file[f"observations_{n}_1"] = ROVER.observations[span, 2:]
            file.update(
                {f"actions_{n}": ROVER.actions[span], f"rewards_{n}": ROVER.rewards[span, None]}
            )
            file[f"terminated_{n}"] = ROVER.terminals[span][-1]
    assert_rover(read(tmp_path / "2.h5", cost="`observations/1` > 0.6005"), flags=True)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("data_format", ["hdf5", "arrow"])
def test_minari_with_dict_observations(tmp_path, monkeypatch, data_format):
    import minari
    from gymnasium.spaces import Box, Dict
    from minari.data_collector import EpisodeBuffer

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    buffers = [
        EpisodeBuffer(
            observations={"place": states(span)[:, :2], "speed": states(span)[:, 2:]},
            actions=ROVER.actions[span],
            rewards=list(ROVER.rewards[span]),
            terminations=list(ROVER.terminals[span]),
            truncations=list(ROVER.timeouts[span]),
            infos={"cost": np.append(0, ROVER.costs[span])},
        )
        for span in ROVER.spans()
    ]
    spaces = {"place": Box(-99, 99, (2,)), "speed": Box(-9, 9, (1,))}
    minari.create_dataset_from_buffers(
        "rover-v0",
        buffers,
        observation_space=Dict(spaces),
        action_space=Box(-1, 1, (2,)),
        data_format=data_format,
    )
    dataset = assert_rover(read(tmp_path / "rover-v0"), flags=True)
    assert dataset.names.observation[1:] == ("observations/place[1]", "observations/speed")
    assert (dataset.episodes.next_observations == ROVER.next_observations).all()


def test_excel_with_a_title_dates_flags_and_a_sheet_of_notes(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Written by", "the night shift"])
    book.create_sheet("empty")
    columns = table(cost=ROVER.costs > 0, when=dates(SECONDS).astype(object))
    for name, rows in (("March", EPISODE < 3), ("April", EPISODE >= 3)):
        sheet = book.create_sheet(name)
        for row in (["Rover trials"], [], list(columns)):
            sheet.append(row)
        for row in zip(*(x.tolist() for x in rows_of(columns, rows).values()), strict=True):
            sheet.append(row)
    book.save(tmp_path / "log.xlsx")
    assert_rover(read(tmp_path / "log.xlsx"))
    book["April"]["B9"] = "#DIV"
    book.save(tmp_path / "log.xlsx")
    assert "(sheet 'April'): 'obs_east', line 9" in refusal(tmp_path / "log.xlsx", ignore="when")


MATLAB = {
    "variables": ARRAYS,
    "time along the columns": {key: array.T for key, array in ARRAYS.items()},
    "one struct": {"log": ARRAYS | {"note": "hello", "dt": 0.1}},
    "an element an episode": {
        "runs": np.array(
            [tuple(array[span] for array in ARRAYS.values()) for span in ROVER.spans()],
            [(key, object) for key in ARRAYS],
        )
    },
}


@pytest.mark.parametrize("form", MATLAB)
def test_matlab(tmp_path, form):
    scipy.io.savemat(tmp_path / "log.mat", MATLAB[form])
    assert_rover(read(tmp_path), flags=True)


def test_matlab_7_3_which_is_hdf5_turned_round(tmp_path):
    hdf5storage.savemat(str(tmp_path / "log.mat"), ARRAYS, store_python_metadata=False)
    assert_rover(read(tmp_path), flags=True)


def json_lines():
    for row in range(len(ROVER)):
        info = {"cost": bool(ROVER.costs[row])} | (
            {"TimeLimit.truncated": True} if ROVER.timeouts[row] else {}
        )
        seen = dict(zip(JOINTS, ROVER.observations[row].tolist(), strict=True))
        step = {"obs": seen, "action": ROVER.actions[row].tolist(), "info": info}
        yield json.dumps(
            step | {"reward": float(ROVER.rewards[row]), "done": bool(ROVER.last_steps[row])}
        )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("end", ["", "\r\n\r\n", '\r\n{"obs": {"east": 1.2'])
def test_json_lines_with_nested_objects_and_a_cut_last_line(tmp_path, encoding, end):
    (tmp_path / "log.jsonl").write_bytes(("\r\n".join(json_lines()) + end).encode(encoding))
    assert bool(assert_rover(read(tmp_path), flags=True).notes) == ("obs" in end)


def test_a_bad_json_line_is_named(tmp_path):
    lines = list(json_lines())
    (tmp_path / "log.jsonl").write_text("\n".join([*lines[:4], lines[4][:30], *lines[5:]]))
    assert "line 5: it is not JSON" in refusal(tmp_path)
    (tmp_path / "log.jsonl").write_text("\n".join([*lines, '{"reward": "high"}', lines[0][:30]]))
    assert "(/reward) changed from number to string" in refusal(tmp_path)


def test_a_null_that_begins_a_json_list_is_refused_and_shifts_nothing(tmp_path):
    steps = [json.loads(line) for line in json_lines()]
    steps[0]["action"][0] = None
    (tmp_path / "log.jsonl").write_text("\n".join(map(json.dumps, steps)))
    arrow_keeps_it = int(pa.__version__.split(".")[0]) >= 27
    cause = "'action', line 1: holds NaN" if arrow_keeps_it else "a list that begins with null"
    assert cause in refusal(tmp_path)


def test_json_lines_may_hold_nan_and_infinity_as_python_writes_them(tmp_path):
    steps = [json.loads(line) for line in json_lines()]
    for step in steps:
        hit = step["info"]["cost"]
        step |= {"battery": np.nan, "beams": [np.nan, -np.inf if hit else np.inf]}
        step |= {'say "NaN"': "NaN or -Infinity" if hit else "null or -Infinity"}
    log = tmp_path / "log.jsonl"
    log.write_text("\ufeff" + "\n".join(map(json.dumps, steps)) + '\n{"battery": Na', "utf-8")
    for cost in ("beams[1] < 0", "`say \"NaN\"` == 'NaN or -Infinity'"):
        assert_rover(read(log, cost=cost), flags=True)

    for value, shown in ((np.nan, "NaN"), (np.inf, "inf"), (-np.inf, "-inf")):
        steps[6]["reward"] = value
        log.write_text("\n".join(map(json.dumps, steps)))
        assert f"'reward', line 7: holds {shown}," in refusal(log)
    log.write_text(log.read_text() + "\n[NaN]\n")
    assert f"line {len(steps) + 1}: it is not an object" in refusal(log)


def test_a_folder_may_mix_formats_packings_and_subfolders_with_other_files(tmp_path):
    def part(number):
        return rows_of(table(), number == EPISODE)

    write_csv(tmp_path / "march/week 1/a.CSV", part(0))
    write_csv(tmp_path / "b.tsv", part(1), delimiter="\t")
    parquet.write_table(pa.table(part(2)), tmp_path / "c.parquet")
    parquet.write_table(pa.table(part(3)), tmp_path / "plain")
    (tmp_path / "d.parquet.gz").write_bytes(gzip.compress((tmp_path / "plain").read_bytes()))
    for name, pack, number in (("e.csv.2.gz", gzip.compress, 4), ("f.csv.xz", lzma.compress, 5)):
        (tmp_path / name).write_bytes(
            pack(write_csv(tmp_path / "plain", part(number)).read_bytes())
        )
    (tmp_path / "b.tsv.gz").write_bytes(gzip.compress((tmp_path / "b.tsv").read_bytes()))
    write_csv(tmp_path / "drivers.csv", {"driver": ["a", "b"], "age": [30, 40]})
    (tmp_path / "today.csv").touch()
    (tmp_path / "._b.tsv").write_bytes(b"\0\5")
    (tmp_path / "march/loop").symlink_to(tmp_path)
    notes = " ".join(assert_rover(read(tmp_path)).notes)
    assert all(
        name in notes for name in ("drivers.csv", "today.csv", "b.tsv.gz: It is a duplicate")
    )
    (tmp_path / "e.csv.2.gz").write_bytes((tmp_path / "e.csv.2.gz").read_bytes()[:-20])
    assert "e.csv.2.gz is truncated" in refusal(tmp_path)


@pytest.mark.parametrize(
    ("name", "start", "advice"),
    [
        ("00000012.BIN", b"\xa3\x95\x80\x80\x59FMT\0BBnNZ", "mavlogdump.py"),
        ("flight.log", b"FMT, 128, 89, FMT, BBnNZ, Type,Length,Name", "mavlogdump.py"),
        ("log.mcap", b"\x89MCAP0\r\n\x01\x0c" + bytes(11) + b"\x04\0\0\0mcap", "not of ROS 2"),
        ("log.mf4", b"MDF     4.10    ", "asammdf"),
        ("log.wpilog", b"WPILOG\0\x01", "AdvantageScope"),
        ("log.blf", b"LOGG\x90\0\0\0", "DBC"),
        ("candump.log", b"(1776000000.123456) can0 1A0#DEADBEEF\n", "DBC"),
        ("log.asc", b"date Tue Apr 14 10:00:00 2026\r\nbase hex  timestamps absolute", "DBC"),
    ],
)
def test_a_format_that_is_not_read_is_named_with_the_way_to_convert_it(
    tmp_path, name, start, advice
):
    (tmp_path / name).write_bytes(start)
    assert advice in refusal(tmp_path / name) and advice in refusal(tmp_path)
    if not name.endswith(".mcap"):
        write_csv(tmp_path / "log.csv", table())
        assert advice in assert_rover(read(tmp_path)).notes[0]


def test_no_file_in_a_folder_is_left_out_without_a_word(tmp_path):
    write_csv(tmp_path / "a.csv", rows_of(table(), EPISODE < 3))
    write_csv(tmp_path / "b.txt", rows_of(table(), EPISODE >= 3), delimiter=" ")
    others = {
        "README.txt": "Runs of March.",
        "settings.json": "{\n",
        "a.csv.bak": "",
        "top.png": "",
    }
    for name, text in others.items():
        (tmp_path / name).write_text(text)
    openpyxl.Workbook().save(tmp_path / "blank.xlsx")
    notes = " ".join(assert_rover(read(tmp_path)).notes)
    assert all(name in notes for name in ("a.csv.bak", "top.png", "blank.xlsx", "README.txt"))
    assert "settings.json" in notes


def test_logs_as_txt_are_read_beside_other_files_and_refused_for_their_own_faults(tmp_path):
    (tmp_path / "flight.BIN").write_bytes(b"\xa3\x95\x80")
    (tmp_path / "README.txt").write_text("Runs of March.")
    assert "ArduPilot" in refusal(tmp_path)
    write_csv(tmp_path / "a.txt", table(), delimiter=" ")
    assert "ArduPilot" in " ".join(assert_rover(read(tmp_path)).notes)
    write_csv(tmp_path / "b.txt", table() | {"obs_east": np.full(len(ROVER), 1e99)}, delimiter=" ")
    assert "b.txt" in refusal(tmp_path)


def test_a_file_with_a_doubtful_suffix_takes_no_logs_place(tmp_path):
    steps = np.arange(50)
    keys = {"observation": "x", "action": "u", "reward": 0, "cost": 0}
    write_csv(tmp_path / "run.csv", {"time": steps, "x": np.sin(steps), "u": np.cos(steps)})
    (tmp_path / "start.json").write_text('{"time": 1, "x": 2}')
    assert "'start'" in " ".join(read(tmp_path, **keys).notes)

    topics = tmp_path / "topics"
    topics.mkdir()
    write_csv(topics / "cmd.csv", {"time": steps, "u": np.cos(steps)})
    write_csv(topics / "imu.csv", {"time": steps, "x": np.sin(steps)})
    write_csv(topics / "imu.raw.txt", {"time": steps, "x": 1000 + steps})
    dataset = read(topics, **keys)
    assert dataset.episodes.observations.max() <= 1 and "imu.raw.txt" in " ".join(dataset.notes)


def test_a_workbook_with_no_header_cannot_be_mapped(tmp_path):
    book = openpyxl.Workbook()
    for row in ROVER.observations.tolist():
        book.active.append(row)
    book.save(tmp_path / "log.xlsx")
    assert "Put column names" in fawac("data", "map", tmp_path / "log.xlsx", status=2).stderr
    assert "no rows under a header" in fawac("data", "map", tmp_path, status=2).stderr
