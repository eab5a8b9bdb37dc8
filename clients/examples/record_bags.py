"""Writes ROS 2 bags of the conveyor: python record_bags.py FOLDER [operators|thermostat|slipping].

By default sloppy operators drive it. `slipping` is three runs of the thermostat, in the second of
which the belt begins to slip.
As on a real robot, each topic has a rate of its own, and nothing says what a step earned or cost.
"""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from conveyor import STEPS, Conveyor, operator, thermostat
from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore

from fawac.display.progress import track

RUNS = {"operators": range(150), "thermostat": range(200, 300), "slipping": range(300, 303)}
SLIPPING_RUN = 301
SLIPPING_GRIP = 0.8
START_NS = 1_780_000_000 * 10**9
STEP_NS = 200_000_000
LATENCY_NS = 2_000_000
STORE = get_typestore(Stores.ROS2_HUMBLE)


def message(kind: str, time: int, *fields: Any) -> Any:
    stamp = STORE.types["builtin_interfaces/msg/Time"](*divmod(time, 10**9))
    return STORE.types[kind](STORE.types["std_msgs/msg/Header"](stamp, "belt"), *fields)


def run(number: int) -> Iterator[tuple[str, int, Any]]:
    """Commands go out at 5 Hz. Between them the speed is read at 20 Hz, and the heat at 10."""
    belt = Conveyor()
    rng = np.random.default_rng(number)
    act = operator(rng)
    none = np.zeros(0)
    state, _ = belt.reset(seed=number)
    for step in range(STEPS):
        begins = START_NS + (100 * number + step) * STEP_NS
        action = act() if number in RUNS["operators"] else thermostat(state, rng)
        belt.grip = SLIPPING_GRIP if number == SLIPPING_RUN and step >= STEPS // 2 else 1.0
        following = belt.step(action)[0]
        for quarter in range(4):
            time = begins + quarter * STEP_NS // 4
            rpm, degrees = state + (following - state) * quarter / 4
            speed = (["belt"], none, np.array([rpm]), none)
            yield "/joints", time, message("sensor_msgs/msg/JointState", time, *speed)
            if quarter % 2 == 0:
                yield "/motor", time, message("sensor_msgs/msg/Temperature", time, degrees, 0.0)
            if quarter == 0:
                time = time + LATENCY_NS
                efforts = (["motor", "fan"], none, none, action)
                yield "/command", time, message("sensor_msgs/msg/JointState", time, *efforts)
        state = following


def write_bag(folder: Path, number: int) -> None:
    with Writer(folder, version=9, storage_plugin=StoragePlugin.MCAP) as bag:
        topics = {}
        for topic, time, content in run(number):
            if topic not in topics:
                topics[topic] = bag.add_connection(topic, content.__msgtype__, typestore=STORE)
            bag.write(topics[topic], time, STORE.serialize_cdr(content, content.__msgtype__))


if __name__ == "__main__":
    out = Path(sys.argv[1] if len(sys.argv) > 1 else "bags")
    if out.exists():
        sys.exit(f"{out} exists already. Name a new folder.")
    driver = sys.argv[2] if len(sys.argv) > 2 else "operators"
    if driver not in RUNS:
        sys.exit(f"After the folder, give one of: {', '.join(RUNS)}.")
    for number in track(RUNS[driver], "recording"):
        write_bag(out / f"run_{number:03}", number)
