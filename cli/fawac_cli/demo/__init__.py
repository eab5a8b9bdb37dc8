"""`fawac demo`: the whole job on the shipped sample."""

import uuid
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from fawac_cli.check import UNSAFE
from fawac_cli.launch import ServerProcess
from fawac_cli.operate import show_report
from fawac_cli.options import print_table
from fawac_cli.train import train

CHECKED_EPISODES = 20
FLEET = 120


def demo(
    out: Annotated[Path, Option(help="Where bundles and reports go.")] = Path("runs/demo"),
) -> None:
    """Train P and M on the sample, serve them, check both in Bullet, and A/B test them."""
    import bullet_safety_gym  # noqa: F401  So that its absence shows before the training.

    from fawac_client.admin import AdminClient
    from fawac_client.check.report import write_report
    from fawac_client.check.result import side_by_side
    from fawac_client.check.run import CheckPlan, run_check

    names = ("fawac-p", "fawac-m")
    typer.secho("1. Training on the BallCircle sample, with no simulator", bold=True)
    train(["sample"], out, preset="quick")

    arguments = (*(out / name for name in names), "--database", out / "fawac.db")
    with ServerProcess(*arguments, log=out / "server.log") as server:
        typer.secho(f"\n2. Checking both in Bullet, through {server.address}", bold=True)
        results = []
        for name in names:
            check = run_check(CheckPlan(server.address, name, episodes=CHECKED_EPISODES))
            write_report(out / f"check-{name}.html", check)
            results += check.results
        header, *rows = side_by_side(results)
        print_table(header, rows)

        typer.secho(f"\n3. P against M on {FLEET} robots; live at {server.url}", bold=True)
        with AdminClient(server.address) as admin:
            admin.start(f"demo-{uuid.uuid4().hex[:6]}", dict.fromkeys(names, 50))
            try:
                run_check(CheckPlan(server.address, episodes=FLEET, robots=FLEET, seed=1))
                print(f"The reports are the .html files in {out}.\n")
                show_report(admin.report_json(), out / "experiment.html")
            finally:
                admin.roll_back()  # So that the next demo can start its own.
    if not all(result.safe for result in results):
        raise typer.Exit(UNSAFE)
