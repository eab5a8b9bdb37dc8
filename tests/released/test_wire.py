"""The released client against today's server, and today's client against the released server."""

import json
import math
import subprocess
import sys

import pytest

from fawac_client import CallError, Client, FixedAction
from fawac_client.admin import AdminClient
from tests.serving.operating import kept, states
from tests.support import eventually, mirror_bundle

ROBOT = """
import json, sys
from fawac_client import Client
from fawac_client.admin import AdminClient
said = []
for stream in (True, False):
    with Client(sys.argv[1], robot_id="r", deadline=20, stream=stream) as client:
        decisions = [client.act([1, value, 0], 1, 0.5) for value in (0, 9)]
        said.append([[d.action.tolist(), d.feasible, d.policy] for d in decisions])
        said.append([client.end_episode(1, 0.5, [0, 0, 0]), [p.name for p in client.policies()]])
with AdminClient(sys.argv[1]) as admin:
    said.append(json.loads(admin.report_json())["arms"][0]["episodes"])
print(json.dumps(said))
"""


@pytest.mark.parametrize("old", ["client", "server"])
def test_a_robot_and_a_server_of_different_releases_work_together(serve, tmp_path, released, old):
    bundle = mirror_bundle(tmp_path / "a")
    server = serve(bundle, "--split=a=1", env=released if old == "server" else None)
    command = [sys.executable, "-c", ROBOT, server.address]
    said = subprocess.check_output(command, env=released if old == "client" else None, cwd=tmp_path)
    episode = [[[[0.5], True, "a"], [[0.5], False, "a"]], [True, ["a"]]]
    assert json.loads(said) == [*episode, *episode, 2]


@pytest.mark.slow
def test_a_released_client_that_stops_between_episodes_is_listed_but_pages_nobody(
    serve, tmp_path, released
):
    quick = "silent_seconds = 0.5\nabandon_seconds = 3"
    server = serve(mirror_bundle(tmp_path / "a"), "--split=a=1", config=quick)
    subprocess.check_output([sys.executable, "-c", ROBOT, server.address], env=released)
    eventually(lambda: states(server) == {"r": "missing"}, 30)
    assert not kept(server, kind="silent")


def test_bad_signals_cost_no_step_and_no_outcome_on_the_first_server(serve, arms, first_release):
    server = serve(arms[0], env=first_release)
    with Client(server.address, robot_id="r", deadline=20, fallback=FixedAction([0])) as client:
        steps = (([0, 0, 0],), ([0, math.nan, 0], 1, 0), ([0, 0, 0], 1, -1))
        assert [client.act(*step).feasible for step in steps] == [True, False, False]
        assert client.end_episode(1, 0, [math.nan, 0, 0])
    assert server.metric("fawac_episodes_total") == 1
    with (
        Client(server.address, robot_id="r", on_robot=True) as client,
        pytest.raises(CallError, match="too old"),
    ):
        client.act([0, 0, 0])


ACTS_BY_ITSELF = """
import json, sys
from fawac_client import Client
with Client(sys.argv[1], robot_id="r", on_robot=True, deadline=20) as client:
    decisions = [client.act([1, 0, 0], 1, 110) for _ in range(2)]
    print(json.dumps([decisions[1].policy, decisions[1].alerts, client.end_episode(1, 0)]))
"""


@pytest.mark.parametrize("old", ["client", "server"])
def test_a_robot_that_acts_by_itself_follows_a_promotion_across_releases(
    serve, arms, second_release, old
):
    server = serve(
        *arms, "--split=a=1", "--split=b=1", env=second_release if old == "server" else None
    )
    with AdminClient(server.address) as admin:
        admin.promote("b")
        command = [sys.executable, "-c", ACTS_BY_ITSELF, server.address]
        said = subprocess.check_output(command, env=second_release if old == "client" else None)
        assert json.loads(said) == ["b", ["budget_at_risk", "budget_spent"], True]
        assert server.metric("fawac_alerts_total") == 2 and not server.metric("fawac_errors_total")
        if old == "client":
            assert "cost 110" in admin.report_json()
        else:
            with pytest.raises(CallError, match="too old"):
                admin.promote("b", auto_rollback=True)
