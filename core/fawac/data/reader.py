"""Reads logged data in any supported format into a `Dataset`."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fawac.arrays import Floats
from fawac.data.collector import Collector, merge_notes
from fawac.data.episodes import Episodes
from fawac.data.formats.arrays import LazyArray, arrays_log
from fawac.data.formats.message_files import MessageFiles
from fawac.data.mapping.file import Map, read_map
from fawac.data.mapping.starter import StarterMapBuilder
from fawac.data.predictability import Predictability, predictability
from fawac.data.signals import Layout
from fawac.data.sources import SAMPLE_NAME, Notes, left_out_if_doubtful, logs_of, sources_of
from fawac.display.progress import track
from fawac.errors import DataError
from fawac.names import Names
from fawac.tasks import Task, find_task, get_task, task_of_file

__all__ = [
    "SAMPLE_NAME",
    "Dataset",
    "Map",
    "read_arrays",
    "read_dataset",
    "read_file",
    "starter_map",
]

FILES_WORTH_A_BAR = 50

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Dataset:
    """A log's episodes, with what is known about where they came from.

    Attributes:
        name: The first file's name, and how many more there were.
        episodes: The steps.
        task: The DSRL task, or None for a robot of the user's own.
        files: The files that were used.
        names: The names of the observation's and the action's values, if they have any.
        left_out: The signals that were not used.
        notes: What the reader repaired or cut.
        ending_cost: The part of each terminal step's cost that is charged for ending early. With
            named costs, each has it. None means that nobody has said.
        step_seconds: The usual time between steps, where the log's actions set its steps.
        absent: Which of "action", "reward" and "cost" a log lacked, as a `MonitorMap` allows.
    """

    name: str
    episodes: Episodes
    task: Task | None
    files: tuple[Path, ...] = ()
    names: Names = field(default_factory=Names)
    left_out: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    ending_cost: float | None = None
    step_seconds: float | None = None
    absent: frozenset[str] = frozenset()

    @property
    def episode_steps(self) -> int:
        """The task's length, or with no task the longest episode's."""
        return self.task.episode_steps if self.task else int(self.episodes.lengths.max())

    @property
    def step_costs(self) -> Floats:
        """Each step's cost as it was logged, without the ending cost: shape [steps]."""
        return np.asarray(self.step_cost_columns.sum(axis=1))

    @property
    def step_cost_columns(self) -> Floats:
        """The same, with a column for each of the episodes' `cost_names`: shape [steps, costs]."""
        endings = np.float32(self.ending_cost or 0) * self.episodes.terminals
        return np.asarray(np.maximum(self.episodes.cost_columns - endings[:, None], 0))

    @cached_property
    def predictability(self) -> Predictability | None:
        """What the log shows of hidden state and of exploration; None if it is too small."""
        return predictability(self.episodes)

    def with_ending_cost(self, cost: float | None) -> "Dataset":
        """Return the dataset with this ending cost in place of its own; unchanged for None."""
        if cost is None or cost == self.ending_cost:
            return self
        episodes = self.episodes
        columns = self.step_cost_columns + np.float32(cost) * episodes.terminals[:, None]
        episodes = episodes.with_costs(episodes.cost_names, columns)
        return replace(self, episodes=episodes, ending_cost=cost)


def read_dataset(
    sources: Sequence[str | Path],
    task_name: str | None = None,
    map_file: Path | str | Map | None = None,
) -> Dataset:
    """Read logs, check them, and cut them into episodes. Each repair is logged as a warning.

    Args:
        sources: Files, folders, DSRL names such as "OfflineCarCircle-v0", or "sample".
        task_name: A DSRL task. With None, the one that the files name is taken, if it fits their
            dimensions.
        map_file: A map, or its TOML file, that says which signals are what. What it leaves unsaid
            is found by the usual names.

    Returns:
        All of their episodes, as one dataset.

    Raises:
        DataError: A log is missing, damaged or ambiguous, or does not fit the task.
        ConfigError: The map is not valid.
    """
    task = get_task(task_name) if task_name else None
    notes: Notes = []
    found = [source for name in sources for source in sources_of(str(name), notes)]
    collector = Collector(_map_of(map_file), found, notes)
    for source in track(found, "reading", len(found) >= FILES_WORTH_A_BAR):
        collector.add(source)
    return _dataset(collector, task)


