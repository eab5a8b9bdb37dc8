import queue
import signal
from collections import Counter

from fawac.v1.policy_pb2 import GetActionRequest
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


def test_a_burst_of_calls_is_shed_and_the_server_recovers_wave_after_wave(serve, arms):
    server = serve(*arms, config="max_calls = 8")
    for _ in range(4):
        assert eventually(lambda: server.stub.GetAction.future(REQUEST).code().name == "OK")
        server.process.send_signal(signal.SIGSTOP)  # So that they all arrive at once.
        calls = [server.stub.GetAction.future(REQUEST, timeout=60) for _ in range(1500)]
        server.process.send_signal(signal.SIGCONT)
        codes = Counter(call.code().name for call in calls)
        assert codes.keys() == {"OK", "RESOURCE_EXHAUSTED"}
    assert server.act().feasible
