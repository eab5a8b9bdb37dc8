"""Runs that outlast the mirror bundle's episode of 20 steps, with its limit of 20."""

import json

import pytest

from fawac.data.reader import read_dataset
from fawac_client.admin import AdminClient
from tests.clients.drives import CALM
from tests.support import eventually, fawac


@pytest.fixture(params=[False, True], ids=["served", "on the robot"])
def plant(request, robot):
    return lambda server, **options: robot(server.address, on_robot=request.param, **options)


def arms_of(server):
    with AdminClient(server.address) as admin:
        return {arm["policy"]: arm for arm in json.loads(admin.report_json())["arms"]}


def test_a_modest_cost_never_spends_the_budget_and_a_burst_passes(mirror, plant):
    client = plant(mirror, shield=True)
    costs = [0.25] * 200 + [4] * 6 + [0.25] * 60
    decisions = [client.act(CALM, 1, cost) for cost in costs]
    assert not any(each.alerts or each.shielded for each in decisions[:200] + decisions[-20:])
    over = [step for step in range(20, len(costs)) if sum(costs[step - 19 : step + 1]) > 20]
    spent = [step for step, each in enumerate(decisions) if "budget_spent" in each.alerts]
    assert spent[0] == over[0] and over[-1] in spent and decisions[over[0]].shielded


def test_experiments_and_recordings_get_whole_windows(serve, arms, plant, tmp_path):
    server = serve(arms[0], "--split=a=1", "--record=tape", config="record_seconds = 0.1")
    client = plant(server)
    for step in range(65):
        client.act([step, 0, 0], reward=2, cost=0.5)
    client.flush()
    eventually(lambda: arms_of(server)["a"]["episodes"] == 3)
    client.end_episode(2, 0.5, [65, 0, 0])
    arm = arms_of(server)["a"]
    assert (arm["episodes"], arm["abandoned"], arm["running"]) == (3, 0, 0)
    assert (arm["reward"], arm["cost"]["mean"]) == (40, 10)

    eventually(lambda: server.metric("fawac_recorded_episodes_total") == 4)
    recorded = read_dataset([tmp_path / "tape"]).episodes
    assert recorded.lengths.tolist() == [20, 20, 20, 5]
    assert recorded.next_observations[:, 0].tolist() == list(range(1, 66))


@pytest.mark.parametrize(("terminated", "cost"), [(True, 0), (False, 9)])
def test_the_rest_of_a_run_counts_if_it_crashed_or_was_over(serve, arms, plant, terminated, cost):
    server = serve(arms[0], "--split=a=1")
    client = plant(server)
    for step in range(24):
        client.act(CALM, 1, cost * (step > 20))
    client.end_episode(1, cost, terminated=terminated)
    arm = arms_of(server)["a"]
    assert (arm["episodes"], arm["reward"], arm["cost"]["mean"]) == (2, 12, 2 * cost)


def test_each_window_is_routed_and_a_promotion_reaches_the_next(serve, arms, plant):
    server = serve(*arms, config="[experiment]\nunit = 'episode'\narms = {a = 1, b = 1}")
    client = plant(server)
    windows = [{client.act(CALM, 1, 0).policy for _ in range(20)} for _ in range(25)]
    assert {frozenset(each) for each in windows} == {frozenset("a"), frozenset("b")}
    fawac("experiment", "promote", "b", "--server", server.address)

    def policies_of_ten_windows():
        return {client.act(CALM, 1, 0).policy for _ in range(200)}

    if client.act(CALM, 1, 0).source == "robot":  # It is told within a moment, but not at once.
        eventually(lambda: policies_of_ten_windows() == {"b"})
    assert policies_of_ten_windows() == {"b"}


def test_a_recording_holds_the_actions_that_were_applied(serve, arms, plant, tmp_path):
    server = serve(arms[0], "--record=tape", config="record_seconds = 0.1")
    client = plant(server)
    for step in range(23):
        client.act(CALM, 1, 0, applied_action=[step / 32] if step % 2 == 0 else None)
    client.end_episode(1, 0, applied_action=[-1])
    eventually(lambda: server.metric("fawac_recorded_episodes_total") == 2)
    wanted = [*(1 if step % 2 else step / 32 for step in range(1, 23)), -1]
    assert read_dataset([tmp_path / "tape"]).episodes.actions[:, 0].tolist() == wanted


def test_another_server_finishes_a_window_and_raises_no_alert(serve, arms, robot):
    server = serve(arms[0], "--split=a=1")
    client = robot(server.address, on_robot=False)
    for _ in range(110):
        client.act(CALM, 2, 0.5)
    assert arms_of(server)["a"]["episodes"] == 5
    server.kill()
    server = serve(arms[0], "--split=a=1", f"--port={server.address.rpartition(':')[2]}")
    assert not any(client.act(CALM, 2, 0.5).alerts for _ in range(11))
    arm = arms_of(server)["a"]
    assert (arm["episodes"], arm["reward"], arm["cost"]["mean"]) == (6, 40, 10)


def test_a_plain_caller_is_cut_into_windows_too(serve, arms):
    server = serve(arms[0], "--split=a=1")
    ids = {"robot_id": "r", "episode_id": "e"}
    assert not any(server.act(last_reward=1, last_cost=0.5, **ids).alerts for _ in range(61))
    arm = arms_of(server)["a"]
    assert (arm["episodes"], arm["reward"], arm["cost"]["mean"]) == (3, 20, 10)
    server.act(step=500, **ids)
    assert arms_of(server)["a"]["abandoned"] == 1


def test_the_count_of_steps_begins_anew_before_it_outgrows_the_wire(
    serve, arms, plant, monkeypatch
):
    monkeypatch.setattr("fawac_client.client.LONGEST_EPISODE", 40)
    server = serve(arms[0], "--split=a=1")
    client = plant(server)
    for _ in range(61):
        client.act(CALM, 1, 0)
    client.flush()
    eventually(lambda: arms_of(server)["a"]["episodes"] == 3)
