"""Commands for a running server: `policies`, `alerts`, `reload` and `experiment`."""

import functools
import inspect
import json
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from fawac import DEFAULT_ADDRESS
from fawac.display.wording import number, printable
from fawac.names import listed
from fawac_cli import options
from fawac_cli.help import App
from fawac_cli.options import AsJson, print_table, weights

if TYPE_CHECKING:
    from fawac_client import Security
    from fawac_client.admin import AdminClient

experiment = App(no_args_is_help=True, help="Run an A/B test on a running server.")
Name = Annotated[
    str, Option(metavar="NAME", help="The experiment; by default the server's current one.")
]
Split = Annotated[
    list[str], Option(metavar="NAME=WEIGHT", help="An arm: a policy and its share of the traffic.")
]
Unit = Annotated[str, Option(metavar="UNIT", help="What is randomized: robot or episode.")]
Robots = Annotated[
    int,
    Option(
        min=0,
        max=10**9,
        metavar="N",
        help="The size of the fleet, for the forecast; 0 if it is unknown.",
    ),
]
RewardRange = Annotated[
    tuple[float, float] | None,
    Option(
        metavar="LOW HIGH",
        help="An episode's lowest and highest reward; by default, from the bundles' training data.",
    ),
]
LargestCost = Annotated[
    float | None,
    Option(
        metavar="COST",
        help="The most an episode can cost; by default, the data's largest cost at every step.",
    ),
]
Margin = Annotated[
    float | None,
    Option(metavar="REWARD", help="Mean rewards this close are a tie; by default 1% of the range."),
]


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

    def admin(self) -> "AdminClient":
        """Return an operator's client of the server, to be used in a `with` block."""
        from fawac_client.admin import AdminClient

        return AdminClient(self.server, self.security)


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


@remote_command
def policies(remote: ServerFlags) -> None:
    """List the policies that a server has loaded."""
    from fawac_client import Client

    with Client(remote.server, security=remote.security) as client:
        loaded = client.policies()
        rows = [
            [
                f"{each.name} (default)" if each.is_default else each.name,
                each.version,
                each.task or each.env,
                f"{each.observation_dim} -> {each.action_dim}",
                number(each.kappa),
                number(each.cost_limit),
            ]
            for each in loaded
        ]
    print_table(["policy", "version", "task", "dimensions", "kappa", "cost limit"], rows)

    for each in loaded:
        for verb, names in (("takes", each.observation_names), ("gives", each.action_names)):
            if names:
                print(f"{printable(each.name)} {verb} {listed(names, len(names))}.")


@remote_command
def alerts(
    remote: ServerFlags,
    follow: Annotated[
        bool, Option(help="Keep watching after the open alerts; on by default.")
    ] = True,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object a line.")] = False,
) -> None:
    """Print the open alerts, then each one that fires or resolves."""
    with remote.admin() as admin:
        for alert in admin.watch_alerts(only_open=not follow):
            if as_json:
                names = [field.name for field in alert.DESCRIPTOR.fields]
                line = json.dumps({name: getattr(alert, name) for name in names})
            else:
                line = printable(
                    f"{datetime.fromtimestamp(alert.unix_time):%H:%M:%S} "
                    f"{'FIRING  ' if alert.firing else 'resolved'} {alert.kind} "
                    f"{alert.policy} {alert.robot_id!r}: {alert.message}"
                )
            print(line, flush=True)


@remote_command
def reload(
    remote: ServerFlags,
    names: Annotated[
        list[str] | None,
        Argument(metavar="POLICY...", help="The policies to reload; by default all."),
    ] = None,
) -> None:
    """Load new versions of bundles without a restart."""
    with remote.admin() as admin:
        print_table(["policy", "version"], sorted(admin.reload(names or ()).items()))


@experiment.command()
@remote_command
def plan(
    remote: ServerFlags,
    split: Split,
    unit: Unit = "robot",
    robots: Robots = 0,
    reward_range: RewardRange = None,
    largest_cost: LargestCost = None,
    margin: Margin = None,
) -> None:
    """Say about how many episodes a verdict would take. Nothing is started."""
    bounds = {"reward_range": reward_range, "largest_cost": largest_cost, "margin": margin}
    with remote.admin() as admin:
        print(admin.plan(weights(split), unit, robots, **bounds).sentence)


@experiment.command()
@remote_command
def start(
    remote: ServerFlags,
    name: Annotated[str, Argument(metavar="NAME", help="A name that no earlier experiment has.")],
    split: Split,
    unit: Unit = "robot",
    robots: Robots = 0,
    reward_range: RewardRange = None,
    largest_cost: LargestCost = None,
    margin: Margin = None,
) -> None:
    """Start an experiment. The first arm is the control."""
    from grpc import StatusCode

    from fawac_client import CallError

    bounds = {"reward_range": reward_range, "largest_cost": largest_cost, "margin": margin}
    with remote.admin() as admin:
        try:
            forecast = [admin.plan(weights(split), unit, robots, **bounds).sentence]
        except CallError as error:
            # An older server has no forecast, and would pass over the bounds in silence.
            if error.code is not StatusCode.UNIMPLEMENTED or set(bounds.values()) != {None}:
                raise
            forecast = []
        print(admin.start(name, weights(split), unit, **bounds), *forecast, sep="\n")


@experiment.command()
@remote_command
def ramp(remote: ServerFlags, split: Split, name: Name = "") -> None:
    """Change the arms' weights."""
    with remote.admin() as admin:
        print(admin.ramp(weights(split), name))


@experiment.command()
@remote_command
def promote(
    remote: ServerFlags,
    policy: Annotated[str, Argument(metavar="POLICY", help="The arm that gets the traffic.")],
    name: Name = "",
    auto_rollback: Annotated[
        bool, Option("--auto-rollback", help="Go back to the control if it goes over its limit.")
    ] = False,
) -> None:
    """End the experiment, and give one arm all routed traffic. Its cost is still watched."""
    with remote.admin() as admin:
        print(admin.promote(policy, name, auto_rollback))


@experiment.command()
@remote_command
def rollback(remote: ServerFlags, name: Name = "") -> None:
    """End the experiment or undo its promotion: the control gets all routed traffic."""
    with remote.admin() as admin:
        print(admin.roll_back(name))


@experiment.command()
@remote_command
def report(
    remote: ServerFlags,
    name: Name = "",
    html: Annotated[
        Path | None, Option(metavar="FILE", help="Write a page with the intervals over time.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Say which policy is better, whether it is safe, and whether the test may stop."""
    with remote.admin() as admin:
        show_report(admin.report_json(name), html, as_json)


def show_report(report_json: str, html: Path | None, as_json: bool = False) -> None:
    """Print an experiment's verdict and tables.

    Args:
        report_json: The report, as `AdminClient.report_json` returns it.
        html: A file for the page with the intervals over time, or None for no page.
        as_json: Whether to print the report as JSON instead.
    """
    from fawac.files import write_atomically
    from fawac_serving.experiments.present import html_of, remarks_on, tables_of
    from fawac_serving.experiments.verdict import Report

    parsed = Report.model_validate_json(report_json)
    if as_json:
        print(parsed.model_dump_json(indent=2))
    else:
        print(parsed.sentence, *remarks_on(parsed), parsed.experiment.summary(), sep="\n")
        for header, *rows in tables_of(parsed):
            print()
            print_table(header, rows)

    if html:
        write_atomically(html, html_of(parsed))
