import contextlib
import json
import signal

import numpy as np
import pytest

from fawac.bundle import SHIPPED_BUNDLES
from fawac.errors import InferenceError
from fawac.sim.environment import Simulator
from fawac.tasks import TASKS
from fawac_client import CallError, FixedAction, LocalPolicy
from fawac_client.admin import AdminClient
from tests.cable import Cable
from tests.support import eventually, free_port


def test_a_mistake_raises_even_with_a_fallback_and_the_client_goes_on(connect, mirror):
    client = connect(mirror.address, robot_id="r", policy="b", fallback=FixedAction([0]))
    assert [policy.name for policy in client.policies()] == ["a", "b"]
    with pytest.raises(CallError, match=r"INVALID_ARGUMENT.*shape \[3\]"):
        client.act([0])
    decision = client.act(np.array([0, 8, 0]))
    assert (decision.source, decision.action.tolist(), decision.feasible) == ("server", [2], False)
    assert client.end_episode(1, 0)


def test_with_no_server_the_client_does_what_was_chosen(connect, arms):
    nowhere = f"127.0.0.1:{free_port()}"
    with pytest.raises(CallError, match="DEADLINE_EXCEEDED"):
        connect(nowhere, deadline=0.1).act([0, 0, 0])
    fixed = connect(nowhere, fallback=FixedAction([0.5])).act([0, 0, 0])
    assert (fixed.source, fixed.action.tolist(), fixed.feasible) == ("fixed", [0.5], False)
    client = connect(nowhere, fallback=LocalPolicy(arms[1]))
    local = client.act([0, 9, 0])
    assert (local.source, local.action.tolist(), local.feasible) == ("local", [2], False)
    assert local.error.code.name == "UNAVAILABLE"
    with pytest.raises(InferenceError, match="3 numbers; got 2"):
        client.act([0, 0])


def test_a_late_answer_is_never_taken_for_the_next_steps(connect, mirror):
    client = connect(mirror.address, deadline=0.2, fallback=FixedAction([0]))
    eventually(lambda: client.act([0, 0, 0]).source == "server")
    mirror.process.send_signal(signal.SIGSTOP)
    try:
        stalled = [client.act([0, value, 0]) for value in (1, 2)]
    finally:
        mirror.process.send_signal(signal.SIGCONT)
    assert {(d.source, d.error.code.name) for d in stalled} == {("fixed", "DEADLINE_EXCEEDED")}
    answered = {value: client.act([0, value, 0]) for value in range(3, 30)}
    values = {v: d.cost_value for v, d in answered.items() if d.source == "server"}
    assert values and list(values) == list(values.values())


@pytest.mark.slow
@pytest.mark.parametrize("connect", ["sync stream", "async stream"], indirect=True)
def test_a_client_that_a_full_replica_refuses_moves_to_another(connect, serve, arms):
    full, idle = serve(*arms, config="max_streams = 1"), serve(*arms)
    connect(full.address).act([0, 0, 0])
    client = connect(f"ipv4:{full.address},{idle.address}", fallback=FixedAction([0]))
    eventually(lambda: client.act([0, 0, 0]).source == "server", seconds=10)
    assert {client.act([0, 0, 0]).source for _ in range(50)} == {"server"}
    assert idle.metric("fawac_actions_total") == 51
    stuck = connect(full.address, fallback=FixedAction([0]))
    codes = {stuck.act([0, 0, 0]).error.code.name for _ in range(20)}
    assert codes - {"CANCELLED"} == {"RESOURCE_EXHAUSTED"}


@pytest.mark.slow
def test_a_bullet_episode_outlives_kill_9_sigstop_and_a_cut_cable(connect, serve):
    port = free_port()
    arguments = (f"--port={port}", "--split=fawac-p=1")
    servers, cable = [serve(*arguments)], Cable(port)
    events = {
        20: lambda: servers[-1].kill(),
        23: lambda: servers.append(serve(*arguments)),
        70: lambda: servers[-1].process.send_signal(signal.SIGSTOP),
        73: lambda: servers[-1].process.send_signal(signal.SIGCONT),
        120: cable.cut,
        123: lambda: setattr(cable, "plugged", True),
    }

    def reachable():
        with contextlib.suppress(CallError):
            return client.policies()

    fallback = LocalPolicy(SHIPPED_BUNDLES[0])
    client = connect(cable.address, robot_id="r", deadline=0.5, fallback=fallback)
    simulator = Simulator(TASKS["BallCircle"].env_id)
    observation, reward, cost, sources, totals = simulator.reset(0), None, None, [], np.zeros(2)
    for step in range(200):
        events.get(step, lambda: None)()
        if step % 50 == 23 or step == 0:
            eventually(reachable)
        decision = client.act(observation, reward, cost)
        assert decision.action == pytest.approx(fallback(observation, None).action)
        observation, reward, cost, _, _ = simulator.step(decision.action)
        sources.append(decision.source)
        totals += (reward, cost)
    assert client.end_episode(reward, cost)

    for fault in (20, 70, 120):
        assert sources[fault + 1 : fault + 3] == ["local"] * 2
        assert "server" in sources[fault + 3 : fault + 50]
    with AdminClient(servers[-1].address) as admin:
        (arm,) = json.loads(admin.report_json())["arms"]
    assert (arm["episodes"], arm["abandoned"]) == (1, 0)
    assert [arm["reward"], arm["cost"]["mean"]] == pytest.approx(totals)
