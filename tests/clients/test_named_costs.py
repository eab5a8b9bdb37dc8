"""Several named costs get the same flags and alerts from the server, the robot and a fallback."""

import csv
import json
import math
import re

import pytest

from fawac.data.reader import read_dataset
from fawac.errors import InvalidRequestError
from fawac_client import CallError, Client, CostValue, FixedAction, LocalPolicy
from fawac_client.admin import AdminClient
from fawac_serving.store.incident import Incident
from fawac_serving.watch.timeline import csv_of
from tests.support import (
    CURRENT_KAPPA,
    TIP_KAPPA,
    Server,
    eventually,
    fawac,
    fetch,
    free_port,
    mirror_bundle,
    two_costs_bundle,
)

CALM = [0, 0, 0]
NONE = {"tip": 0, "current": 0}


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    return two_costs_bundle(tmp_path_factory.mktemp("bundles") / "two")


@pytest.fixture(scope="module")
def server(tmp_path_factory, bundle):
    folder = tmp_path_factory.mktemp("two costs")
    with Server(folder, bundle, mirror_bundle(folder / "one")) as server:
        yield server


@pytest.fixture(params=["server", "robot", "local"])
def client(request, server, bundle):
    options = {"robot_id": request.node.name, "deadline": 20, "on_robot": request.param == "robot"}
    address = server.address
    if request.param == "local":
        address = f"127.0.0.1:{free_port()}"
        options |= {"fallback": LocalPolicy(bundle), "deadline": 0.05}
    with Client(address, **options) as client:
        yield client


@pytest.mark.parametrize(
    ("tip", "current", "nearest", "feasible"),
    [
        (0.25, 3, "current", True),
        (0.5, 3, "tip", True),
        (0.75, 4, "tip", False),
        (0, 5, "current", False),
    ],
)
def test_a_step_is_feasible_only_for_all_and_describes_the_nearest(
    client, tip, current, nearest, feasible
):
    decision = client.act([0, tip, current])
    assert decision.costs == {"tip": (tip, TIP_KAPPA), "current": (current, CURRENT_KAPPA)}
    assert (decision.nearest_cost, decision.feasible) == (nearest, feasible)
    assert CostValue(decision.cost_value, decision.kappa) == decision.costs[nearest]


def test_each_cost_has_its_own_budget(client):
    client.act(CALM)
    # Their sum is far over the limit on tip, and each is just at its own.
    assert "budget_spent" not in client.act(CALM, 0, {"tip": 1, "current": 10}).alerts
    assert "budget_spent" in client.act(CALM, 0, {"tip": 0, "current": 0.5}).alerts


@pytest.mark.parametrize("on_robot", [False, True])
def test_alerts_incidents_metrics_and_recordings_name_each_cost(serve, bundle, tmp_path, on_robot):
    server = serve(bundle, "--record=recording", config="record_seconds = 0.1")
    with Client(server.address, robot_id="r", deadline=20, on_robot=on_robot) as client:
        client.act(CALM)
        for _ in range(5):
            client.act([0, 0.1, 6], 1, {"tip": 0, "current": 3})
        client.act(CALM, 1, {"current": 0, "tip": 2, "unlimited": 7})
        client.end_episode(1, NONE)

    with AdminClient(server.address) as admin:

        def incidents(kind):
            return [each for each in map(json.loads, admin.incidents()) if each["kind"] == kind]

        def messages(kind):
            return [each["message"] for each in incidents(kind)]

        eventually(lambda: len(messages("budget_spent")) == 2)
        assert messages("infeasible") == [
            "current: V_c has stayed at 6 or more; the threshold is 4."
        ]
        assert messages("budget_spent") == [
            "tip: The episode has cost 2; its limit is 1. "
            "current: The episode has cost 15; its limit is 10.",
            "current: The episode has cost 15; its limit is 10.",
        ]
        (incident,) = (each["id"] for each in incidents("infeasible"))

    def kept():
        with AdminClient(server.address) as admin:
            return Incident.model_validate_json(admin.incident(incident))

    page = f"{server.url}/incidents/{incident}"
    eventually(lambda: re.search("V_c of current.*threshold 4; kappa 4", fetch(page)))
    eventually(lambda: len(kept().columns()[0][1]) == 7)
    rows = list(csv.DictReader(csv_of(kept()).splitlines()))
    assert [float(row["named_costs.current"]) for row in rows] == [3, 3, 3, 3, 3, 0]
    assert [float(row["cost_value.current"]) for row in rows] == [0, 6, 6, 6, 6, 6]

    for cost, flagged, total in [("tip", 0, 2), ("current", 5, 15)]:
        assert server.metric("fawac_named_cost_infeasible_states_total", cost=cost) == flagged
        assert server.metric("fawac_named_cost_total", cost=cost) == total
        assert server.metric("fawac_named_cost_episodes_total", cost=cost, ending="over_limit") == 1
    assert "unlimited" not in fetch(f"{server.url}/metrics")

    files = eventually(lambda: list(tmp_path.glob("recording/served-*.hdf5")))
    recorded = read_dataset(files).episodes
    assert recorded.cost_names == ("tip", "current")
    assert recorded.cost_totals.tolist() == [[2, 15]]


@pytest.mark.parametrize("on_robot", [False, True])
@pytest.mark.parametrize("cost", [0.0, {"tip": 0}, {"tip": 0, "Current": 0}], ids=str)
def test_a_cost_that_is_left_out_is_refused_and_never_taken_for_0(server, cost, on_robot):
    with Client(server.address, robot_id="forgetful", deadline=20, on_robot=on_robot) as client:
        client.act(CALM)
        with pytest.raises(CallError, match=r"got no .*'current'. Give the cost as a mapping"):
            client.act(CALM, 0, cost)
        with pytest.raises(InvalidRequestError, match="The episode is still open"):
            client.end_episode(0, cost)
        assert client.end_episode(0, NONE)


@pytest.mark.parametrize("bad", [math.nan, -1])
def test_an_unusable_cost_is_a_bad_signal_even_if_the_sum_hides_it(server, bad):
    with Client(server.address, robot_id="nan", deadline=20, fallback=FixedAction([0])) as client:
        client.act(CALM)
        decision = client.act(CALM, 0, {"tip": bad, "current": 5})
    assert not decision.feasible and "the cost 'tip' is" in str(decision.error)


def test_one_limit_of_a_robots_own_cannot_stand_for_two(server):
    client = Client(server.address, robot_id="own", deadline=20, cost_limit=5)
    with client, pytest.raises(CallError, match="one cost_limit cannot replace them"):
        client.act(CALM)


def test_a_policy_with_one_unnamed_cost_takes_the_sum(server):
    with Client(server.address, robot_id="sum", policy="one", deadline=20) as client:
        assert client.act(CALM).costs == {}
        assert "budget_spent" in client.act(CALM, 0, {"tip": 11, "current": 11}).alerts


def test_the_budgets_follow_a_robot_to_another_replica(serve, bundle, server):
    with Client(server.address, robot_id="mover", deadline=20, stream=False) as client:
        client.act(CALM)
        client.act(CALM, 0, {"tip": 1, "current": 0})
        with Client(serve(bundle).address, robot_id="mover", deadline=20) as moved:
            moved._episode = client._episode
            assert "budget_spent" in moved.act(CALM, 0, {"tip": 1, "current": 0}).alerts


def test_the_list_of_policies_has_each_limit(server):
    assert "1 on tip, 10 on current" in fawac("policies", "--server", server.address).stdout
