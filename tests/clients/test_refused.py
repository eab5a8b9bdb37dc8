"""No single report holds up a robot's others."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import grpc
import numpy as np
import pytest

from fawac.errors import InvalidRequestError
from fawac.monitor.routing import Assignment
from fawac.v1 import on_robot_pb2 as pb
from fawac.v1.on_robot_pb2_grpc import add_OnRobotServiceServicer_to_server
from fawac.v1.policy_pb2 import EndEpisodeRequest, EndEpisodeResponse
from fawac.v1.policy_pb2_grpc import PolicyServiceServicer, add_PolicyServiceServicer_to_server
from fawac_client import CallError, Client, FixedAction
from fawac_client.onboard import runtime
from fawac_client.storage.spool import Spool
from tests.clients.drives import CALM
from tests.support import eventually

IMAGE = np.zeros((480, 640))
BOTH_MODES = pytest.mark.parametrize("on_robot", [False, True])


def outcome(episode_id, **fields):
    token = Assignment("a", "1").encode("r", episode_id)
    ids = {"robot_id": "r", "episode_id": episode_id, "assignment": token}
    return pb.Report(ending=EndEpisodeRequest(**ids, total_cost=0, **fields)).SerializeToString()


def spool_with(folder, *bodies):
    with contextlib.closing(Spool(folder / "spool.db", 32e6)) as spool:
        for body in bodies:
            spool.add_outcome(body)


@BOTH_MODES
def test_a_final_observation_of_the_wrong_size_is_refused_at_the_call(mirror, robot, on_robot):
    client = robot(mirror.address, on_robot=on_robot)
    client.act(CALM)
    with pytest.raises(InvalidRequestError, match=r"3 numbers.*got 307,200"):
        client.end_episode(1, 0, IMAGE)
    assert client.end_episode(1, 0, CALM) and not client.refused_reports


def test_a_step_over_the_message_limit_raises_before_it_is_sent(mirror, connect):
    client = connect(mirror.address, deadline=600, fallback=FixedAction([0]))
    with pytest.raises(CallError, match=r"RESOURCE_EXHAUSTED.*1 MiB"):
        client.act(IMAGE)
    assert client.act(CALM).source == "server"


@BOTH_MODES
def test_reports_that_an_earlier_run_got_stuck_on_hold_up_no_other(
    mirror, robot, tmp_path, on_robot
):
    ids = [f"{name} {on_robot}" for name in ("first", "image", "last")]
    hopeless = outcome("hopeless", fault="x" * (1 << 20))
    image = outcome(ids[1], final_observation=IMAGE.ravel())
    spool_with(tmp_path, outcome(ids[0]), image, hopeless, b"\xff damaged", outcome(ids[2]))
    client = robot(mirror.address, on_robot=on_robot, state_dir=tmp_path)
    assert client.flush() and client.refused_reports == 2
    assert all(mirror.end(robot_id="r", episode_id=each).duplicate for each in ids)
    assert hopeless in [path.read_bytes() for path in (tmp_path / "refused").iterdir()]


class FailsOnOneReport(PolicyServiceServicer):
    """A server with a fault of its own, which only the episode "poison" meets."""

    def __init__(self):
        self.stored, self.fails_on_all, self.failures = set(), False, 0

    def store(self, ending, context):
        if ending.episode_id == "poison" or self.fails_on_all:
            self.failures += 1
            context.abort(grpc.StatusCode.INTERNAL, "Internal error; see the server's log.")
        self.stored.add(ending.episode_id)

    def EndEpisode(self, request, context):
        self.store(request, context)
        return EndEpisodeResponse()

    def Connect(self, requests, context):
        yield pb.ConnectResponse(briefing=pb.Briefing(), report_seconds=0.1)
        for request in requests:
            if self.fails_on_all and request.wants_reply:
                self.store(EndEpisodeRequest(), context)
            for report in request.reports:
                self.store(report.ending, context)
            yield pb.ConnectResponse(
                receipts=[r.ticket for r in request.reports], is_reply=request.wants_reply
            )

    FetchBundle = None


@pytest.fixture
def faulty(monkeypatch):
    monkeypatch.setattr(runtime, "PATIENCE_SECONDS", 0.2)
    servicer, server = FailsOnOneReport(), grpc.server(ThreadPoolExecutor(4))
    add_PolicyServiceServicer_to_server(servicer, server)
    add_OnRobotServiceServicer_to_server(servicer, server)
    servicer.address = f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
    server.start()
    yield servicer
    server.stop(None)


@BOTH_MODES
def test_a_server_that_fails_on_everything_costs_no_report(faulty, robot, tmp_path, on_robot):
    spool_with(tmp_path, outcome("first"), outcome("second"))
    faulty.fails_on_all = True
    client = robot(faulty.address, on_robot=on_robot, state_dir=tmp_path)
    eventually(lambda: not client.flush() and faulty.failures > 8)
    faulty.fails_on_all = False
    eventually(client.flush)
    assert faulty.stored == {"first", "second"} and not client.refused_reports


@BOTH_MODES
def test_a_report_that_the_server_keeps_failing_on_is_set_aside(faulty, tmp_path, on_robot):
    spool_with(tmp_path, *map(outcome, ("before", "poison", "after")))
    options = {"state_dir": tmp_path, "fallback": FixedAction([0]), "stream": False}
    with Client(faulty.address, robot_id="r", on_robot=on_robot, **options) as client:

        def another_episode():
            if not on_robot:  # Only another outcome's arrival shows that the server is sound.
                client._backend.end(EndEpisodeRequest(episode_id="later"))
            return client.flush()

        eventually(another_episode)
        assert client.refused_reports == 1 and {"before", "after"} <= faulty.stored
