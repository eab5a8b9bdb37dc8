"""Progress on standard error: a bar on a terminal, plain lines in a log."""

import sys
import time
from collections.abc import Iterator, Sequence
from typing import TypeVar

from rich.console import Console
from rich.progress import track as bar

T = TypeVar("T")
SECONDS_BETWEEN_LINES = 10.0


def track(items: Sequence[T], label: str, show: bool = True) -> Iterator[T]:
    """Yield the items, and show under `label` how many are done, unless `show` is False."""
    if not show:
        yield from items
    elif sys.stderr.isatty():
        yield from bar(items, f"{label:<28}", console=Console(stderr=True))
    else:
        started = printed = time.monotonic()
        for done, item in enumerate(items):
            if time.monotonic() - printed > SECONDS_BETWEEN_LINES:
                printed = time.monotonic()
                print(f"{label}: {done / len(items):.0%}", file=sys.stderr, flush=True)
            yield item
        print(f"{label}: done in {time.monotonic() - started:.0f} s", file=sys.stderr, flush=True)


class StepCounter:
    """Shows under `label` how many steps are done, for work whose length is not known."""

    def __init__(self, label: str) -> None:
        self._label = label
        self._steps = 0
        self._printed = time.monotonic()

    def add(self, steps: int) -> None:
        """Count more steps, and print the total if that has not been done for a while."""
        self._steps += steps
        if time.monotonic() - self._printed > SECONDS_BETWEEN_LINES:
            self._printed = time.monotonic()
            print(f"{self._label}: {self._steps:,} steps", file=sys.stderr, flush=True)
