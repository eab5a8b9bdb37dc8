"""Bags of simulations, with named lists, and with topics that cannot be decoded."""

import sqlite3

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fawac.data.reader import read_dataset, starter_map
from fawac.errors import DataError
from tests.logs import joints, read, refusal, twist, write_bag

KEYS = {"observation": "/state.position", "action": "/cmd_vel.linear.x", "reward": 0, "cost": 0}
STEPS = 40
OWN_TYPES = {
    "rover_msgs/msg/Cell": "float64 volts",
    "rover_msgs/msg/Pack": "Cell first\nbuiltin_interfaces/Time since",
}
CONTROL_TYPES = {
    "control_msgs/msg/InterfaceValue": "string[] interface_names\nfloat64[] values",
    "control_msgs/msg/DynamicJointState": "string[] joint_names\nInterfaceValue[] interface_values",
}


def clock(seconds):
    def build(types):
        time = types["builtin_interfaces/msg/Time"](*divmod(round(seconds * 1e9), 10**9))
        return types["rosgraph_msgs/msg/Clock"](time)

    return build


def drive(steps=STEPS):
    """At 10 Hz, with the step's number as its state and its command."""
    states = [(step / 10 + 0.01, "/state", joints({"x": step})) for step in range(steps)]
    return states + [(step / 10 + 0.02, "/cmd_vel", twist(step, 0)) for step in range(steps)]


def assert_drive(dataset, episodes=1):
    steps = list(range(STEPS)) * episodes
    assert dataset.episodes.count == episodes
    assert (
        dataset.episodes.observations[:, 0].tolist()
        == dataset.episodes.actions[:, 0].tolist()
        == steps
    )
    return dataset


@settings(max_examples=20, deadline=None)
@given(
    st.sampled_from([0.5, 1, 3]), st.sampled_from([0.02, 0.1, 0.5]),
    st.sampled_from(["none", "silent", "clock goes on", "timer goes on"]), st.integers(5, 30),
)  # fmt: skip
def test_a_simulations_steps_are_in_its_own_time(tmp_path_factory, speed, tick, pause, at_step):
    paused_at = at_step / 10 + 0.05
    if pause == "timer goes on":  # Within a coarse tick, nothing says when the pause began.
        tick = 0.02
    messages = drive() + [(t, "/clock", clock(t)) for t in np.arange(0, STEPS / 10 + tick, tick)]
    delay = 20 * (pause != "none")
    messages = [(t / speed + delay * (t > paused_at), *rest) for t, *rest in messages]
    meanwhile = paused_at / speed + np.arange(0.3, delay - 0.3, 0.1)
    if pause == "clock goes on":
        last = max(t for t in np.arange(0, STEPS / 10, tick) if t <= paused_at)
        messages += [(t, "/clock", clock(last)) for t in meanwhile]
    if pause == "timer goes on":
        messages += [(t, "/cmd_vel", twist(-1, 0)) for t in meanwhile]

    bag = write_bag(tmp_path_factory.mktemp("simulated") / "bag", messages)
    assert assert_drive(read(bag, **KEYS)).step_seconds == pytest.approx(0.1, abs=1e-3)


def test_a_simulator_that_lags_loses_no_step(tmp_path):
    messages = drive() + [(t, "/clock", clock(t)) for t in np.arange(0, STEPS / 10 + 0.5, 0.5)]
    lagging = [(t + 5 * np.clip(t - 1, 0, 1), *rest) for t, *rest in messages]
    assert assert_drive(read(write_bag(tmp_path / "bag", lagging), **KEYS)).step_seconds == 0.1


def test_a_bag_that_ends_in_a_pause(tmp_path):
    messages = drive() + [(t, "/clock", clock(t)) for t in np.arange(0, STEPS / 10, 0.02)]
    messages += [(t, "/cmd_vel", twist(-1, 0)) for t in STEPS / 10 + np.arange(0.1, 3, 0.1)]
    dataset = assert_drive(read(write_bag(tmp_path / "bag", messages), **KEYS))
    assert "29 messages of /cmd_vel that came during a pause" in " ".join(dataset.notes)


