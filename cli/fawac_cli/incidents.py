"""The `fawac incidents` commands: list the alerts that a server has kept, or show one."""

import json
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from fawac.display.wording import printable
from fawac.errors import NotFoundError
from fawac.files import write_atomically
from fawac_cli.help import App
from fawac_cli.options import AsJson, print_json, print_table
from fawac_cli.server_flags import ServerFlags, remote_command

app = App(help="List the alerts that were kept, or show what happened in one.")


@app.callback(invoke_without_command=True)
@remote_command
def listing(
    remote: ServerFlags,
    context: typer.Context,
    robot: Annotated[str, Option(metavar="ID", help="List only this robot's incidents.")] = "",
    only_open: Annotated[
        bool, Option("--open", help="List only those that are still firing.")
    ] = False,
    limit: Annotated[
        int,
        Option(min=1, max=1000, metavar="N", help="How many of the newest to list, up to 1,000."),
    ] = 50,
    as_json: AsJson = False,
) -> None:
    """List the incidents, unless a subcommand follows; it is then handed the server's flags."""
    if context.invoked_subcommand:
        context.obj = remote
        return

    from fawac_serving.store.incident import Incident
    from fawac_serving.watch.timeline import format_duration, format_time

    with remote.admin() as admin:
        listed = admin.incidents(robot, only_open, limit)
    incidents = [Incident.model_validate_json(each) for each in listed]

    if as_json:
        print_json([each.model_dump(exclude={"scene", "box"}) for each in incidents])
    elif not incidents:
        print("No incidents.")
    else:
        rows = [
            [
                each.id,
                format_time(each.fired_at),
                each.kind,
                each.robot_id,
                each.policy,
                format_duration(each),
            ]
            for each in incidents
        ]
        print_table(["incident", "fired", "kind", "robot", "policy", "resolved"], rows)


@app.command()
@remote_command
def show(
    remote: ServerFlags,
    context: typer.Context,
    incident_id: Annotated[
        str, Argument(metavar="ID", help="The incident, as `fawac incidents` lists it.")
    ],
    html: Annotated[
        Path | None, Option(metavar="FILE", help="Write a page with its time line.")
    ] = None,
    csv: Annotated[Path | None, Option(metavar="FILE", help="Write its steps as a log.")] = None,
    as_json: Annotated[
        bool, Option("--json", help="Print it all as JSON, with its steps.")
    ] = False,
) -> None:
    """Show what happened before and after one alert."""
    from fawac_serving.store.incident import Incident
    from fawac_serving.watch import timeline

    # The server's flags may stand before `show` or after it.
    if remote == ServerFlags():
        remote = context.obj
    with remote.admin() as admin:
        incident = Incident.model_validate_json(admin.incident(incident_id))
    columns = incident.columns()

    if as_json:
        print(json.dumps(timeline.json_of(incident)))
    else:
        fired = timeline.format_time(incident.fired_at)
        robot = f"{incident.robot_id!r} on " if incident.robot_id else ""
        print(printable(f"{fired}, {incident.kind}, {robot}{incident.policy}: {incident.message}"))
        ended = f"Resolved {timeline.format_duration(incident)}. {incident.resolution}"
        print("Still open." if incident.resolved_at is None else ended)
        print(f"{len(columns[0][1]) if columns else 'No'} steps were kept.")

    if html:
        write_atomically(html, timeline.html_of(incident))
    if csv and not columns:
        raise NotFoundError(f"Incident {incident.id} has no steps, so {csv} was not written.")
    if csv:
        write_atomically(csv, timeline.csv_of(incident))
