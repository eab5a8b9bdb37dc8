"""The gRPC server: its services, options and address."""

import socket
from typing import Any

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from fawac.errors import ConfigError
from fawac.tokens import read_secret
from fawac.v1.admin_pb2_grpc import add_AdminServiceServicer_to_server
from fawac.v1.on_robot_pb2_grpc import add_OnRobotServiceServicer_to_server
from fawac.v1.policy_pb2_grpc import add_PolicyServiceServicer_to_server
from fawac_serving.access import Access
from fawac_serving.config import MAX_MESSAGE_BYTES, ServeConfig
from fawac_serving.inference.open_inference_pb2_grpc import (
    add_GRPCInferenceServiceServicer_to_server,
)
from fawac_serving.rpc.admin import AdminService
from fawac_serving.rpc.auth import TokenCheck
from fawac_serving.rpc.backlog import Backlog
from fawac_serving.rpc.on_robot import OnRobotService
from fawac_serving.rpc.open_inference import OpenInferenceService
from fawac_serving.rpc.policy import PolicyService
from fawac_serving.service import Service

GRACE_SECONDS = 2.0
MAX_QUEUED_CALLS = 20_000


def _options(config: ServeConfig) -> list[tuple[str, int]]:
    return [
        ("grpc.so_reuseport", 0),  # Or a second server binds a taken port in silence.
        ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES),
        # gRPC queues calls ahead of our handlers, and past its own limit cancels them, which
        # tells a client nothing. So that limit is high, and one connection can never fill it.
        ("grpc.server.max_pending_requests", MAX_QUEUED_CALLS),
        ("grpc.server.max_pending_requests_hard_limit", MAX_QUEUED_CALLS),
        (
            "grpc.max_concurrent_streams",
            config.max_streams + config.max_robots + MAX_QUEUED_CALLS // 10,
        ),
        ("grpc.keepalive_time_ms", 30_000),  # Frees the streams of robots that lost power.
        ("grpc.keepalive_permit_without_calls", 1),
        ("grpc.http2.bdp_probe", 0),  # It would answer each report with a ping.
        ("grpc.http2.min_ping_interval_without_data_ms", 1000),
        ("grpc.enable_channelz", 0),
    ]


class Listener:
    """The gRPC server. It binds its address, or raises ConfigError."""

    def __init__(self, service: Service, access: Access) -> None:
        # Never released, so that grpc.aio does not shut itself down at exit. Older releases of it
        # deadlock there if hundreds of streams have just ended.
        grpc.aio.init_grpc_aio()
        self._config = service.config
        checks = [] if access.is_open else [TokenCheck(access, service.metrics)]
        self._server = grpc.aio.server(interceptors=checks, options=_options(self._config))
        self._health = health.aio.HealthServicer()
        self._backlog = Backlog(self._config.max_calls)
        policies = PolicyService(service)
        inference = OpenInferenceService(service)
        self._on_robot = OnRobotService(service)
        policies.backlog = self._backlog
        inference.backlog = self._backlog

        services: dict[str, tuple[Any, object]] = {
            "fawac.v1.PolicyService": (add_PolicyServiceServicer_to_server, policies),
            "fawac.v1.OnRobotService": (add_OnRobotServiceServicer_to_server, self._on_robot),
            "fawac.v1.AdminService": (add_AdminServiceServicer_to_server, AdminService(service)),
            "inference.GRPCInferenceService": (
                add_GRPCInferenceServiceServicer_to_server,
                inference,
            ),
            health.SERVICE_NAME: (health_pb2_grpc.add_HealthServicer_to_server, self._health),
        }
        for add, servicer in services.values():
            add(servicer, self._server)
        self._names = list(services)
        reflection.enable_server_reflection([*services, reflection.SERVICE_NAME], self._server)
        self.address = self._bind()

    def _bind(self) -> str:
        config = self._config
        address = f"unix:{config.socket}" if config.socket else config.address(config.port)
        _require_free(config, address)
        try:
            if config.tls_cert and config.tls_key:
                pair = (read_secret(config.tls_key), read_secret(config.tls_cert))
                roots = read_secret(config.tls_client_ca) if config.tls_client_ca else None
                credentials = grpc.ssl_server_credentials(
                    [pair], roots, require_client_auth=roots is not None
                )
                port = self._server.add_secure_port(address, credentials)
            else:
                port = self._server.add_insecure_port(address)
        except RuntimeError:
            raise ConfigError(f"Cannot listen on {address}. Choose another address.") from None
        return address if config.socket else config.address(port)

    async def start(self) -> None:
        """Begin to take calls."""
        for name in self._names:
            await self._health.set(name, health_pb2.HealthCheckResponse.SERVING)
        async with self._backlog.joining(self._server):
            await self._server.start()

    async def stop(self) -> None:
        """Take no more calls, and give those in flight a moment to finish."""
        self._on_robot.send_receipts()
        await self._health.enter_graceful_shutdown()
        await self._backlog.close()
        await self._server.stop(GRACE_SECONDS)


def _require_free(config: ServeConfig, address: str) -> None:
    """Raise ConfigError if the address cannot be used.

    gRPC gives no reason when it cannot bind, and takes over a live Unix socket unasked.
    """
    if config.socket:
        with socket.socket(socket.AF_UNIX) as probe:
            if probe.connect_ex(str(config.socket)) == 0:
                raise ConfigError(f"{address} is already in use. Choose another --socket.")
        return
    try:
        socket.create_server((config.bare_host, config.port), family=config.family).close()
    except OSError as error:
        cause = (error.strerror or str(error)).split(" (")[0]
        raise ConfigError(f"Cannot listen on {address}: {cause}. Choose another --port.") from None