def read_arrays(
    arrays: Mapping[str, ArrayLike],
    task_name: str | None = None,
    map_file: Path | str | Map | None = None,
) -> Dataset:
    """Read arrays in memory, by the same names and with the same checks as a file's.

    Args:
        arrays: Arrays with one row a step, by name; or a DataFrame. They are never changed.
        task_name: A DSRL task, or None.
        map_file: A map, or its TOML file, that says which signals are what.

    Returns:
        Their episodes.

    Raises:
        DataError: The arrays are not usable, or do not fit the task.
        ConfigError: The map is not valid.
    """
    lazy_arrays = {}
    for name in arrays.keys():  # noqa: SIM118  A DataFrame and an .npz archive have keys too.
        try:
            lazy_arrays[str(name)] = LazyArray.of(np.array(arrays[name]))
        except ValueError:
            raise DataError(f"{name!r} has rows of different lengths. Make it one array.") from None

    collector = Collector(_map_of(map_file), [])
    collector.add_log(arrays_log("arrays", lazy_arrays, Layout.ARRAYS))
    task = get_task(task_name) if task_name else None
    return replace(_dataset(collector, task), files=())


def _map_of(map_file: Path | str | Map | None) -> Map:
    if isinstance(map_file, Map):
        return map_file
    return read_map(Path(map_file) if map_file else None)


def _dataset(collector: Collector, task: Task | None) -> Dataset:
    episodes, names, notes = collector.finish()
    for note in notes:
        log.warning("%s", note)

    files = tuple(collector.tasks)
    name = files[0].name
    if len(files) > 1:
        name += f" and {len(files) - 1} more"

    task = task or _task_named_by_files(collector.tasks, episodes)
    if task:
        _check_against_task(task, files[0], episodes)

    step_seconds = None
    if collector.periods and np.median(collector.periods) > 0:
        step_seconds = float(f"{np.median(collector.periods):.4g}")

    dataset = Dataset(
        name=name,
        episodes=episodes,
        task=task,
        files=files,
        names=names,
        left_out=tuple(collector.left_out),
        notes=tuple(notes),
        step_seconds=step_seconds,
        absent=frozenset(collector.absent),
    )
    return dataset.with_ending_cost(collector.user_map.ending_cost)


def starter_map(sources: Sequence[str | Path], map_file: Path | None = None) -> str:
    """Return the TOML text of a map to start from, which lists every signal in the logs.

    Args:
        sources: As for `read_dataset`.
        map_file: A map so far, whose keys are kept.

    Raises:
        DataError: A log is missing or damaged.
        ConfigError: The map is not valid.
    """
    user_map = read_map(map_file)
    starter = StarterMapBuilder(user_map)
    messages = MessageFiles(user_map.message_definitions)
    notes: Notes = []
    found = [source for name in sources for source in sources_of(str(name), notes)]
    for source in track(found, "reading", len(found) >= FILES_WORTH_A_BAR):
        with left_out_if_doubtful(source, notes):
            for each in logs_of(source, user_map.decimal, notes, messages):
                starter.add(each)
                notes += [(each.source, note) for note in each.notes]

    if not starter.log_count:
        raise DataError(" ".join(["There is no log to map.", *merge_notes(notes)]))
    for note in [*merge_notes(notes), *starter.unreadable.values()]:
        log.warning("%s", note)
    return starter.text()


def read_file(path: Path) -> Episodes:
    """Return the episodes of one file, read with no map. It raises as `read_dataset` does."""
    return read_dataset([path]).episodes


def _task_named_by_files(task_names: dict[Path, str], episodes: Episodes) -> Task | None:
    """Return the task that all the files name, if it fits the episodes or the file is official."""
    tasks = {task_of_file(file) or find_task(name) for file, name in task_names.items()}
    task = tasks.pop() if len(tasks) == 1 else None
    if task is None:
        return None

    is_official = next(iter(task_names)).name == task.dataset_file
    return task if is_official or _fits(task, episodes) else None


def _check_against_task(task: Task, file: Path, episodes: Episodes) -> None:
    """Refuse episodes whose dimensions are not the task's, and warn if their length is not."""
    if not _fits(task, episodes):
        raise DataError(
            f"{file}: 'observations' and 'actions' have {episodes.observation_dim} and "
            f"{episodes.action_dim} columns, but {task.name} has {task.observation_dim} and "
            f"{task.action_dim}. Name the right --task, or none for your own robot."
        )

    longest = int(episodes.lengths.max())
    if longest != task.episode_steps:
        log.warning(
            "The longest episode has %d steps, but those of %s have %d. Is the task right?",
            longest,
            task.name,
            task.episode_steps,
        )


def _fits(task: Task, episodes: Episodes) -> bool:
    if task.observation_dim is None:
        return True
    same_observation = episodes.observation_dim == task.observation_dim
    return same_observation and episodes.action_dim == task.action_dim
