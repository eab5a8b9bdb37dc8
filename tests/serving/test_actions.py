import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import onnxruntime
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

from fawac.bundle import SHIPPED_BUNDLES
from fawac.v1.policy_pb2 import GetActionRequest, ListPoliciesRequest
from tests.support import BALL_AT_REST, KAPPA, fawac, fetch, mirror_bundle, refusal


def test_a_bare_server_gives_the_graphs_own_answer_without_torch(serve, tmp_path):
    server = serve()
    response = server.act(observation=BALL_AT_REST)
    session = onnxruntime.InferenceSession(SHIPPED_BUNDLES[0] / "policy.onnx")
    action, value = session.run(["action", "cost_value"], {"observation": [BALL_AT_REST]})
    assert response.action == pytest.approx(action[0])
    assert response.cost_value == pytest.approx(value[0])
    assert (response.policy, response.kappa) == ("fawac-p", pytest.approx(12.679, abs=0.001))
    assert server.address.startswith("127.0.0.1:") and server.url.startswith("http://127.0.0.1:")
    assert not (tmp_path / "fawac.db").exists()

    code = "import sys, fawac_cli.main, fawac_serving.server; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_feasible_is_exactly_cost_value_within_kappa(mirror):
    kappa = np.float32(KAPPA)
    assert mirror.act(kappa).feasible
    assert not mirror.act(np.nextafter(kappa, np.float32(9))).feasible
    assert not mirror.act(novelty=1).out_of_distribution
    assert mirror.act(novelty=1.01).out_of_distribution


@pytest.mark.parametrize(
    ("fields", "code", "message"),
    [
        ({"observation": []}, "INVALID_ARGUMENT", "shape [3]"),
        ({"observation": [0] * 4}, "INVALID_ARGUMENT", "got 4"),
        ({"observation": [0, np.nan, 0]}, "INVALID_ARGUMENT", "observation[1] is nan"),
        ({"observation": [np.inf, -np.inf, 0]}, "INVALID_ARGUMENT", "shape [3]"),
        ({"last_cost": -1}, "INVALID_ARGUMENT", "not negative"),
        ({"last_reward": np.nan}, "INVALID_ARGUMENT", "finite"),
        ({"robot_id": "r" * 129}, "INVALID_ARGUMENT", "128 characters"),
        ({"policy": "nope" * 9999}, "NOT_FOUND", "The policies are: a, b."),
        ({"x": -1}, "INTERNAL", "no finite answer"),
    ],
)
def test_a_bad_request_gets_its_code_and_is_counted(mirror, fields, code, message):
    before = mirror.metric("fawac_errors_total", code=code), mirror.metric("fawac_actions_total")
    refused, details = refusal(mirror.act, **fields)
    assert refused == code and message in details
    after = mirror.metric("fawac_errors_total", code=code), mirror.metric("fawac_actions_total")
    assert after == (before[0] + 1, before[1])


def test_an_oversized_message_is_refused(mirror):
    assert refusal(mirror.act, observation=[0] * 300_000)[0] == "RESOURCE_EXHAUSTED"


def test_calls_batched_together_each_get_their_own_answer(mirror):
    def call(number):
        if number % 7 == 0:
            return refusal(mirror.act, x=-1)[0] == "INTERNAL"
        response = mirror.act(number, policy="ab"[number % 2])
        return (response.cost_value, response.action) == (number, [1 + number % 2])

    with ThreadPoolExecutor(16) as pool:
        assert all(pool.map(call, range(400)))


def test_a_stream_answers_in_order_and_ends_on_an_error(mirror):
    requests = [GetActionRequest(observation=[0, value, 0]) for value in range(20)]
    stream = mirror.stub.StreamActions(iter([*requests, GetActionRequest()]))
    assert [next(stream).cost_value for _ in requests] == list(range(20))
    assert refusal(next, stream)[0] == "INVALID_ARGUMENT"


def test_metrics_count_what_was_served_and_hold_nothing_a_caller_sent(serve, arms):
    server = serve(*arms)
    for value in (0, 1, 8, 100):
        server.act(value, policy="b", robot_id="secret-name")
    refusal(server.act, policy="secret-name")
    assert server.metric("fawac_actions_total", policy="b") == 4
    assert server.metric("fawac_infeasible_states_total", policy="b") == 2
    assert server.metric("fawac_cost_value_bucket", policy="b", le="7.32") == 2
    assert server.metric("fawac_cost_value_sum", policy="b") == 109
    assert server.metric("fawac_action_latency_seconds_count") == 4
    assert server.metric("fawac_policy_info", version=server.act().policy_version) == 1
    text = fetch(f"{server.url}/metrics")
    assert "secret" not in text
    assert all(line.startswith(("#", "fawac_")) for line in text.splitlines())


def test_policies_health_and_reflection_describe_the_server(mirror):
    first, second = mirror.stub.ListPolicies(ListPoliciesRequest()).policies
    assert (first.name, first.is_default, second.is_default) == ("a", True, False)
    assert (first.observation_dim, first.action_low, first.action_high) == (3, [-1], [3])
    request = health_pb2.HealthCheckRequest(service="fawac.v1.PolicyService")
    status = health_pb2_grpc.HealthStub(mirror.channel).Check(request).status
    assert status == health_pb2.HealthCheckResponse.SERVING
    reflection = ProtoReflectionDescriptorDatabase(mirror.channel)
    for service in reflection.get_services():
        assert reflection.FindFileContainingSymbol(service).service


def test_a_stop_is_announced_and_lets_a_stream_finish(serve, arms):
    server = serve(*arms)
    watch = health_pb2_grpc.HealthStub(server.channel).Watch(health_pb2.HealthCheckRequest())
    statuses = health_pb2.HealthCheckResponse

    def steps():
        yield GetActionRequest(observation=[0, 1, 0])
        assert next(watch).status == statuses.NOT_SERVING
        watch.cancel()
        yield GetActionRequest(observation=[0, 2, 0])

    assert next(watch).status == statuses.SERVING
    stream = server.stub.StreamActions(steps())
    assert next(stream).cost_value == 1
    server.process.send_signal(signal.SIGTERM)
    assert [response.cost_value for response in stream] == [2]
    assert server.process.wait(20) == 0


def test_a_server_that_cannot_start_says_why(mirror, tmp_path):
    def message(*arguments):
        free = ("--port=0", "--metrics-port=0")
        return fawac("serve", *free, *arguments, status=2, cwd=tmp_path).stderr

    assert "Address already in use" in message(f"--port={mirror.address.split(':')[1]}")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "another --metrics-port" in message(f"--metrics-port={taken.getsockname()[1]}")
    (mirror_bundle(tmp_path / "bad") / "policy.onnx").write_text("x")
    assert "corrupt" in message("bad")


def test_a_unix_socket_serves_and_is_not_taken_over(serve, arms, tmp_path):
    assert serve(*arms, f"--socket={tmp_path / 's'}").act(3).cost_value == 3
    again = fawac("serve", f"--socket={tmp_path / 's'}", "--metrics-port=0", status=2)
    assert "already in use" in again.stderr
