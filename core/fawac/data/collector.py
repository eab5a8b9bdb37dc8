"""Turns each log into episodes, and notes what was left out or repaired on the way."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fawac.data.cutting.ends import LogEpisodes, cut_episodes
from fawac.data.cutting.joining import join_logs
from fawac.data.cutting.matching import match_columns
from fawac.data.episodes import Episodes
from fawac.data.formats.message_files import MessageFiles
from fawac.data.mapping import convention, reshape, streams, tables
from fawac.data.mapping.clocks import is_calendar
from fawac.data.mapping.file import Map, map_line
from fawac.data.mapping.lookup import Lookup, MissingSignalError
from fawac.data.mapping.named_order import LabelOrders, in_earlier_order
from fawac.data.mapping.step_builder import steps_of
from fawac.data.mapping.steps import Steps
from fawac.data.signals import (
    SECOND,
    Layout,
    Log,
    Signal,
    ambiguity_error,
    in_memory_log,
    require_size,
)
from fawac.data.sources import Notes, Source, left_out_if_doubtful, logs_of
from fawac.display.wording import printable
from fawac.errors import DataError
from fawac.names import Names, listed

UNRELATED_NOTE = "It holds none of the signals, and was left out."
COMPARED_STEPS = 8  # Files that agree on this many first steps may be duplicates.
SHEET_SOURCE = re.compile(r" \(sheet .(?P<name>.*).\)$")
# What differs between notes of one kind: numbers outside names, and another file's name.
NOTE_DETAILS = re.compile(r"(?<![\w\['])\d[\d,.:-]*|'.*' does")

REPLACED_COSTS_NOTE = (
    "The map's cost replaces the one that the robots reported. To keep theirs, leave out --map."
)


class Collector:
    """Reads logs one at a time, and then joins their episodes into one dataset.

    Args:
        user_map: The user's map.
        sources: All that will be added. With several, one that lacks a signal is not at once an
            error, since another may supply it.
        notes: Those so far, as from the search for the sources.

    Attributes:
        log_episodes: The episodes of each log so far.
        left_out: The signals that were not used, as an ordered set.
        tasks: For each file that was used, the task that it names, or "".
        periods: The seconds between steps, for each log whose actions set its steps. For a
            monitor, any clock counts.
        absent: The optional roles that any log lacked.
    """

    def __init__(self, user_map: Map, sources: list[Source], notes: Notes | None = None) -> None:
        self.user_map = user_map
        self.sources = sources
        self.log_episodes: list[LogEpisodes] = []
        self.left_out: dict[str, None] = {}
        self.tasks: dict[Path, str] = {}
        self.periods: list[float] = []
        self.absent: set[str] = set()

        self._notes: Notes = notes or []
        self._message_files = MessageFiles(user_map.message_definitions)
        self._label_orders: LabelOrders = {}
        # Logs that lack a signal, by folder or workbook: together they may have them all.
        self._partial_logs: dict[Path, dict[str, dict[str, Signal]]] = {}
        self._first_errors: dict[Path, MissingSignalError] = {}
        self._files_by_start: dict[bytes, tuple[Path, list[LogEpisodes]]] = {}
        self._rows = 0

    def add(self, source: Source) -> None:
        """Read a file or a dataset's folder. A duplicate of an earlier one is left out.

        Raises:
            DataError: It cannot be read, or does not fit the map.
        """
        before = len(self.log_episodes)
        is_a_log = False
        with left_out_if_doubtful(source, self._notes, lambda: is_a_log):
            for log in self._logs(source):
                is_a_log = source.is_doubtful and self._is_a_whole_log(log)
                try:
                    self._add_episodes(log, source)
                except MissingSignalError as error:
                    self._set_aside(log, source, error)

        added = self.log_episodes[before:]
        if added and self._is_duplicate(source, added):
            del self.log_episodes[before:]

    def add_log(self, log: Log) -> None:
        """Add a log that is already in memory.

        Raises:
            DataError: It does not fit the map.
        """
        self._add_episodes(log, Source(Path(log.source)))

    def _logs(self, source: Source) -> Iterator[Log]:
        for log in logs_of(source, self.user_map.decimal, self._notes, self._message_files):
            yield from tables.prepare(log, self.user_map)

    def _add_episodes(self, log: Log, source: Source) -> None:
        """Add a log by the user's map; or as it is, if fawac wrote it and the map does not fit."""
        attributes = log.fawac_attributes or {}
        try:
            self._cut_and_store(log, self.user_map)
            if "policy" in attributes and self.user_map.cost:
                self._notes.append((log.source, REPLACED_COSTS_NOTE))
        except MissingSignalError:
            # What fawac wrote has been through a map already, or was recorded as the robot ran.
            # But a map that is given with one converted file alone must be meant for that file.
            is_recording = "policy" in attributes
            if not log.is_from_fawac or (not is_recording and len(self.sources) == 1):
                raise
            self._cut_and_store(log, type(self.user_map)())
            self._notes.append((log.source, "It lacks the map's signals, and was read as it is."))
        self.tasks[source.path] = source.task or attributes.get("task", "")

    def _cut_and_store(self, log: Log, user_map: Map) -> None:
        """Cut a log into episodes by a map, and keep them with the log's notes."""
        for steps in steps_of(log, user_map, self._label_orders):
            self._store(steps)
            self.absent |= steps.roles.absent
            used = set(steps.roles.columns)
            self.left_out |= dict.fromkeys(
                name for name in (*log.own_names, *log.unusable) if name not in used
            )
        self._notes += [(log.source, note) for note in log.notes]

    def _store(self, steps: Steps) -> None:
        episodes = cut_episodes(steps)
        is_paced = steps.is_aligned or self.user_map.is_for_a_monitor
        if steps.log.step_seconds:
            self.periods.append(steps.log.step_seconds)
        elif is_paced and steps.time is not None and len(steps) > 1:
            self.periods.append(streams.step_period(steps.time) / SECOND)

        self.log_episodes.append(episodes)
        self._rows += len(episodes)
        require_size(
            "The logs together", "observations", (self._rows, episodes.observations.shape[1])
        )

    def _set_aside(self, log: Log, source: Source, error: MissingSignalError) -> None:
        """Keep a log that lacks a signal for joining by time, or skip it, or raise `error`."""
        sheet = SHEET_SOURCE.search(log.source)
        is_among_others = source.in_folder or sheet is not None
        if not is_among_others and len(self.sources) <= 1:
            raise error

        folder = source.path if sheet else source.path.parent
        if not source.is_doubtful or all(each.is_doubtful for each in self.sources):
            self._first_errors.setdefault(folder, error)

        names_its_steps = self.user_map.action or (
            self.user_map.optional_roles and self.user_map.observation
        )
        if self.user_map.signal:  # A long table's tags get no prefix: any unique name will do.
            name = log.source
        elif sheet:
            name = sheet["name"]
        else:
            name = source.path.name.split(".")[0]
        if name in self._partial_logs.get(folder, {}):  # As with imu.csv and imu.raw.csv.
            if source.is_doubtful and folder in self._first_errors:
                self._notes.append((log.source, f"It was left out, for another file of {name!r}."))
                return
            name = source.path.name
        ordered = in_earlier_order(log, self._label_orders, topic=name)
        if names_its_steps and (readings := reshape.as_readings(ordered, self.user_map)):
            self._partial_logs.setdefault(folder, {})[name] = readings
            self.tasks[source.path] = ""
        elif is_among_others and self._is_unrelated(log):
            self._notes.append((log.source, UNRELATED_NOTE))
        else:
            raise error

    def _is_a_whole_log(self, log: Log) -> bool:
        """Return whether a log has observations, actions, and more rows than settings would."""
        if not (self._holds_part_of(log, "observation") and self._holds_part_of(log, "action")):
            return False
        return log.layout is not Layout.ROWS or any(len(x) > 2 for x in log.peek().values())

    def _is_unrelated(self, log: Log) -> bool:
        """Return whether a log holds no part of the observation or of the action."""
        return not (self._holds_part_of(log, "observation") or self._holds_part_of(log, "action"))

    def _holds_part_of(self, log: Log, role: str) -> bool:
        if entries := getattr(self.user_map, role):
            return any(map(Lookup(log).has, entries))

        usual_name = re.compile(rf"({'|'.join(convention.SPELLINGS[role])})(_.*|\d+)?")
        return any(usual_name.fullmatch(convention.normalize_name(name)) for name in log.names)

    def _is_duplicate(self, source: Source, ours: list[LogEpisodes]) -> bool:
        """Return whether a file duplicates an earlier one, and note if it so much as begins alike.

        Only its name or its dates can show that: a simulator may well give a run twice.
        """
        path = source.path
        first = ours[0]
        start = np.column_stack(
            [first.observations[:COMPARED_STEPS], first.actions[:COMPARED_STEPS]]
        )
        fingerprint = start.astype(np.float32).tobytes()
        other_path, theirs = self._files_by_start.setdefault(fingerprint, (path, ours))
        is_recording = path.name.startswith("served-")
        if theirs is ours or is_recording:
            return False

        is_dated = first.time is not None and is_calendar(first.time)
        is_named_as_a_copy = source.is_doubtful or path.with_suffix("") == other_path
        other = listed([other_path.name])
        if (is_dated or is_named_as_a_copy) and _are_equal(ours, theirs):
            self._notes.append((str(path), f"It is a duplicate of {other}, and was left out."))
            return True

        self._notes.append((str(path), f"It begins just as {other} does."))
        return False

    def _join_by_time(self, folder: Path, files: dict[str, dict[str, Signal]]) -> None:
        """Join by time the files of one folder, or sheets of one workbook, that lacked signals."""
        merged = reshape.merge_files(folder, files, self.user_map)
        # The map may name a signal as its own file does, or with the file's name before it.
        separate = [in_memory_log("", signals, Layout.READINGS) for signals in files.values()]
        together = in_memory_log("", merged.read(merged.names), Layout.READINGS)
        if all(map(self._is_unrelated, [*separate, together])):
            self._notes.append((listed(files), UNRELATED_NOTE))
            return

        try:
            self._cut_and_store(merged, self.user_map)
        except MissingSignalError as error:
            if self.log_episodes and folder not in self._first_errors:  # All were doubtful.
                self._notes.append((str(folder), f"Left out {listed(files)}, for lack of signals."))
                return
            have_same_signals = len({frozenset(signals) for signals in files.values()}) == 1
            if have_same_signals:  # Then they are runs, not the topics of one.
                raise self._first_errors.get(folder, error) from None
            raise
        self._notes.append((merged.source, f"Its {len(files)} files were joined by time."))

    def finish(self) -> tuple[Episodes, Names, list[str]]:
        """Join all that was added. Call it once, since it frees each log's rows.

        Returns:
            The episodes, their signals' names, and notes on what was left out or repaired.

        Raises:
            DataError: There are no episodes, nothing says where they end, or the logs hold
                different signals.
        """
        self.add_partial_logs()
        self._files_by_start.clear()

        if not self.log_episodes:
            raise self.no_episodes_error()
        self._require_marked_episodes()

        names = match_columns(self.log_episodes, self._notes)
        episodes = join_logs(self.log_episodes, self.user_map, self._notes)
        return episodes, names, self.merged_notes()

    def add_partial_logs(self) -> None:
        """Add the logs that were set aside, once there are no more that they could be joined to."""
        while self._partial_logs:
            folder = next(iter(self._partial_logs))
            self._join_by_time(folder, self._partial_logs.pop(folder))

    def no_episodes_error(self) -> DataError:
        """Return the error that says why no log gave any steps."""
        why = f" {self.merged_notes()[0]}" if self._notes else ""
        error = next(iter(self._first_errors.values()), None)
        if all(source.is_doubtful for source in self.sources):  # The logs may be the other files.
            return DataError(
                f"{self.sources[0].path.parent} holds no episodes.{why} {error or ''}".strip()
            )
        return error or DataError(f"{self.sources[0].path} holds no episodes.{why}")

    def merged_notes(self) -> list[str]:
        """Return each kind of note so far, once."""
        return merge_notes(self._notes)

    def _require_marked_episodes(self) -> None:
        """Refuse a lone log that comes with no map and marks no ends: it would be one episode."""
        first = self.log_episodes[0]
        if len(self.log_episodes) > 1 or first.is_marked or self.user_map != Map():
            return
        raise ambiguity_error(
            first.source,
            "It does not say where episodes end: it has no 'terminals' and 'timeouts', no "
            "'dones' and no 'episode' number. Its other columns are "
            f"{listed(self.left_out) or 'none'}.",
            map_line("episode", "a column"),
            map_line("terminal", "a column"),
            map_line("episode_steps", 200),
        )


def _are_equal(ours: list[LogEpisodes], theirs: list[LogEpisodes]) -> bool:
    return len(ours) == len(theirs) and all(
        np.array_equal(getattr(a, name), getattr(b, name))
        for a, b in zip(ours, theirs, strict=True)
        for name in ("observations", "actions", "rewards", "costs", "time")
    )


def merge_notes(notes: Notes) -> list[str]:
    """Return each kind of note once, with a count of the other logs that it is true of."""
    by_kind: dict[str, list[tuple[str, str]]] = {}
    for source, note in dict.fromkeys(notes):
        by_kind.setdefault(NOTE_DETAILS.sub("", note), []).append((source, note))

    merged = []
    for (source, note), *others in by_kind.values():
        text = printable(f"{source}: {note}")
        if others:
            files = [Path(each).name for each, _ in others]
            named = f": {printable(listed(files))}" if note.endswith("was left out.") else ""
            text += f" Likewise {len(others):,} more times{named}."
        merged.append(text)
    return merged
