"""`fawac experiment`: runs an A/B test on a running server."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from fawac_cli.help import App
from fawac_cli.options import AsJson, By, print_table, weights
from fawac_cli.server_flags import ServerFlags, remote_command

app = App(no_args_is_help=True, help="Run an A/B test on a running server.")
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


@app.command()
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


@app.command()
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
    by: By = "",
) -> None:
    """Start an experiment. The first arm is the control."""
    from grpc import StatusCode

    from fawac_client import CallError

    bounds = {"reward_range": reward_range, "largest_cost": largest_cost, "margin": margin}
    with remote.admin(by) as admin:
        try:
            forecast = [admin.plan(weights(split), unit, robots, **bounds).sentence]
        except CallError as error:
            # An older server has no forecast, and would pass over the bounds in silence.
            if error.code is not StatusCode.UNIMPLEMENTED or set(bounds.values()) != {None}:
                raise
            forecast = []
        print(admin.start(name, weights(split), unit, **bounds), *forecast, sep="\n")


@app.command()
@remote_command
def ramp(remote: ServerFlags, split: Split, name: Name = "", by: By = "") -> None:
    """Change the arms' weights."""
    with remote.admin(by) as admin:
        print(admin.ramp(weights(split), name))


@app.command()
@remote_command
def promote(
    remote: ServerFlags,
    policy: Annotated[str, Argument(metavar="POLICY", help="The arm that gets the traffic.")],
    name: Name = "",
    auto_rollback: Annotated[
        bool, Option("--auto-rollback", help="Go back to the control if it goes over its limit.")
    ] = False,
    by: By = "",
) -> None:
    """End the experiment, and give one arm all routed traffic. Its cost is still watched."""
    with remote.admin(by) as admin:
        print(admin.promote(policy, name, auto_rollback))


@app.command()
@remote_command
def rollback(remote: ServerFlags, name: Name = "", by: By = "") -> None:
    """End the experiment or undo its promotion: the control gets all routed traffic."""
    with remote.admin(by) as admin:
        print(admin.roll_back(name))


@app.command()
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
    from fawac_serving.experiments.statistics.verdict import Report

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
