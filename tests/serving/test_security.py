import base64
import os
import ssl
import urllib.error

import pytest
import trustme
from grpc_health.v1 import health_pb2, health_pb2_grpc

from fawac.errors import ConfigError
from fawac.v1 import admin_pb2, policy_pb2
from fawac_client import CallError, Client, Security
from fawac_client.admin import AdminClient
from fawac_serving.access import Access
from fawac_serving.config import ServeConfig
from fawac_serving.inference import open_inference_pb2
from tests.support import fetch, refusal

ROBOT, ADMIN = "robot-" + "r" * 16, "admin-" + "a" * 16


def methods(module):
    services = module.DESCRIPTOR.services_by_name.values()
    return [
        f"/{service.full_name}/{method.name}" for service in services for method in service.methods
    ]


def test_every_service_but_health_needs_its_token(serve, arms, tmp_path):
    (tmp_path / "robots").write_bytes(f"old-{'o' * 16}\r\n{ROBOT}\r\n".encode("utf-8-sig"))
    environment = os.environ | {"FAWAC_ADMIN_TOKEN": ADMIN}
    server = serve(*arms, "--robot-token-file=robots", env=environment)

    def code(method, token):
        metadata = [("authorization", f"Bearer {token}")] if token else []
        return refusal(list, server.channel.stream_stream(method)(iter([b""]), 20, metadata))[0]

    reflection = "/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo"
    for method in [
        *methods(policy_pb2),
        *methods(admin_pb2),
        *methods(open_inference_pb2),
        reflection,
    ]:
        assert {code(method, token) for token in ("", ROBOT[:-1], ADMIN + "x")} == {
            "UNAUTHENTICATED"
        }
    assert {code(method, ROBOT) for method in methods(admin_pb2)} == {"PERMISSION_DENIED"}
    assert health_pb2_grpc.HealthStub(server.channel).Check(health_pb2.HealthCheckRequest()).status
    with Client(server.address, security=Security(ROBOT), deadline=20) as client:
        assert client.act([0, 0, 0]).feasible
    with AdminClient(server.address, Security(ADMIN)) as admin:
        assert admin.reload().keys() == {"a", "b"}

    for header in ("", f"Bearer {ROBOT}", "Basic !"):
        with pytest.raises(urllib.error.HTTPError, match="401"):
            fetch(server.url, {"Authorization": header})
    for header in (f"Bearer {ADMIN}", f"Basic {base64.b64encode(f'me:{ADMIN}'.encode()).decode()}"):
        assert "Open incidents" in fetch(server.url, {"Authorization": header})
    assert ROBOT not in server.log.read_text()


@pytest.mark.parametrize("mutual", [False, True])
def test_tls_admits_only_whom_it_should(serve, arms, tmp_path, mutual):
    authority, stranger = trustme.CA(), trustme.CA()
    ca, own, forged = tmp_path / "ca.pem", tmp_path / "own.pem", tmp_path / "forged.pem"
    authority.cert_pem.write_to_path(ca)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(own)
    stranger.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(forged)
    server = serve(
        *arms, f"--tls-cert={own}", f"--tls-key={own}", *[f"--tls-client-ca={ca}"] * mutual
    )

    def admitted(**files):
        with Client(server.address, security=Security(**files)) as client:
            try:
                return bool(client.policies())
            except CallError:
                return False

    assert admitted(ca=ca, cert=own, key=own) and not admitted()
    assert admitted(ca=ca) == admitted(ca=ca, cert=forged, key=forged) == (not mutual)
    assert "fawac_" in fetch(f"{server.url}/metrics", context=ssl.create_default_context(cafile=ca))
    if mutual:
        robot = AdminClient(server.address, Security(ca=ca, cert=own, key=own))
        with robot, pytest.raises(CallError, match="PERMISSION_DENIED"):
            robot.reload()


def test_unsafe_settings_are_refused(monkeypatch):
    with pytest.raises(ConfigError, match="--allow-unauthenticated"):
        Access(ServeConfig(host="0.0.0.0"))
    assert Access(ServeConfig(host="0.0.0.0", allow_unauthenticated=True)).is_open
    for robot, message in (("", "at least 16"), ("short", "at least 16"), (ADMIN, "its own")):
        monkeypatch.setenv("FAWAC_ADMIN_TOKEN", ADMIN)
        monkeypatch.setenv("FAWAC_ROBOT_TOKEN", robot)
        with pytest.raises(ConfigError, match=message):
            Access(ServeConfig())
