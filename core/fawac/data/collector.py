"""Turns each log into episodes, and notes what was left out or repaired on the way."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fawac.data.cutting.ends import LogEpisodes, cut_episodes
from fawac.data.cutting.joining import join_logs
from fawac.data.cutting.matching import match_columns
from fawac.data.episodes import Episodes
from fawac.data.mapping import convention, reshape
from fawac.data.mapping.clocks import is_calendar
from fawac.data.mapping.file import Map, map_line
from fawac.data.mapping.lookup import Lookup, MissingSignalError
from fawac.data.mapping.step_builder import LabelOrders, steps_of
from fawac.data.signals import (
    SECOND,
    Layout,
    Log,
    Signal,
    ambiguity_error,
    in_memory_log,
    require_size,
)
from fawac.data.sources import Source, file_errors_as_messages, logs_of
from fawac.display.wording import printable
from fawac.errors import DataError
from fawac.names import Names, listed

FOREIGN = "It holds none of the signals, and was left out."


class Collector:
    """Reads logs one at a time, and then joins their episodes into one dataset.

    Args:
        user_map: The user's map.
        sources: All that will be added. With several, one that lacks a signal is not at once an
            error, since another may supply it.

    Attributes:
        log_episodes: The episodes of each log so far.
        left_out: The signals that were not used, as an ordered set.
        tasks: For each file that was used, the task that it names, or "".
        periods: The seconds between steps, for each log whose actions set its steps.
    """

    def __init__(self, user_map: Map, sources: list[Source]) -> None:
        self.user_map = user_map
        self.sources = sources
        self.log_episodes: list[LogEpisodes] = []
        self.left_out: dict[str, None] = {}
        self.tasks: dict[Path, str] = {}
        self._notes: list[tuple[str, str]] = []
        self._label_orders: LabelOrders = {}
        # Files that lack a signal, by folder: together they may have them all.
        self._pools: dict[Path, dict[str, dict[str, Signal]]] = {}
        self._complaints: dict[Path, MissingSignalError] = {}
        self._files_by_start: dict[bytes, tuple[Path, list[LogEpisodes]]] = {}
        self._rows = 0
        self.periods: list[float] = []

    def add(self, source: Source) -> None:
        """Read a file or a dataset's folder. A duplicate of an earlier one is left out.

        Raises:
            DataError: It cannot be read, or does not fit the map.
        """
        path = source.path
        before = len(self.log_episodes)
        with file_errors_as_messages(path):
            for log in self._logs(source):
                try:
                    self._take(log, source)
                except MissingSignalError as error:
                    self._set_aside(log, source, error)

        if self.log_episodes[before:] and self._is_a_copy(path, self.log_episodes[before:]):
            del self.log_episodes[before:]

    def add_log(self, log: Log) -> None:
        """Add a log that is already in memory.

        Raises:
            DataError: It does not fit the map.
        """
        self._take(log, Source(Path(log.source)))

    def _logs(self, source: Source) -> Iterator[Log]:
        for log in logs_of(source, self.user_map.decimal, self._notes):
            yield from reshape.pivot_long_table(log, self.user_map)

    def _take(self, log: Log, source: Source) -> None:
        try:
            self._cut(log, self.user_map)
        except MissingSignalError:
            # What fawac wrote has been through a map already, or was recorded as the robot ran.
            if log.fawac_attributes is None or (
                "policy" not in log.fawac_attributes and len(self.sources) == 1
            ):
                raise
            self._cut(log, Map())
            self._notes.append((log.source, "It lacks the map's signals, and was read as it is."))
        self.tasks[source.path] = source.task or (log.fawac_attributes or {}).get("task", "")

    def _cut(self, log: Log, user_map: Map) -> None:
        for steps in steps_of(log, user_map, self._label_orders):
            if steps.is_aligned and steps.time is not None and len(steps) > 1:
                self.periods.append(float(np.median(np.diff(steps.time))) / SECOND)

            episodes = cut_episodes(steps)
            self.log_episodes.append(episodes)
            self._rows += len(episodes)
            require_size(
                "The logs together", "observations", (self._rows, episodes.observations.shape[1])
            )

            used = set(steps.roles.columns)
            self.left_out |= dict.fromkeys(
                name for name in (*log.own_names, *log.unusable) if name not in used
            )
        self._notes += [(log.source, note) for note in log.notes]

    def _set_aside(self, log: Log, source: Source, error: MissingSignalError) -> None:
        """Keep a log that lacks a signal for joining by time, or skip it, or raise `error`."""
        sheet = re.search(r" \(sheet .(.*).\)$", log.source)
        if not (source.in_folder or sheet or len(self.sources) > 1):
            raise error
        place = source.path if sheet else source.path.parent
        self._complaints.setdefault(place, error)
        if self.user_map.action and (readings := reshape.as_readings(log, self.user_map)):
            name = sheet[1] if sheet else source.path.name.split(".")[0]
            self._pools.setdefault(place, {})[log.source if self.user_map.signal else name] = (
                readings
            )
            self.tasks[source.path] = ""
        elif (source.in_folder or sheet) and self._is_foreign(log):
            self._notes.append((log.source, FOREIGN))
        else:
            raise error

    def _is_foreign(self, log: Log) -> bool:
        """Return whether a log holds no part of the observation or of the action."""
        lookup = Lookup(log)
        for key in ("observation", "action"):
            entries: tuple[str, ...] = getattr(self.user_map, key)
            usual = re.compile(rf"({'|'.join(convention.SPELLINGS[key])})(_.*|\d+)?")
            if any(map(lookup.has, entries)) or (
                not entries
                and any(usual.fullmatch(convention.normalize_name(n)) for n in log.names)
            ):
                return False
        return True

    def _is_a_copy(self, path: Path, log_episodes: list[LogEpisodes]) -> bool:
        """Return whether a file duplicates an earlier one.

        Only its name or its dates can show that: a simulator may well give a run twice.
        """
        first = log_episodes[0]
        start = np.column_stack([first.observations[:8], first.actions[:8]]).astype("f").tobytes()
        other, theirs = self._files_by_start.setdefault(start, (path, log_episodes))
        if theirs is log_episodes or path.name.startswith("served-"):
            return False
        dated = first.time is not None and is_calendar(first.time)
        packed = path.with_suffix("") == other
        copy = (dated or packed) and _are_equal(log_episodes, theirs)
        fate = "is a duplicate of {}, and was left out." if copy else "begins just as {} does."
        self._notes.append((str(path), f"It {fate.format(listed([other.name]))}"))
        return copy

    def _cut_pool(self, place: Path, parts: dict[str, dict[str, Signal]]) -> None:
        """Join by time the files of one folder, or sheets of one workbook, that lacked signals."""
        pool = reshape.merge_files(place, parts, self.user_map)
        if all(
            self._is_foreign(in_memory_log("", part, Layout.READINGS))
            for part in (*parts.values(), pool.read(pool.names))
        ):
            self._notes.append((listed(parts), FOREIGN))
            return
        try:
            self._cut(pool, self.user_map)
        except MissingSignalError:
            alike = len({frozenset(part) for part in parts.values()}) == 1
            if alike:  # Then they are runs, not the topics of one.
                raise self._complaints[place] from None
            raise
        self._notes.append((pool.source, f"Its {len(parts)} files were joined by time."))

    def finish(self) -> tuple[Episodes, Names, list[str]]:
        """Join all that was added. Call it once, since it frees each log's rows.

        Returns:
            The episodes, their signals' names, and notes on what was left out or repaired.

        Raises:
            DataError: There are no episodes, nothing says where they end, or the logs hold
                different signals.
        """
        while self._pools:
            place = next(iter(self._pools))
            self._cut_pool(place, self._pools.pop(place))
        self._files_by_start.clear()

        if not self.log_episodes:
            nothing = DataError(f"{self.sources[0].path} holds no episodes.")
            raise next(iter(self._complaints.values()), nothing)
        if (
            len(self.log_episodes) == 1
            and not self.log_episodes[0].is_marked
            and self.user_map == Map()
        ):
            raise ambiguity_error(
                self.log_episodes[0].source,
                "It does not say where episodes end: it has no 'terminals' and 'timeouts', no "
                "'dones' and no 'episode' number. Its other columns are "
                f"{listed(self.left_out) or 'none'}.",
                map_line("episode", "a column"),
                map_line("terminal", "a column"),
                map_line("episode_steps", 200),
            )

        names = match_columns(self.log_episodes, self._notes)
        return (
            join_logs(self.log_episodes, self.user_map, self._notes),
            names,
            _merge_notes(self._notes),
        )


def _are_equal(ours: list[LogEpisodes], theirs: list[LogEpisodes]) -> bool:
    return len(ours) == len(theirs) and all(
        np.array_equal(getattr(a, name), getattr(b, name))
        for a, b in zip(ours, theirs, strict=True)
        for name in ("observations", "actions", "rewards", "costs", "time")
    )


def _merge_notes(notes: list[tuple[str, str]]) -> list[str]:
    """Return each kind of note once, with a count of the other logs that it is true of."""
    kinds: dict[str, list[tuple[str, str]]] = {}
    for source, note in dict.fromkeys(notes):
        kinds.setdefault(re.sub(r"(?<![\w\['])\d[\d,.:-]*|'.*' does", "", note), []).append(
            (source, note)
        )
    return [
        printable(f"{source}: {note}") + (f" Likewise {len(rest):,} more times." if rest else "")
        for (source, note), *rest in kinds.values()
    ]
