"""The `fawac demo` command: train on the shipped sample, then check, disturb and A/B test."""

import signal
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from fawac_cli.check import UNSAFE
from fawac_cli.options import Seed


def demo(
    out: Annotated[Path, Option(metavar="DIR", help="Where bundles and reports go.")] = Path(
        "runs/demo"
    ),
    seed: Seed = 0,
    live: Annotated[
        bool,
        Option(
            "--live", help="Train nothing, and keep a simulated fleet running to show the console."
        ),
    ] = False,
) -> None:
    """Train two policies on a sample log, check them, raise an alert, and A/B test them."""
    import bullet_safety_gym  # noqa: F401  So that its absence shows before the training.

    # A `kill` or a closed terminal then stops the server and the robots, as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        signal.signal(signal.SIGHUP, signal.default_int_handler)

    if live:
        from fawac_cli.demo.live import run_fleet

        run_fleet(seed)
        return

    from fawac_cli.demo.stages import run_stages

    if not run_stages(out, seed):
        raise typer.Exit(UNSAFE)
