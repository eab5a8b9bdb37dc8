"""The flags that every command which calls a running server shares."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any

import typer

from fawac import DEFAULT_ADDRESS
from fawac_cli import options

if TYPE_CHECKING:
    from fawac_client import Security
    from fawac_client.admin import AdminClient


@dataclass
class ServerFlags:
    """The flags that say which server to call, and with which credentials."""

    server: options.Server = DEFAULT_ADDRESS
    token_file: options.TokenFile = None
    tls_ca: options.TlsCa = None
    tls_cert: options.TlsCert = None
    tls_key: options.TlsKey = None

    @property
    def security(self) -> "Security":
        """The credentials, with the token read from its file or from $FAWAC_TOKEN."""
        return options.security(self.token_file, self.tls_ca, self.tls_cert, self.tls_key)

    def admin(self, operator: str = "") -> "AdminClient":
        """Return a client that makes changes under this name, to be used in a `with` block."""
        from fawac_client.admin import AdminClient

        return AdminClient(self.server, self.security, operator)


def inherited(remote: ServerFlags, context: typer.Context) -> ServerFlags:
    """Return the flags that were typed after a subcommand, and for the rest those before it."""
    sources = {each.name: context.get_parameter_source(each.name) for each in fields(remote)}
    typed = [name for name, source in sources.items() if source and source.name == "COMMANDLINE"]
    before: ServerFlags = context.obj
    return replace(before, **{name: getattr(remote, name) for name in typed})


def remote_command(function: Callable[..., None]) -> Callable[..., None]:
    """Give a command the fields of `ServerFlags` as flags.

    Args:
        function: A command whose first parameter is a `ServerFlags`.

    Returns:
        A command with the other parameters and those flags, which calls `function`.
    """
    shared = inspect.signature(ServerFlags).parameters
    own = list(inspect.signature(function).parameters.values())[1:]

    @functools.wraps(function)
    def command(**given: Any) -> None:
        remote = ServerFlags(**{name: given.pop(name) for name in shared})
        function(remote, **given)

    # Typer reads a command's flags from its signature and annotations.
    parameters = [*own, *shared.values()]
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {each.name: each.annotation for each in parameters}
    return command
