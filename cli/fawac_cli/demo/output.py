"""The demo's headings, paragraphs and progress line."""

import contextlib
import sys
import textwrap
import threading
import time
from collections.abc import Callable, Iterator

import typer
from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from fawac.display.progress import SECONDS_BETWEEN_LINES

WIDTH = 80  # Characters.


def heading(text: str) -> None:
    """Print a stage's title."""
    typer.secho(f"\n{text}", bold=True)


def say(text: str, indent: str = "") -> None:
    """Print a paragraph. Lines break only at spaces, so that a path or a name stays whole."""
    lines = textwrap.wrap(text, WIDTH - len(indent), break_long_words=False, break_on_hyphens=False)
    print(textwrap.indent("\n".join(lines), indent), flush=True)


@contextlib.contextmanager
def progress(label: str) -> Iterator[Callable[[str], None]]:
    """Show on standard error that work goes on, and for how long it has.

    A terminal gets one line that vanishes at the end. A log gets a line every 10 seconds.

    Args:
        label: What is being done.

    Yields:
        A function that replaces the label.
    """
    if sys.stderr.isatty():
        columns = (SpinnerColumn(), TextColumn("{task.description}"), TimeElapsedColumn())
        console = Console(stderr=True)
        with Progress(*columns, console=console, transient=True, redirect_stdout=False) as line:
            task = line.add_task(label, total=None)
            yield lambda text: line.update(task, description=text)
        return

    started = time.monotonic()
    finished = threading.Event()

    def relabel(text: str) -> None:
        nonlocal label
        label = text

    def print_lines() -> None:
        while not finished.wait(SECONDS_BETWEEN_LINES):
            print(f"  {label}: {time.monotonic() - started:.0f} s", file=sys.stderr, flush=True)

    threading.Thread(target=print_lines, daemon=True).start()
    try:
        yield relabel
    finally:
        finished.set()
