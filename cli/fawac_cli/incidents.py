"""The `fawac incidents` commands: list what a server has kept, show one, or act on one."""

import json
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from fawac.display.wording import percent, printable
from fawac.errors import ConfigError, NotFoundError
from fawac.files import write_atomically
from fawac_cli.help import App
from fawac_cli.options import AsJson, By, Note, print_json, print_table
from fawac_cli.server_flags import ServerFlags, inherited, remote_command

app = App(help="List the incidents, show what happened in one, or act on one.")
IncidentId = Annotated[
    str, Argument(metavar="ID", help="The incident, as `fawac incidents` lists it.")
]


@app.callback(invoke_without_command=True)
@remote_command
def listing(
    remote: ServerFlags,
    context: typer.Context,
    robot: Annotated[str, Option(metavar="ID", help="List only this robot's incidents.")] = "",
    kind: Annotated[str, Option("--kind", metavar="KIND", help="List only this kind's.")] = "",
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
    from fawac_serving.watch.alerts import KINDS
    from fawac_serving.watch.timeline import format_handling, format_state, format_time

    kind = kind.lower()
    if kind not in ("", *KINDS):
        raise ConfigError(f"Unknown kind {kind!r}. The kinds are: {', '.join(KINDS)}.")
    with remote.admin() as admin:
        listed = admin.incidents(robot, only_open, limit, kind)
    # An earlier release's server lists every kind.
    incidents = [x for x in map(Incident.model_validate_json, listed) if kind in ("", x.kind)]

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
                format_state(each),
                str(each.count),
                format_handling(each),
            ]
            for each in incidents
        ]
        print_table(
            ["incident", "fired", "kind", "robot", "policy", "state", "count", "handled"], rows
        )


@app.command()
@remote_command
def show(
    remote: ServerFlags,
    context: typer.Context,
    incident_id: IncidentId,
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

    with inherited(remote, context).admin() as admin:
        incident = Incident.model_validate_json(admin.incident(incident_id))
    columns = incident.columns()

    if as_json:
        print(json.dumps(timeline.json_of(incident)))
    else:
        fired = timeline.format_time(incident.fired_at)
        robot = f"{incident.robot_id!r} on " if incident.robot_id else ""
        print(printable(f"{fired}, {incident.kind}, {robot}{incident.policy}: {incident.message}"))
        if incident.count > 1:
            last = timeline.format_time(incident.last_fired_at)
            print(
                f"It fired {incident.count:,} times, last at {last}. Those figures are the worst."
            )
        ended = f"It is over: {timeline.format_state(incident)}. {incident.resolution}"
        print("Still open." if incident.resolved_at is None else ended)
        if handling := timeline.format_handling(incident):
            print(printable(f"Handled: {handling}. {incident.note}".strip()))
        print(f"{len(columns[0][1]) if columns else 'No'} steps were kept.")

    if html:
        write_atomically(html, timeline.html_of(incident))
    if csv and not columns:
        raise NotFoundError(f"Incident {incident.id} has no steps, so {csv} was not written.")
    if csv:
        write_atomically(csv, timeline.csv_of(incident))


@app.command()
@remote_command
def ack(
    remote: ServerFlags,
    context: typer.Context,
    incident_id: IncidentId,
    note: Note = "",
    undo: Annotated[bool, Option("--undo", help="Take it back, so that it pages again.")] = False,
    by: By = "",
) -> None:
    """Say that you are dealing with an incident. It and its repeats then page nobody."""
    with inherited(remote, context).admin(by) as admin:
        admin.acknowledge(incident_id, note, undo)
    print(f"{incident_id} is no longer acknowledged." if undo else f"Acknowledged {incident_id}.")


@app.command("false-alarm")
@remote_command
def false_alarm(
    remote: ServerFlags,
    context: typer.Context,
    incident_id: IncidentId,
    note: Note = "",
    undo: Annotated[bool, Option("--undo", help="Take the mark off.")] = False,
    by: By = "",
) -> None:
    """Mark an incident as a false alarm. That also stops its pages."""
    with inherited(remote, context).admin(by) as admin:
        admin.mark_false_alarm(incident_id, note, undo)
    print(f"{incident_id} is {'no longer ' * undo}marked as a false alarm.")


@app.command()
@remote_command
def kinds(remote: ServerFlags, context: typer.Context, as_json: AsJson = False) -> None:
    """Count each kind's incidents, and the share of them that are marked as false alarms."""
    with inherited(remote, context).admin() as admin:
        counts = admin.false_alarms()
    if as_json:
        print_json(
            {kind: {"incidents": n, "false_alarms": false} for kind, (false, n) in counts.items()}
        )
    elif not counts:
        print("No incidents.")
    else:
        rows = [
            [kind, str(n), str(false), percent(false / n)] for kind, (false, n) in counts.items()
        ]
        print_table(["kind", "incidents", "false alarms", "share"], rows)
