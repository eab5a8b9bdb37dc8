"""The `fawac ros` command: run a policy as a ROS 2 node."""

import socket
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from fawac import DEFAULT_ADDRESS
from fawac.errors import ConfigError
from fawac_cli import options
from fawac_cli.options import Server

PASSES_ROS_ARGUMENTS = {"allow_extra_args": True, "ignore_unknown_options": True}


def ros(
    context: typer.Context,
    map_file: Annotated[
        Path, Option("--map", metavar="FILE", help="The map that the policy was trained with.")
    ],
    server: Server = DEFAULT_ADDRESS,
    robot_id: Annotated[
        str, Option(metavar="ID", help="This robot's id; by default the host's name.")
    ] = "",
    policy: Annotated[
        str, Option(metavar="NAME", help="The policy to run. By default the server chooses.")
    ] = "",
    rate: Annotated[
        float | None,
        Option(
            min=0.001,
            max=1000,
            metavar="HZ",
            help="Steps a second; by default, as in the bags that it was trained on.",
        ),
    ] = None,
    fallback: Annotated[
        list[str] | None,
        Option(
            metavar="[NAME=]CHOICE",
            help="What to command when the policy cannot act: a number, hold, hold:SIGNAL or "
            "nothing. With no NAME it is for the rest of the action. Only a known velocity "
            "or effort has a default, which is 0.",
        ),
    ] = None,
    constant: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=VALUE",
            help="The value of a command's field that the action does not set.",
        ),
    ] = None,
    fall_back_on: Annotated[
        list[str] | None,
        Option(
            metavar="ALERT",
            help="A kind of alert on which the fallback takes over for the episode.",
        ),
    ] = None,
    on_robot: Annotated[bool, Option("--on-robot", help="Run the policy in this node.")] = False,
    token_file: options.TokenFile = None,
    tls_ca: options.TlsCa = None,
    tls_cert: options.TlsCert = None,
    tls_key: options.TlsKey = None,
) -> None:
    """Run a policy, or a monitor, as a ROS 2 node. ROS's own arguments follow --ros-args."""
    if context.args[:1] not in ([], ["--ros-args"]):
        raise ConfigError(f"Unknown argument {context.args[0]!r}. See `fawac ros --help`.")
    if find_spec("rclpy") is None:
        raise ConfigError(
            "Python cannot find rclpy. Source your ROS 2 distribution's setup.bash, and install "
            "fawac for the Python that it uses."
        )

    from fawac.data.mapping.file import read_map
    from fawac_client.ros.node import run_node
    from fawac_client.ros.publishing.fallback_plan import parse_fallback

    client_options = {
        "robot_id": robot_id or socket.gethostname(),
        "policy": policy,
        "on_robot": on_robot,
        "fall_back_on": fall_back_on or (),
        "security": options.security(token_file, tls_ca, tls_cert, tls_key),
    }
    fallback_choices = parse_fallback(fallback or [])
    constants = _parse_constants(constant or [])
    run_node(
        read_map(map_file), server, client_options, rate, fallback_choices, context.args, constants
    )


def _parse_constants(pairs: list[str]) -> dict[str, str]:
    constants = {}
    for pair in pairs:
        name, equals, text = (part.strip() for part in pair.partition("="))
        if not (name and equals) or name in constants:
            raise ConfigError(
                f"Bad --constant {pair!r}. Give each name once, as /cmd_vel.header.frame_id=base."
            )
        constants[name] = text
    return constants
