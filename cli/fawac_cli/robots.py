"""The `fawac robots` commands: list the robots of every replica, or retire one."""

import json
from collections import defaultdict
from typing import Annotated

import typer
from typer import Argument, Option

from fawac.display.times import format_time
from fawac.display.wording import printable
from fawac_cli.help import App
from fawac_cli.options import AsJson, By, Note, print_json, print_table
from fawac_cli.server_flags import ServerFlags, inherited, remote_command

app = App(help="List the robots, those that need attention first, or retire one.")


@app.callback(invoke_without_command=True)
@remote_command
def listing(
    remote: ServerFlags,
    context: typer.Context,
    search: Annotated[
        str, Option(metavar="PART", help="List only those whose id or policy holds this.")
    ] = "",
    limit: Annotated[
        int, Option(min=1, max=1000, metavar="N", help="How many to list, up to 1,000.")
    ] = 50,
    as_json: AsJson = False,
) -> None:
    """List the robots, unless a subcommand follows; it is then handed the server's flags."""
    if context.invoked_subcommand:
        context.obj = remote
        return

    with remote.admin() as admin:
        robots = list(map(json.loads, admin.robots(search, limit)))
        firing = defaultdict(list)
        for incident in map(json.loads, admin.incidents(only_open=True)):
            firing[incident["robot_id"]].append(incident["kind"])
    if as_json:
        print_json(robots)
    elif not robots:
        print("No robots.")
    else:
        rows = [
            [
                x["robot_id"],
                {"idle": "between episodes"}.get(x["state"], x["state"]),
                ", ".join(firing[x["robot_id"]]),
                format_time(x["last_contact"]),
                x["policy"] or "",
                x["version"] or "",
            ]
            for x in robots
        ]
        print_table(["robot", "state", "open incidents", "last contact", "policy", "version"], rows)


@app.command()
@remote_command
def retire(
    remote: ServerFlags,
    context: typer.Context,
    robot: Annotated[str, Argument(metavar="ID", help="A robot that has stopped.")],
    note: Note = "",
    by: By = "",
) -> None:
    """Take a robot off the list, until it calls again. Its incidents and episodes stay."""
    with inherited(remote, context).admin(by) as admin:
        admin.retire(robot, note)
    print(f"Retired {printable(robot)}.")
