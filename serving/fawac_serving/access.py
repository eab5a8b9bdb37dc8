"""Who may call what, and the TLS that carries it."""

import hashlib
import hmac
import logging
import ssl
from enum import IntEnum

from fawac.errors import ConfigError
from fawac.tokens import read_tokens
from fawac_serving.config import ServeConfig

log = logging.getLogger(__name__)


class Role(IntEnum):
    """What a caller may do. An admin may do all that the others may."""

    VIEWER = -1  # It only reads. It is under a robot, since it may not act.
    NOBODY = 0
    ROBOT = 1
    ADMIN = 2

    def may(self, needed: "Role") -> bool:
        """Return whether it may do what needs that role."""
        return self in (needed, Role.ADMIN)


def _digest(token: str) -> bytes:
    return hashlib.sha256(token.encode(errors="replace")).digest()  # Hides the length too.


class Access:
    """Gives each caller a role, by its token.

    Attributes:
        is_open: There are no tokens and no client certificates, so everyone is an admin.

    Raises:
        ConfigError: One token has two roles, or an open server would listen beyond loopback.
    """

    def __init__(self, config: ServeConfig) -> None:
        robots = read_tokens(config.robot_token_file, "FAWAC_ROBOT_TOKEN")
        admins = read_tokens(config.admin_token_file, "FAWAC_ADMIN_TOKEN")
        viewers = read_tokens(config.viewer_token_file, "FAWAC_VIEWER_TOKEN")
        by_role = {Role.ROBOT: set(robots), Role.VIEWER: set(viewers), Role.ADMIN: set(admins)}
        self._tokens = [(_digest(token), role) for role, own in by_role.items() for token in own]
        if len(self._tokens) > len({*robots, *viewers, *admins}):
            raise ConfigError("One token is given to two roles. Give each role its own.")
        self.is_open = not (self._tokens or config.tls_client_ca)
        # A client certificate proves a robot, never an admin.
        self._certificate_is_enough = bool(config.tls_client_ca) and not robots

        if not config.is_loopback:
            if self.is_open and not config.allow_unauthenticated:
                raise ConfigError(
                    f"Listening on {config.host} would let anyone drive and administer this "
                    "server. Set tokens or mutual TLS, or pass --allow-unauthenticated."
                )
            if self._tokens and not config.tls_cert:
                log.warning("Tokens cross the network in the clear. Set --tls-cert and --tls-key.")

    def role_of(self, token: str) -> Role:
        """Return the role of a caller who gave this token, which may be empty."""
        if self.is_open:
            return Role.ADMIN
        role = Role.ROBOT if self._certificate_is_enough else Role.NOBODY
        given = _digest(token)
        for known, granted in self._tokens:
            if hmac.compare_digest(given, known):
                role = granted
        return role


def tls_context(config: ServeConfig) -> ssl.SSLContext | None:
    """Return the HTTP port's TLS context, or None if TLS is off.

    Raises:
        ConfigError: The files cannot be loaded. gRPC would only fail to bind, without a cause.
    """
    if not (config.tls_cert and config.tls_key):
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(config.tls_cert, config.tls_key, password=lambda: b"")
        if config.tls_client_ca:
            context.load_verify_locations(config.tls_client_ca)
    except OSError as error:
        raise ConfigError(
            f"Cannot load the TLS files ({error.strerror}). {config.tls_cert} and "
            f"{config.tls_key} must be a PEM certificate and its unencrypted key, and any CA a "
            "PEM certificate."
        ) from None
    return context
