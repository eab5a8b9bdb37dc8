"""What the server can be told, and the limits that it keeps."""

import ipaddress
from pathlib import Path
from socket import AF_INET, AF_INET6, AddressFamily

from pydantic import Field, HttpUrl, PositiveFloat, PositiveInt, field_validator, model_validator
from typing_extensions import Self

from fawac import MAX_MESSAGE_BYTES as MAX_MESSAGE_BYTES
from fawac.monitor.routing import MAX_ID_LENGTH as MAX_ID_LENGTH
from fawac.monitor.settings import DEFAULT_ALERT_RATE
from fawac.settings import Settings
from fawac_serving.plan import Plan

MAX_BATCH_ROWS = 4096
DEFAULT_DATABASE = Path("fawac.db")


class ServeConfig(Settings):
    """The settings of `fawac serve`. Its `--help` and docs/serving.md explain each."""

    bundles: tuple[Path, ...] = ()
    bundle_folders: tuple[Path, ...] = ()
    host: str = Field("127.0.0.1", min_length=1)
    port: int = Field(50051, ge=0, le=65535)
    metrics_port: int = Field(9464, ge=0, le=65535)
    socket: Path | None = None

    share_bundles: bool = True
    compile: bool = False
    shield: bool = False
    allow_harmful_shield: bool = False
    alert_rate: float = Field(DEFAULT_ALERT_RATE, gt=0, lt=1)
    silent_seconds: PositiveFloat = 5.0
    abandon_seconds: PositiveFloat = 120.0
    repeat_seconds: float = Field(600.0, ge=0, le=86_400)
    outdated_seconds: PositiveFloat = 10.0
    webhook: HttpUrl | None = Field(None, repr=False)
    alertmanager: tuple[HttpUrl, ...] = Field((), repr=False)
    notify: tuple[str, ...] = Field((), repr=False)
    public_url: HttpUrl | None = None

    incident_days: PositiveFloat = 30.0
    incident_megabytes: PositiveFloat = 256.0

    experiment: Plan | None = None
    shadow: str | None = None
    database: str | None = Field(None, repr=False)

    record: Path | None = None
    record_megabytes: PositiveFloat = 1024.0
    record_seconds: PositiveFloat = 10.0

    tls_cert: Path | None = None
    tls_key: Path | None = None
    tls_client_ca: Path | None = None
    robot_token_file: Path | None = None
    admin_token_file: Path | None = None
    viewer_token_file: Path | None = None
    allow_unauthenticated: bool = False

    max_robots: PositiveInt = 10_000
    max_streams: PositiveInt = 2_000
    max_calls: PositiveInt = 512

    @field_validator("alertmanager", "notify", mode="before")
    @classmethod
    def _one_or_several(cls, value: object) -> object:
        return [value] if isinstance(value, str) else value

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if bool(self.tls_cert) != bool(self.tls_key) or (self.tls_client_ca and not self.tls_cert):
            raise ValueError("give tls_cert and tls_key together; tls_client_ca needs both")
        if self.abandon_seconds <= self.silent_seconds:
            raise ValueError("abandon_seconds must be longer than silent_seconds")
        if self.experiment and self.shadow in self.experiment.arms:
            raise ValueError(
                f"{self.shadow} cannot be both an arm and the shadow, which never acts"
            )
        return self

    @property
    def is_loopback(self) -> bool:
        """Whether only this machine can reach the host."""
        try:
            return ipaddress.ip_address(self.bare_host).is_loopback
        except ValueError:
            return self.host.lower() == "localhost"

    @property
    def bare_host(self) -> str:
        """The host, without an IPv6 address's brackets."""
        return self.host.strip("[]")

    @property
    def family(self) -> AddressFamily:
        """The host's address family."""
        return AF_INET6 if ":" in self.host else AF_INET

    def address(self, port: int) -> str:
        """Return HOST:PORT."""
        return f"[{self.bare_host}]:{port}" if self.family == AF_INET6 else f"{self.host}:{port}"
