"""`fawac policies`, `fawac alerts` and `fawac reload`, which call a running server."""

import json
from datetime import datetime
from typing import Annotated

from typer import Argument, Option

from fawac.display.wording import number, printable
from fawac.names import listed
from fawac_cli.options import print_table
from fawac_cli.server_flags import ServerFlags, remote_command


@remote_command
def policies(remote: ServerFlags) -> None:
    """List the policies that a server has loaded."""
    from fawac.bundle.description import limits_of
    from fawac_client import Client

    with Client(remote.server, security=remote.security) as client:
        loaded = client.policies()
        rows = [
            [
                f"{each.name} (default)" if each.is_default else each.name,
                each.version,
                each.task or each.env,
                f"{each.observation_dim} -> {each.action_dim}",
                ", ".join(f"{cost.name} {number(cost.kappa)}".strip() for cost in each.costs)
                or number(each.kappa),
                ", ".join(map(str, limits_of(each))),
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