def test_a_bag_recorded_on_a_clock_that_is_coarser_than_its_commands(tmp_path):
    messages = [(t // 0.5 * 0.5, *rest) for t, *rest in drive()]
    assert assert_drive(read(write_bag(tmp_path / "bag", messages), **KEYS)).step_seconds == 0.1


def test_an_episode_ends_where_the_simulator_is_reset(tmp_path):
    once = drive() + [(t, "/clock", clock(t)) for t in np.arange(0, STEPS / 10, 0.05)]
    bag = write_bag(tmp_path / "bag", once + [(t + STEPS / 10, *rest) for t, *rest in once])
    assert_drive(read(bag, **KEYS), episodes=2)


def test_dynamic_joints_and_their_interfaces_in_any_order(tmp_path):
    rng = np.random.default_rng(0)

    def state(step, shuffled):
        def build(types):
            def order(names):
                return rng.permutation(names).tolist() if shuffled else names

            names, items = order(["pan", "lift", "grip"]), []
            for joint in names:
                interfaces = order(["position", "velocity"])
                values = [step if (joint, x) == ("lift", "velocity") else -1 for x in interfaces]
                items.append(
                    types["control_msgs/msg/InterfaceValue"](interfaces, np.array(values, float))
                )
            return types["control_msgs/msg/DynamicJointState"](names, items)

        return build

    for bag in range(4):
        states = [(step / 10, "/all", state(step, bag or step)) for step in range(STEPS)]
        later = [(t + 60 * bag, *rest) for t, *rest in drive() + states]
        write_bag(tmp_path / str(bag), later, own_types=CONTROL_TYPES)
    for entry in ("[1].values[1]", "['lift'].values.velocity"):
        assert_drive(read(tmp_path, **KEYS | {"observation": f"/all.interface_values{entry}"}), 4)
    assert read(tmp_path, **KEYS | {"observation": "/all"}).episodes.observation_dim == 6


def with_pack(path, kind):
    def pack(step):
        return lambda types: types["rover_msgs/msg/Pack"](
            types["rover_msgs/msg/Cell"](step), types["builtin_interfaces/msg/Time"](0, 0)
        )

    packs = [(step / 10, "/pack", pack(step)) for step in range(STEPS)]
    return write_bag(path, drive() + packs, kind, OWN_TYPES)


def change(bag, statement):
    with sqlite3.connect(next(bag.glob("*.db3"))) as database:
        database.execute(statement)


PACKS = "topic_id IN (SELECT id FROM topics WHERE name = '/pack')"
OF_A_PACK = "WHERE topic_type LIKE '%Pack'"


@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        (f"UPDATE messages SET data = substr(data, 1, 9) WHERE {PACKS}", "does not fit"),
        (f"UPDATE messages SET data = x'00' WHERE {PACKS} AND id > 50", "does not fit"),
        (
            f"UPDATE message_definitions SET encoding = 'unknown' {OF_A_PACK}",
            "no definition of rover_msgs/msg/Pack",
        ),
        (
            f"UPDATE message_definitions SET encoded_message_definition = '? ?' {OF_A_PACK}",
            "no definition",
        ),
        ("DELETE FROM message_definitions", "no definition of rover_msgs/msg/Pack"),
    ],
)
def test_a_topic_that_cannot_be_decoded_matters_only_if_it_is_used(
    tmp_path, statement, cause, caplog
):
    bag = with_pack(tmp_path / "bag", "sqlite3")
    change(bag, statement)
    assert_drive(read(bag, **KEYS))
    said = refusal(bag, **KEYS | {"observation": "/pack.first.volts"})
    assert "'/pack'" in said and cause in said
    assert "/state.position.x" in starter_map([bag]) and cause in caplog.text


def test_an_mcap_with_a_channel_that_is_not_of_ros(tmp_path):
    file = next(with_pack(tmp_path / "bag", "mcap").glob("*.mcap"))
    file.write_bytes(file.read_bytes().replace(b"Pack\x07\0\0\0ros2msg", b"Pack\x07\0\0\0unknown"))
    assert_drive(read(file, **KEYS))
    assert_drive(read(file.parent, **KEYS))
    assert "no definition" in refusal(file, **KEYS | {"observation": "/pack.first.volts"})


@pytest.mark.parametrize(
    "place", ["logs/rover_msgs/msg", "logs/bag", "far/away/src/rover_msgs/msg"]
)
def test_a_robots_own_types_are_read_from_msg_files(tmp_path, place):
    change(with_pack(tmp_path / "logs/bag", "sqlite3"), "DELETE FROM message_definitions")
    (tmp_path / place).mkdir(parents=True, exist_ok=True)
    for name, text in OWN_TYPES.items():
        (tmp_path / place / f"{name.split('/')[-1]}.msg").write_text(text, newline="\r\n")
    lines = [
        'observation = "/pack.first.volts"',
        'action = "/cmd_vel.linear.x"',
        "reward = 0",
        "cost = 0",
    ]
    lines += ['message_definitions = "far"'] * place.startswith("far")
    (tmp_path / "map.toml").write_text("\n".join(lines))
    assert not assert_drive(read_dataset([tmp_path / "logs"], None, tmp_path / "map.toml")).notes

    (tmp_path / place / "Cell.msg").write_text("int64 volts")
    with pytest.raises(DataError, match="not the one that it was recorded with"):
        read_dataset([tmp_path / "logs"], None, tmp_path / "map.toml")


@pytest.mark.parametrize("kind", ["mcap", "sqlite3"])
def test_a_loose_file_packed_with_zstd(tmp_path, kind):
    file = next(write_bag(tmp_path / "bag", drive(), kind).glob("bag*"))
    (tmp_path / "loose").mkdir()
    with pa.CompressedOutputStream(str(tmp_path / "loose" / f"{file.name}.zstd"), "zstd") as packed:
        packed.write(file.read_bytes())
    assert_drive(read(tmp_path / "loose", **KEYS))
