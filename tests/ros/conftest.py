import contextlib
import json
import os
import subprocess
import sys
import threading
from collections import defaultdict
from pathlib import Path

import pytest

from tests.ros.cart import FLAG, MANIFEST, MAP, NUMBER
from tests.support import Server, background, eventually, mirror_bundle

ROS = Path(sys.prefix) / "ros/bin"
# Test files that run side by side must not hear each other.
DOMAIN = 83 + int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))


class Ros:
    """A plant and `fawac ros` nodes, on real rclpy."""

    def __init__(self, stack, folder):
        self._stack, self._folder, self.heard = stack, folder, defaultdict(list)
        own = {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST", "ROS_DOMAIN_ID": str(DOMAIN)}
        self._env = os.environ | own | {"ROS_LOG_DIR": str(folder / "ros-log")}
        self._order = self.start_plant()
        self("listen", "/diagnostics", "diagnostic_msgs/DiagnosticArray")

    def __call__(self, *order):
        self._order(*order)

    def start_plant(self):
        """Returns the function that gives the new plant its orders."""
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        plant = self.start(ROS / "python", Path(__file__).with_name("plant.py"), **pipes)
        threading.Thread(target=self._listen, args=(plant,), daemon=True).start()
        return lambda *order: print(json.dumps(order), file=plant.stdin, flush=True)

    def _listen(self, plant):
        for topic, message in map(json.loads, plant.stdout):
            self.heard[topic].append(message)

    def start(self, *command, **options):
        options |= {"env": self._env, "cwd": self._folder, "text": True}
        return self._stack.enter_context(background(command, **options))

    def python(self, code):
        process = self.start(ROS / "python", "-c", code, stdout=subprocess.PIPE)
        return process.communicate(timeout=60)[0]

    def node(self, server, *arguments, under=(), **options):
        own = ("--map=map.toml", f"--server={server.address}", "--robot-id=r")
        return self.start(*under, ROS / "fawac", "ros", *own, *arguments, **options)

    def next(self, topic, fits=bool):
        """The first message from now on that fits."""
        start = len(self.heard[topic])
        return eventually(lambda: next(filter(fits, self.heard[topic][start:]), None))

    def settles(self, topic, fits):
        """Waits for five messages in a row that fit. Earlier ones may still be on their way."""
        heard, start = self.heard[topic], len(self.heard[topic])
        eventually(lambda: len(heard) >= start + 5 and all(map(fits, heard[-5:])))

    def status(self, level, words):
        def fits(message):
            return (
                message["status"][0]["level"] == level and words in message["status"][0]["message"]
            )

        (status,) = self.next("/diagnostics", fits)["status"]
        return {each["key"]: each["value"] for each in status["values"]}


@pytest.fixture(scope="session")
def ros_programs():
    if not (ROS / "fawac").exists():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs ROS 2: make setup-ros")
    return ROS


@pytest.fixture
def ros(ros_programs, tmp_path):
    with contextlib.ExitStack() as stack:
        yield Ros(stack, tmp_path)


@pytest.fixture(scope="module")
def cart_server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cart")
    with Server(folder, mirror_bundle(folder / "cart", **MANIFEST)) as server:
        yield server


@pytest.fixture
def cart(ros, cart_server, tmp_path):
    """A server whose policy drives at 1 / (x + 1), and a latched value for each of its signals."""
    (tmp_path / "map.toml").write_text(MAP)
    for topic in ("/x", "/v", "/n"):
        ros("latch", topic, NUMBER, {"data": 0.0})
    ros("latch", "/stop", FLAG, {"data": False})
    return cart_server
