"""The `fawac silences` commands: stop some pages for a time."""

import json
import re
from typing import Annotated

import typer
from typer import Argument, Option

from fawac.display.times import format_time
from fawac.display.wording import printable
from fawac.errors import ConfigError
from fawac_cli.help import App
from fawac_cli.options import AsJson, By, Note, print_json, print_table, warn
from fawac_cli.server_flags import ServerFlags, inherited, remote_command

UNIT_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86_400}

app = App(help="List the silences, or stop a robot's or a kind's pages for a time.")


def _seconds(length: str) -> float:
    parts = re.fullmatch(r"(\d+(?:\.\d+)?) ?([smhd])", length.strip().lower())
    if parts is None:
        raise ConfigError(f"--for {length!r} is no length of time. Write it as 30m, 2h or 7d.")
    return float(parts[1]) * UNIT_SECONDS[parts[2]]


@app.callback(invoke_without_command=True)
@remote_command
def listing(remote: ServerFlags, context: typer.Context, as_json: AsJson = False) -> None:
    """List the silences, unless a subcommand follows; it is then handed the server's flags."""
    if context.invoked_subcommand:
        context.obj = remote
        return

    with remote.admin() as admin:
        silences = list(map(json.loads, admin.silences()))
    if as_json:
        print_json(silences)
    elif not silences:
        print("No silences.")
    else:
        rows = [
            [
                x["id"],
                x["robot_id"] or "(any)",
                x["kind"] or "(any)",
                format_time(x["until"]),
                x["operator"],
                x["note"],
            ]
            for x in silences
        ]
        print_table(["silence", "robot", "kind", "until", "by", "note"], rows)


@app.command()
@remote_command
def add(
    remote: ServerFlags,
    context: typer.Context,
    length: Annotated[
        str, Option("--for", metavar="TIME", help="For how long, such as 30m or 2h; at most 30d.")
    ],
    robot: Annotated[str, Option(metavar="ID", help="The robot whose pages stop.")] = "",
    kind: Annotated[
        str, Option("--kind", metavar="KIND", help="The kind of alert whose pages stop.")
    ] = "",
    note: Note = "",
    by: By = "",
) -> None:
    """Stop the pages of a robot, a kind, or one kind on one robot. The alerts are still kept."""
    seconds = _seconds(length)
    with inherited(remote, context).admin(by) as admin:
        silence = json.loads(admin.silence(seconds, robot, kind, note))
        if robot and robot not in (json.loads(each)["robot_id"] for each in admin.robots(robot)):
            warn(f"No robot {robot!r} is listed. If that is a slip, end this silence.")
    subject = printable(f"{kind or 'every alert'} on {robot or 'every robot'}")
    print(f"Silence {silence['id']}: {subject}, until {format_time(silence['until'])}.")


@app.command()
@remote_command
def end(
    remote: ServerFlags,
    context: typer.Context,
    silence_id: Annotated[
        str, Argument(metavar="ID", help="The silence, as `fawac silences` lists it.")
    ],
    by: By = "",
) -> None:
    """End a silence now. What it covered, and is still firing, then pages."""
    with inherited(remote, context).admin(by) as admin:
        admin.end_silence(silence_id)
    print(f"Ended {silence_id}.")
