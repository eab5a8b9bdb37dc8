"""Channels tuned for a control loop, and the error that a failed call raises."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import grpc

from fawac.errors import FawacError
from fawac.tokens import read_secret

CHANNEL_OPTIONS = (
    # The default backoff grows to two minutes.
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 250),
    ("grpc.min_reconnect_backoff_ms", 2000),  # Despite its name, the connect timeout.
    # Finds a connection that was cut without a word.
    ("grpc.keepalive_time_ms", 5000),
    ("grpc.keepalive_timeout_ms", 2000),
    ("grpc.http2.ping_timeout_ms", 2000),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.enable_http_proxy", 0),  # $http_proxy would capture even localhost.
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.enable_retries", 0),  # A step that is late is not wanted again.
    ("grpc.enable_channelz", 0),
    ("grpc.http2.bdp_probe", 0),  # It would answer each message with a ping.
)
# After these the same call may work. The others are the caller's mistake.
TRANSIENT = {
    grpc.StatusCode.DEADLINE_EXCEEDED,
    grpc.StatusCode.UNAVAILABLE,
    grpc.StatusCode.RESOURCE_EXHAUSTED,
    grpc.StatusCode.CANCELLED,
    grpc.StatusCode.INTERNAL,
    grpc.StatusCode.UNKNOWN,
}


class CallError(FawacError):
    """A call to the server failed, or the policy on the robot could not answer.

    Attributes:
        address: The server's.
        code: The gRPC status.
        details: The cause, and how to put it right.
    """

    def __init__(self, address: str, code: grpc.StatusCode, details: str) -> None:
        self.address = address
        self.code = code
        self.details = details
        if code is grpc.StatusCode.UNAVAILABLE and "connect" in details:
            details = f"Is `fawac serve` running there, with matching TLS? ({details})"
        super().__init__(f"{address} gave {code.name}. {details}")

    @classmethod
    def of(cls, address: str, error: Any) -> "CallError":
        """Return the error for a grpc.RpcError."""
        return cls(address, error.code(), error.details() or "")

    @classmethod
    def of_fault(cls, address: str, fault: str) -> "CallError":
        """Return the error for a step with an unusable signal, which `fault` names."""
        return cls(address, grpc.StatusCode.INVALID_ARGUMENT, f"A signal is unusable: {fault}.")

    @property
    def transient(self) -> bool:
        """Whether the same call may work later. Otherwise it is the caller's mistake."""
        return self.code in TRANSIENT

    @property
    def may_blame_message(self) -> bool:
        """Whether this one message may be the cause, so that others could still get through."""
        if self.code is grpc.StatusCode.RESOURCE_EXHAUSTED:
            return "larger than max" in self.details
        return self.code in (grpc.StatusCode.INTERNAL, grpc.StatusCode.UNKNOWN)


@dataclass(frozen=True)
class Security:
    """A client's credentials.

    Attributes:
        token: A robot's or an admin's bearer token.
        ca: The PEM file of the authority that signed the server's certificate. It turns TLS on.
        cert: The PEM file of this client's own certificate, for mutual TLS.
        key: The PEM file of that certificate's key.
    """

    token: str | None = field(default=None, repr=False)
    ca: Path | str | None = None
    cert: Path | str | None = None
    key: Path | str | None = None

    @property
    def metadata(self) -> tuple[tuple[str, str], ...]:
        """The headers that carry the token."""
        return (("authorization", f"Bearer {self.token}"),) if self.token else ()

    def channel(self, api: Any, address: str, *options: tuple[str, object]) -> Any:
        """Open a channel with these options added. `api` is `grpc` or `grpc.aio`."""
        files = (self.ca, self.key, self.cert)
        chosen = list(dict([*CHANNEL_OPTIONS, *options]).items())
        if not any(files):
            return api.insecure_channel(address, chosen)
        contents = (read_secret(Path(file)) if file else None for file in files)
        return api.secure_channel(address, grpc.ssl_channel_credentials(*contents), chosen)
