"""Reads logs a block of rows at a time, for work whose memory must not grow with the log."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fawac.arrays import Flags, Floats, Indices
from fawac.data.collector import Collector
from fawac.data.cutting.ends import Ending, LogEpisodes, cut_episodes
from fawac.data.mapping.file import Map
from fawac.data.mapping.step_builder import steps_of
from fawac.data.mapping.steps import Steps
from fawac.data.mapping.streams import STALE_PERIODS, period
from fawac.data.signals import Log, Times
from fawac.data.sources import Notes, Source, sources_of
from fawac.errors import DataError
from fawac.names import Names

MISSING_STEPS_NOTE = "They were left out"  # Part of a note that is untrue here, where they stay.


class Stretch(NamedTuple):
    """N consecutive steps of one episode.

    Attributes:
        source: The log, as messages name it.
        key: Tells apart the episodes of that log that run side by side.
        continues: Whether it goes on from the last stretch with this source and key.
        names: The names of the observation's and the action's values.
        observations: Shape [N, observation_dim].
        actions: Shape [N, action_dim].
        costs: Each cost by its name, shape [N]. It is empty if the log has none.
        rows: Each step's row in the log, from 0. Where signals have their own rates, its number.
        missing: Whether each step lacks a value, which is then NaN.
        time: The clock in nanoseconds, if the log has one.
    """

    source: str
    key: tuple[object, ...]
    continues: bool
    names: Names
    observations: Floats
    actions: Floats
    costs: dict[str, Floats]
    rows: Indices
    missing: Flags
    time: Times | None


class _OpenEnd(NamedTuple):
    """The clocks at an episode's last step so far, where nothing has said that it ends."""

    time: int | None
    step: float | None


def stream_logs(
    sources: Sequence[str | Path], user_map: Map, take: Callable[[Stretch], None]
) -> list[str]:
    """Hand every step of some logs to `take`, in stretches. No episode spans two logs.

    CSV, Parquet and flat HDF5 files are read in blocks. Other logs are read whole, as are those
    with a map that uses `previous`, with signals at different rates, or with the newest row first.

    Returns:
        Notes on what was repaired or left out.

    Raises:
        DataError: A log is missing, damaged or ambiguous.
        ConfigError: The map is not valid.
    """
    notes: Notes = []
    found = [source for name in sources for source in sources_of(str(name), notes)]
    collector = _StreamingCollector(user_map, found, notes, take)
    for source in found:
        collector.add(source)
    collector.add_partial_logs()
    if not collector.has_steps:
        raise collector.no_episodes_error()
    return [note for note in collector.merged_notes() if MISSING_STEPS_NOTE not in note]


class _StreamingCollector(Collector):
    """Hands on each log's steps as it reads them, and keeps none."""

    def __init__(
        self, user_map: Map, sources: list[Source], notes: Notes, take: Callable[[Stretch], None]
    ) -> None:
        super().__init__(user_map, sources, notes)
        self.has_steps = False
        self._take = take
        self._first_row = 0
        self._open_ends: dict[tuple[object, ...], _OpenEnd] = {}

    def _cut_and_store(self, log: Log, user_map: Map) -> None:
        self._first_row = 0
        self._open_ends = {}
        if log.blocks is None or not _blocks_stand_alone(next(iter(log.blocks())), user_map):
            super()._cut_and_store(log, user_map)
            return

        def describe_row(row: int) -> str:
            return log.describe_row(self._first_row + row)

        for block in log.blocks():
            block = replace(block, source=log.source, describe_row=describe_row, notes=[])
            super()._cut_and_store(block, user_map)

    def _store(self, steps: Steps) -> None:
        count = len(steps)
        episodes = cut_episodes(steps, keep_missing=True)
        rows = np.arange(len(steps)) if steps.original_rows is None else steps.original_rows
        missing = np.zeros(len(steps), bool) if steps.missing is None else steps.missing
        if missing.all() and not self._first_row:
            raise DataError(f"{episodes.source} has no step at which every signal has a value.")
        costs = dict(zip(episodes.cost_names, episodes.costs.T, strict=True))
        if "cost" in steps.roles.absent:
            costs = {}

        earlier_ends = self._open_ends
        self._open_ends = {}
        starts = [0, *episodes.stops[:-1]]
        each = zip(starts, episodes.stops, episodes.keys, episodes.endings, strict=True)
        for start, stop, key, ending in each:
            continues = _goes_on(earlier_ends.pop(key, None), episodes, start)
            self._open_ends.pop(key, None)
            if ending == Ending.OPEN and not steps.is_aligned:
                self._open_ends[key] = _clocks_at(episodes, stop - 1)

            # Signals with their own rates make steps once each has had its first reading.
            if steps.is_aligned and not missing[start:stop].all():
                start += int(missing[start:stop].argmin())
            span = slice(start, stop)
            stretch = Stretch(
                episodes.source,
                key,
                continues and not (steps.first is not None and steps.first[start]),
                episodes.names,
                episodes.observations[span],
                episodes.actions[span],
                {name: column[span] for name, column in costs.items()},
                self._first_row + rows[span].astype(np.int64),
                missing[span],
                None if episodes.time is None else episodes.time[span],
            )
            self._take(stretch)
        self._first_row += count
        self.has_steps = True


def _blocks_stand_alone(first_block: Log, user_map: Map) -> bool:
    """Return whether a block gives the same steps by itself as it does within its log."""
    steps = next(steps_of(replace(first_block, notes=[]), user_map, {}))
    clock = steps.time if steps.step is None else steps.step
    is_newest_first = clock is not None and np.mean(np.diff(clock) < 0) > 0.5
    return not (steps.is_aligned or steps.read_again or is_newest_first)


def _clocks_at(episodes: LogEpisodes, row: int) -> _OpenEnd:
    return _OpenEnd(
        None if episodes.time is None else int(episodes.time[row]),
        None if episodes.step is None else float(episodes.step[row]),
    )


def _goes_on(end: _OpenEnd | None, episodes: LogEpisodes, row: int) -> bool:
    """Return whether the episode that begins at this row goes on from an open end."""
    if end is None:
        return False
    start = _clocks_at(episodes, row)
    if start.step is not None and end.step is not None:
        return start.step > end.step
    if start.time is not None and end.time is not None and episodes.time is not None:
        return 0 <= start.time - end.time <= STALE_PERIODS * (period(episodes.time) or np.inf)
    return True
