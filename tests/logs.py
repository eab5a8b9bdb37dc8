"""A small rover's log, and ways to write it as other programs do."""

import csv
import struct

import numpy as np
import pytest
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from fawac.data.episodes import join, one_episode
from fawac.data.reader import Map, read_dataset
from fawac.errors import DataError

EPOCH = 1_780_000_000
OBSERVED, ACTED = ["obs_east", "obs_north", "obs_speed"], ["act_left", "act_right"]


def rover(lengths=(14, 14, 8, 14, 10, 14), seed=1):
    """It moves a little in a step, and starts anywhere. The short episodes end in a crash."""
    rng, parts = np.random.default_rng(seed), []
    for steps in lengths:
        start = rng.uniform([-30, -30, 0.2], [30, 30, 1])
        states = (start + rng.uniform(-0.1, 0.1, (steps + 1, 3)).cumsum(axis=0)).round(3)
        actions = rng.uniform(-1, 1, (steps, 2)).round(3)
        rewards, costs = states[:-1, 2] - np.abs(actions[:, 0]), states[:-1, 2] > 0.6005
        parts.append(one_episode(states, actions, rewards.round(3), costs, steps < max(lengths)))
    return join(parts)


ROVER = rover()
EPISODE = np.repeat(np.arange(ROVER.count), ROVER.lengths)
STEP = ROVER.step_numbers
SECONDS = EPOCH + 60 * EPISODE + STEP / 10
FORMULAS = {"reward": "{speed} - abs({left})", "cost": "{speed} > 0.6005"}


def formulas(speed, left):
    return {key: text.format(speed=speed, left=left) for key, text in FORMULAS.items()}


def table(*without, episodes=ROVER, **more):
    columns = {"episode": np.repeat(np.arange(episodes.count), episodes.lengths)}
    columns |= dict(zip(OBSERVED, episodes.observations.T, strict=True))
    columns |= dict(zip(ACTED, episodes.actions.T, strict=True))
    columns |= {"reward": episodes.rewards, "cost": episodes.costs} | more
    return {name: np.asarray(values) for name, values in columns.items() if name not in without}


def rows_of(columns, rows):
    return {name: values[rows] for name, values in columns.items()}


def write_csv(path, columns, **dialect):
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="") as file:
        writer = csv.writer(file, **dialect)
        writer.writerows([columns, *(map(str, row) for row in zip(*columns.values(), strict=True))])
    return path


def dates(seconds, unit="ms"):
    return (np.round(seconds * 1000).astype("datetime64[ms]")).astype(f"datetime64[{unit}]")


def read(*paths, **keys):
    return read_dataset(paths, None, Map(**keys))


def refusal(*paths, **keys):
    with pytest.raises(DataError) as caught:
        read(*paths, **keys)
    return str(caught.value)


def assert_rover(dataset, expected=ROVER, flags=False):
    """The same episodes, in any order."""

    def listed(episodes):
        rows = [episodes.observations, episodes.actions, episodes.rewards, episodes.costs]
        rows = np.column_stack(rows + [episodes.terminals] * flags)
        return sorted((rows[span] for span in episodes.spans()), key=lambda each: each[0, 0])

    episodes = dataset.episodes
    assert sorted(episodes.lengths) == sorted(expected.lengths)
    for got, wanted in zip(listed(episodes), listed(expected), strict=True):
        np.testing.assert_allclose(got, wanted, atol=1e-5)
    inner = np.flatnonzero(~episodes.last_steps)
    assert (episodes.next_observations[inner] == episodes.observations[inner + 1]).all()
    return dataset


def write_bag(path, messages, kind="mcap", own_types=None):
    """`messages` are (seconds, topic, a function from the type store's types to a message)."""
    store = get_typestore(Stores.ROS1_NOETIC if kind == "ros1" else Stores.ROS2_HUMBLE)
    for name, text in (own_types or {}).items():
        store.register(get_types_from_msg(text, name))
    if kind == "ros1":
        writer, serialize = rosbag1.Writer(path), store.serialize_ros1
    else:
        plugin = rosbag2.StoragePlugin[kind.upper()]
        writer, serialize = (
            rosbag2.Writer(path, version=9, storage_plugin=plugin),
            store.serialize_cdr,
        )
    path.parent.mkdir(parents=True, exist_ok=True)
    with writer:
        connections = {}
        for seconds, topic, build in sorted(messages, key=lambda each: each[0]):
            message = build(store.types)
            if topic not in connections:
                connections[topic] = writer.add_connection(
                    topic, message.__msgtype__, typestore=store
                )
            time = EPOCH * 10**9 + round(seconds * 1e9)
            writer.write(connections[topic], time, serialize(message, message.__msgtype__))
    return path


def joints(positions):
    def build(types):
        header = types["std_msgs/msg/Header"]
        numbered = {"seq": 0} if "seq" in header.__dataclass_fields__ else {}
        stamp = types["builtin_interfaces/msg/Time"](0, 0)
        values, nothing = np.array(list(positions.values()), float), np.zeros(0)
        return types["sensor_msgs/msg/JointState"](
            header(stamp=stamp, frame_id="", **numbered), list(positions), values, nothing, nothing
        )

    return build


def twist(left, right):
    def build(types):
        vector = types["geometry_msgs/msg/Vector3"]
        return types["geometry_msgs/msg/Twist"](vector(left, 0, 0), vector(0, 0, right))

    return build


def write_ulog(path, topics):
    """`topics` maps (name, instance, fields) to rows of (microseconds, floats...)."""

    def message(kind, body):
        return struct.pack("<HB", len(body), ord(kind)) + body

    content = b"ULog\x01\x12\x35\x01" + struct.pack("<Q", 0)
    for name, fields in {(name, fields) for name, _, fields in topics}:
        content += message("F", f"{name}:uint64_t timestamp;{fields};".encode())
    for number, ((name, instance, _), rows) in enumerate(topics.items()):
        content += message("A", struct.pack("<BH", instance, number) + name.encode())
        for time, *values in rows:
            content += message("D", struct.pack(f"<HQ{len(values)}f", number, time, *values))
    path.write_bytes(content)
    return path
