"""The one way in for logged data: formats, then the map, then episodes."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fawac.arrays import Floats
from fawac.data.collector import Collector
from fawac.data.episodes import Episodes
from fawac.data.formats.arrays import Stored, arrays_log
from fawac.data.mapping.file import Map, read_map
from fawac.data.mapping.starter import Starter
from fawac.data.signals import Layout
from fawac.data.sources import SAMPLE_NAME, explained, logs_of, sources_of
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
    """`notes` say what the reader mended or cut; `left_out` are the signals it did not use.

    `ending_cost` is part of each terminal step's cost. None means that nobody has said.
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

    @property
    def episode_steps(self) -> int:
        """The task's length, or with no task the longest episode's."""
        return self.task.episode_steps if self.task else int(self.episodes.lengths.max())

    @property
    def step_costs(self) -> Floats:
        """As they were logged, without the ending cost."""
        costs = self.episodes.costs
        return np.maximum(costs - np.float32(self.ending_cost or 0) * self.episodes.terminals, 0)

    def with_ending_cost(self, cost: float | None) -> "Dataset":
        """In place of the one it has, unless `cost` is None."""
        if cost is None or cost == self.ending_cost:
            return self
        costs = self.step_costs + np.float32(cost) * self.episodes.terminals
        return replace(self, episodes=replace(self.episodes, costs=costs), ending_cost=cost)


def read_dataset(
    sources: Sequence[str | Path],
    task_name: str | None = None,
    map_file: Path | str | Map | None = None,
) -> Dataset:
    """With no task named, takes the one that the files name, if it fits their dimensions."""
    task = get_task(task_name) if task_name else None
    found = [source for name in sources for source in sources_of(str(name))]
    collector = Collector(_map_of(map_file), found)
    for source in track(found, "reading", len(found) >= FILES_WORTH_A_BAR):
        collector.add(source)
    return _dataset(collector, task)


def read_arrays(
    arrays: Mapping[str, ArrayLike],
    task_name: str | None = None,
    map_file: Path | str | Map | None = None,
) -> Dataset:
    """Arrays in memory, by the names and with the checks of a file's. They are never changed."""
    stored = {}
    for name in arrays.keys():  # noqa: SIM118  A DataFrame and an .npz archive have keys too.
        try:
            stored[str(name)] = Stored.of(np.array(arrays[name]))
        except ValueError:
            raise DataError(f"{name!r} has rows of different lengths. Make it one array.") from None
    collector = Collector(_map_of(map_file), [])
    collector.add_log(arrays_log("arrays", stored, Layout.ARRAYS))
    return replace(_dataset(collector, get_task(task_name) if task_name else None), files=())


def _map_of(given: Path | str | Map | None) -> Map:
    return given if isinstance(given, Map) else read_map(Path(given) if given else None)


def _dataset(collector: Collector, task: Task | None) -> Dataset:
    episodes, names, notes = collector.finish()
    for note in notes:
        log.warning("%s", note)
    files = tuple(collector.tasks)
    name = files[0].name + (f" and {len(files) - 1} more" if len(files) > 1 else "")
    task = _checked_task(task, collector.tasks, episodes)
    dataset = Dataset(name, episodes, task, files, names, tuple(collector.left_out), tuple(notes))
    if collector.periods:
        dataset = replace(dataset, step_seconds=float(f"{np.median(collector.periods):.4g}"))
    return dataset.with_ending_cost(collector.given.ending_cost)


def starter_map(sources: Sequence[str | Path], map_file: Path | None = None) -> str:
    """The text of a map that lists what the logs hold."""
    starter = Starter(given := read_map(map_file))
    found = [source for name in sources for source in sources_of(str(name))]
    for source in track(found, "reading", len(found) >= FILES_WORTH_A_BAR):
        with explained(source.path):
            for each in logs_of(source, given.decimal, []):
                starter.add(each)
    return starter.text()


def read_file(path: Path) -> Episodes:
    return read_dataset([path]).episodes


def _checked_task(task: Task | None, noted: dict[Path, str], episodes: Episodes) -> Task | None:
    first, size = next(iter(noted)), (episodes.observation_dim, episodes.action_dim)
    if task is None:
        named = {task_of_file(file) or find_task(name) for file, name in noted.items()}
        only = named.pop() if len(named) == 1 else None
        official = only is not None and first.name == only.dataset_file
        task = only if only and (official or _fits(only, size)) else None
    if task and not _fits(task, size):
        raise DataError(
            f"{first}: 'observations' and 'actions' have {size[0]} and {size[1]} "
            f"columns, but {task.name} has {task.observation_dim} and {task.action_dim}. "
            "Name the right --task, or none for your own robot."
        )
    if task and (longest := int(episodes.lengths.max())) != task.episode_steps:
        log.warning(
            "The longest episode has %d steps, but those of %s have %d. Is the task right?",
            longest,
            task.name,
            task.episode_steps,
        )
    return task


def _fits(task: Task, size: tuple[int, int]) -> bool:
    return task.observation_dim is None or size == (task.observation_dim, task.action_dim)
