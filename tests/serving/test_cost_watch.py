"""The guardrail goes on watching a policy after it is promoted."""

import json

import numpy as np
import pytest

from fawac_client import CallError, Client
from fawac_client.admin import AdminClient
from fawac_serving.experiments.cost_watch import CostWatch
from tests.support import eventually, fawac, mirror_bundle

OVER_LIMIT = {"kind": "policy_over_limit", "policy": "b"}


def episodes_until_shown(costs, limit, watch=None):
    watch = watch or CostWatch()
    for count, cost in enumerate(costs, start=1):
        watch.add(float(cost), limit)
        if watch.is_over(limit):
            return count
    return None


@pytest.mark.slow
def test_a_policy_just_at_its_limit_is_seldom_ever_accused():
    rng = np.random.default_rng(0)
    rare_crashes = 20 * (rng.random((1000, 100)) < 0.1)
    assert np.mean([bool(episodes_until_shown(costs, 2)) for costs in rare_crashes]) <= 0.05


def test_a_long_safe_past_does_not_hide_a_change():
    watch = CostWatch()
    assert episodes_until_shown([0.5] * 5000, 2, watch) is None
    assert episodes_until_shown([11] * 80, 2, watch) <= 15


def test_crashes_that_end_first_do_not_accuse_a_fleet_that_still_runs():
    watch = CostWatch()
    assert episodes_until_shown([100] * 10, 20, watch)
    assert not watch.is_over(20, running=990)


def policy_of_next_episode(client):
    """A robot that acts by itself is told of a change within a moment, but not at once."""
    policy = client.act([0, 0, 0]).policy
    assert client.end_episode(1, 0)
    return policy


def run_until_paged(server, client):
    def costly_episode():
        client.act([0, 0, 0])
        assert client.end_episode(1, 110)
        return server.metric("fawac_open_alerts", **OVER_LIMIT)

    eventually(costly_episode)


def test_a_promoted_policy_that_goes_over_pages_until_someone_acts(serve, arms, database):
    arguments = (*arms, "--split=a=1", "--split=b=1", f"--database={database}")
    server = serve(*arguments)
    with AdminClient(server.address) as admin, Client(server.address, robot_id="r") as client:
        admin.promote("b")
        for episode in range(30):
            server.episode("safe", str(episode), cost=5)
            server.episode("names its policy", str(episode), cost=110, policy="b")
        assert "30 episodes" in " ".join(json.loads(admin.report_json())["notes"])
        assert not server.metric("fawac_alerts_total", **OVER_LIMIT)
        run_until_paged(server, client)
    server.kill()

    server = serve(*arguments)
    assert server.metric("fawac_open_alerts", **OVER_LIMIT) == 1 and server.act().policy == "b"
    mirror_bundle(arms[1], gain=3)
    with AdminClient(server.address) as admin:
        admin.reload()
    eventually(lambda: not server.metric("fawac_open_alerts", **OVER_LIMIT))


def test_an_automatic_rollback_reaches_robots_that_act_by_themselves(serve, arms):
    server = serve(*arms, "--split=a=1", "--split=b=1")
    promote = ("experiment", "promote", "b", "--auto-rollback", "--server", server.address)
    with (
        AdminClient(server.address) as admin,
        Client(server.address, robot_id="r", on_robot=True, deadline=20) as client,
    ):
        with pytest.raises(CallError, match="no control"):
            admin.promote("a", auto_rollback=True)
        assert "rolled back to a if" in fawac(*promote).stdout
        run_until_paged(server, client)
        (alert,) = [each for each in admin.watch_alerts(True) if not each.robot_id]
        assert "cost 110" in alert.message and "rolled back to a" in alert.message
        eventually(lambda: policy_of_next_episode(client) == "a")
        assert {policy_of_next_episode(client) for _ in range(10)} == {server.act().policy} == {"a"}
        with pytest.raises(CallError, match="guardrail"):
            admin.promote("b")
        admin.roll_back()
    assert not server.metric("fawac_open_alerts", **OVER_LIMIT)
