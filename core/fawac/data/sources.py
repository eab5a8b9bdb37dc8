"""Finds the files behind what a user names: a file, a folder, a DSRL name or the sample."""

import errno
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from fawac.bundle import SAMPLE_DATASET
from fawac.data import formats
from fawac.data.official import official_file
from fawac.data.signals import EmptyLogError, Log
from fawac.errors import DataError
from fawac.tasks import find_task, get_task

SAMPLE_NAME = "sample"
# As log rotation leaves them: log.csv.gz, log.csv.2, log.csv-20260309.gz.
ROTATION_SUFFIX = re.compile(r"([.-]\d[\d-]*)?(\.(gz|bz2|xz))?$")


class Source(NamedTuple):
    """One thing to read.

    Attributes:
        path: A file, or a folder that is one dataset.
        in_folder: Whether it was found by searching a folder. It may then be something else that
            lies beside the logs.
        task: The task's name, where it was asked for by that.
    """

    path: Path
    in_folder: bool = False
    task: str = ""


def sources_of(name: str) -> list[Source]:
    """Return all that a name stands for. A folder is searched, and a DSRL file downloaded.

    Raises:
        DataError: There is no such thing, the folder holds no logs, or the download failed.
    """
    path = Path(name).expanduser()
    if path.name == formats.BAG_METADATA and formats.is_one_dataset(path.parent):
        return [Source(path.parent)]
    if path.is_dir() and not formats.is_one_dataset(path):
        if found := [Source(each, in_folder=True) for each in _walk(path, set())]:
            return found
        raise DataError(f"The folder {path} holds no {', '.join(formats.SUFFIXES)} files.")
    if path.exists():
        return [Source(path)]
    if name == SAMPLE_NAME:
        return [Source(SAMPLE_DATASET)]
    if _is_dsrl_name(name):
        task = get_task(name)
        return [Source(official_file(task), task=task.name)]
    raise DataError(
        f"{name} does not exist. Give a file, a folder, a DSRL name such as "
        f"OfflineCarCircle-v0, or `{SAMPLE_NAME}`."
    )


def _is_dsrl_name(name: str) -> bool:
    if re.fullmatch(r"Offline[\w-]+-v\d+", name):
        return True
    return name.lower().startswith("offline") and find_task(name) is not None


def _walk(folder: Path, seen: set[Path]) -> Iterator[Path]:
    """Yield the logs under a folder. `seen` gathers the folders searched, since links can loop."""
    seen.add(folder.resolve())
    for path in sorted(folder.iterdir()):
        if path.name.startswith((".", "~$", "__MACOSX")):  # Also what Excel and macOS leave.
            continue
        if not path.is_dir():
            if ROTATION_SUFFIX.sub("", path.name.lower(), count=1).endswith(formats.SUFFIXES):
                yield path
        elif formats.is_one_dataset(path):
            yield path
        elif path.resolve() not in seen:
            yield from _walk(path, seen)


def logs_of(source: Source, decimal: str | None, notes: list[tuple[str, str]]) -> Iterator[Log]:
    """Yield a source's logs. Read each before taking the next.

    Args:
        source: What to open.
        decimal: The decimal mark of numbers in text, or None to infer it.
        notes: Gets a (file, note) pair if an empty file in a folder is skipped.

    Raises:
        DataError: The file is empty and was named by itself, or is not a log.
    """
    try:
        yield from formats.open_logs(source.path, decimal)
    except EmptyLogError:
        if not source.in_folder:
            raise
        notes.append((str(source.path), "It has no rows, and was left out."))


@contextmanager
def file_errors_as_messages(path: Path) -> Iterator[None]:
    """Turn what the formats' libraries raise on a bad file into a DataError that names `path`."""
    try:
        yield
    except PermissionError:
        raise DataError(f"{path} may not be read. Check its permissions.") from None
    except (OSError, ValueError, EOFError, KeyError, RuntimeError, *formats.ERRORS) as error:
        if getattr(error, "errno", None) == errno.ENOSPC:
            raise DataError(f"There is no room to unpack {path}. Set TMPDIR to more.") from None
        raise DataError(f"{path} is truncated or damaged ({error}). Copy it again.") from None
