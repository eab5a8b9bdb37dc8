"""Runs the demo's four stages in order, the last three against one server."""

import shlex
import tempfile
from pathlib import Path

from fawac.data.reader import read_dataset
from fawac_cli.demo.ab_test import margin_for, run_ab_test
from fawac_cli.demo.closed_loop import check_policies
from fawac_cli.demo.fault import show_fault
from fawac_cli.demo.output import heading, say
from fawac_cli.demo.training import COST_LIMIT, train_policies
from fawac_cli.launch import ServerProcess, without_own_settings


def run_stages(out: Path, seed: int) -> bool:
    """Train, check, raise an alert and A/B test, and print what each stage finds.

    Args:
        out: The folder for the bundles, the pages and the server's log.
        seed: Seeds the training and the simulated episodes.

    Returns:
        Whether the closed-loop check found both policies within the cost limit.
    """
    dataset = read_dataset(["sample"])

    heading("1. Train two policies from a log")
    bundles = train_policies(dataset, out, seed)
    names = [bundle.name for bundle in bundles]
    folders = [str(bundle.folder) for bundle in bundles]

    env = without_own_settings()
    # A stored experiment binds the next server, so each run has a database of its own.
    with (
        tempfile.TemporaryDirectory(prefix="fawac-demo-") as scratch,
        ServerProcess(
            *folders, f"--database={scratch}/fawac.db", log=out / "server.log", env=env
        ) as server,
    ):
        heading("2. Check them in a simulator")
        is_safe = check_policies(server.address, names, dataset.episodes, out, seed)

        heading("3. Break a sensor, and get an alert")
        show_fault(server.address, bundles[0], out / "incident.html", seed)

        heading(f"4. A/B test {names[0]} against {names[1]}")
        margin = margin_for(dataset.episodes, COST_LIMIT)
        run_ab_test(server.address, names, margin, Path(scratch), out / "experiment.html", seed)

    heading("Next")
    say("Open the pages above in a browser, or serve the two policies yourself:")
    print(f"  fawac serve {shlex.join(folders)}")
    say("To try the console on a simulated fleet:")
    print("  fawac demo --live")
    return is_safe
