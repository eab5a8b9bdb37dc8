"""A client that a forked child inherits raises there, and neither process is the worse for it."""

import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow
PROGRAM = """
import asyncio, os, sys
from fawac.errors import FawacError
from fawac_client import AsyncClient, Client, FixedAction

options = {"robot_id": "r", "deadline": 20, "fallback": FixedAction([0])}
options["on_robot"] = "robot" in sys.argv[2]
if "async" in sys.argv[2]:
    client, wait = AsyncClient(sys.argv[1], **options), asyncio.run
else:
    client, wait = Client(sys.argv[1], **options), lambda result: result
wait(client.act([0, 0, 0]))
if not (child := os.fork()):
    for call in (lambda: client.act([0, 0, 0]), client.end_episode, client.flush, client.policies):
        try:
            wait(call())
        except FawacError as error:
            print("spawn" in str(error), flush=True)
    if "closes" in sys.argv[2]:
        wait(client.close())
    sys.exit(7)
print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
print(wait(client.act([0, 0, 0], 1, 0)).feasible, wait(client.end_episode(1, 0)))
wait(client.close())
"""


@pytest.mark.parametrize("how", ["sync", "sync robot", "sync closes", "async robot closes"])
def test_the_child_gets_a_clear_error_and_exits_and_the_parent_goes_on(mirror, how):
    command = [sys.executable, "-c", PROGRAM, mirror.address, how]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.stdout.split() == ["True"] * 4 + ["7", "True", "True"], done.stderr
