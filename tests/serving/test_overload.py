import queue
import signal
import sqlite3
from collections import Counter

import pytest

from fawac.v1.policy_pb2 import EndEpisodeRequest, GetActionRequest
from tests.support import eventually, refusal

REQUEST = GetActionRequest(observation=[0, 0, 0])


def test_streams_past_the_limit_are_refused_wave_after_wave(serve, arms):
    server = serve(*arms, config="max_streams = 5")

    def opened():
        requests = queue.SimpleQueue()
        requests.put(REQUEST)
        return server.stub.StreamActions(iter(requests.get, None)), requests

    for _ in range(4):
        held = [opened() for _ in range(5)]
        assert all(next(stream).feasible for stream, _ in held)
        extra = [opened() for _ in range(10)]
        assert {refusal(next, stream)[0] for stream, _ in extra} == {"RESOURCE_EXHAUSTED"}
        for stream, requests in held + extra:
            stream.cancel()
            requests.put(None)
        eventually(lambda: server.metric("fawac_streams") == 0)


def test_calls_past_the_limit_are_refused_wave_after_wave_and_actions_go_on(serve, arms, tmp_path):
    server = serve(*arms, "--database=outcomes.db", config="max_calls = 3")
    lock = sqlite3.connect(tmp_path / "outcomes.db")
    for wave in range(4):
        episodes = [{"robot_id": f"{wave}-{robot}", "episode_id": "e"} for robot in range(20)]
        for ids in episodes:
            server.act(**ids)
        lock.execute("BEGIN IMMEDIATE")  # Keeps the admitted calls in flight.
        calls = [server.stub.EndEpisode.future(EndEpisodeRequest(**ids)) for ids in episodes]
        eventually(lambda calls=calls: sum(call.done() for call in calls) >= 17)
        assert server.act().feasible
        lock.rollback()
        codes = sorted(call.code().name for call in calls)
        assert codes == ["OK"] * 3 + ["RESOURCE_EXHAUSTED"] * 17


@pytest.mark.slow
def test_a_flood_of_actions_is_refused_and_never_cancelled(serve, arms):
    server = serve(*arms)
    server.act()
    server.process.send_signal(signal.SIGSTOP)  # So that they all arrive at once.
    calls = [server.stub.GetAction.future(REQUEST, timeout=60) for _ in range(3500)]
    server.process.send_signal(signal.SIGCONT)
    codes = Counter(call.code().name for call in calls)
    assert codes.keys() == {"OK", "RESOURCE_EXHAUSTED"} and 512 <= codes["OK"] < 1750

    def a_burst_is_served():
        calls = [server.stub.GetAction.future(REQUEST, timeout=60) for _ in range(300)]
        codes = {call.code().name for call in calls}  # Waits for every call.
        return codes == {"OK"} and all(call.result().feasible for call in calls)

    eventually(a_burst_is_served)  # The server learns a moment late that its queue is empty.
    assert all(a_burst_is_served() for _ in range(5))
