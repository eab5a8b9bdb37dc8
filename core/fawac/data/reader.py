"""The one way in for logged data: files, folders and DSRL names."""

import csv
import logging
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import h5py

from fawac.bundle import SAMPLE_DATASET
from fawac.data import minari
from fawac.data.assemble import assemble
from fawac.data.csv_log import read_csv
from fawac.data.episodes import Episodes, join
from fawac.data.hdf5 import notes_of, read_hdf5
from fawac.data.names import require_size
from fawac.data.npz import read_npz
from fawac.data.official import official_file
from fawac.errors import DataError
from fawac.tasks import Task, find_task, get_task, task_of_file

SUFFIXES = (".hdf5", ".h5", ".npz", ".csv", ".tsv", ".parquet")
SAMPLE_NAME = "sample"

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Dataset:
    name: str
    episodes: Episodes
    task: Task | None
    files: tuple[Path, ...] = ()


def read_dataset(sources: Sequence[str | Path], task_name: str | None = None) -> Dataset:
    """With no task named, takes the one that the files name, if it fits their dimensions."""
    task = get_task(task_name) if task_name else None
    files = [file for source in sources for file in _files_of(str(source))]
    parts = [read_file(file) for file in files]
    sizes = [(part.observation_dim, part.action_dim) for part in parts]
    for file, size in zip(files, sizes, strict=True):
        if size != sizes[0]:
            raise DataError(
                f"{file} has {size[0]} observations and {size[1]} actions, but {files[0]} has "
                f"{sizes[0][0]} and {sizes[0][1]}. Give files from one kind of robot."
            )
    require_size("The files together", "observations", (sum(map(len, parts)), sizes[0][0]))

    if task is None:
        named = {task_of_file(file) or find_task(notes_of(file).get("task", "")) for file in files}
        only = named.pop() if len(named) == 1 else None
        official = only is not None and files[0].name == only.dataset_file
        task = only if only and (official or _fits(only, sizes[0])) else None
    if task and not _fits(task, sizes[0]):
        raise DataError(
            f"{files[0]}: 'observations' and 'actions' have {sizes[0][0]} and {sizes[0][1]} "
            f"columns, but {task.name} has {task.observation_dim} and {task.action_dim}. "
            "Name the right --task, or none for your own robot."
        )
    longest = max(int(part.lengths.max()) for part in parts)
    if task and longest != task.episode_steps:
        log.warning(
            "The longest episode has %d steps, but those of %s have %d. Is the task right?",
            longest,
            task.name,
            task.episode_steps,
        )
    name = files[0].name + (f" and {len(files) - 1} more" if len(files) > 1 else "")
    return Dataset(name, join(parts), task, tuple(files))


def _fits(task: Task, size: tuple[int, int]) -> bool:
    return task.observation_dim is None or size == (task.observation_dim, task.action_dim)


def _files_of(source: str) -> list[Path]:
    path = Path(source).expanduser()
    if path.is_dir() and minari.data_folder(path) is None:
        visible = (file for file in sorted(path.iterdir()) if not file.name.startswith("."))
        if files := [file for file in visible if file.suffix.lower() in SUFFIXES]:
            return files
        raise DataError(f"The folder {path} holds no {', '.join(SUFFIXES)} files.")
    if path.exists():
        return [path]
    if source == SAMPLE_NAME:
        return [SAMPLE_DATASET]
    if source.lower().startswith("offline") and (task := find_task(source)):
        return [official_file(task)]
    raise DataError(
        f"{source} does not exist. Give a file, a folder, a DSRL name such as "
        f"OfflineCarCircle-v0, or `{SAMPLE_NAME}`."
    )


def read_file(path: Path) -> Episodes:
    """Goes by the file's first bytes, not by its name."""
    try:
        if folder := minari.data_folder(path):
            return minari.read_minari(folder)
        with path.open("rb") as file:
            head = file.read(64)
        if head.startswith(b"\x89HDF") or h5py.is_hdf5(path):
            return assemble(read_hdf5(path))
        if head.startswith(b"PK"):
            return assemble(read_npz(path))
        if head.startswith(b"PAR1"):
            from fawac.data.arrow import read_parquet

            return assemble(read_parquet(path))
        _refuse_impostors(path, head)
        return assemble(read_csv(path))
    except PermissionError:
        raise DataError(f"{path} may not be read. Check its permissions.") from None
    except (OSError, ValueError, EOFError, KeyError, RuntimeError, *_FORMAT_ERRORS) as error:
        raise DataError(f"{path} is truncated or damaged ({error}). Copy it again.") from None


_FORMAT_ERRORS = (zipfile.BadZipFile, zlib.error, csv.Error)


def _refuse_impostors(path: Path, head: bytes) -> None:
    if not head:
        raise DataError(f"{path} is empty. Copy it again.")
    if head.startswith(b"version https://git-lfs"):
        raise DataError(f"{path} is a Git LFS pointer, not the data. Run `git lfs pull`.")
    if head.lstrip().lower().startswith((b"<!doctype", b"<html")):
        raise DataError(f"{path} is a web page, not the data. Download the raw file.")
    if head.startswith(b"\x80"):
        raise DataError(f"{path} is a pickle, which is never loaded. Save the arrays as .npz.")
    if head.startswith(b"\x1f\x8b"):
        raise DataError(f"{path} is compressed. Unpack it with gunzip.")
