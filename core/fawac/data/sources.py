"""Finds the files behind what a user names: a file, a folder, a DSRL name or the sample."""

import errno
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from fawac.bundle import SAMPLE_DATASET
from fawac.data import formats
from fawac.data.formats.message_files import MessageFiles
from fawac.data.formats.packing import first_bytes
from fawac.data.formats.unsupported import describe_unsupported
from fawac.data.official import official_file
from fawac.data.signals import EmptyLogError, Log
from fawac.errors import DataError
from fawac.names import listed
from fawac.tasks import find_task, get_task

SAMPLE_NAME = "sample"
# As log rotation leaves them: log.csv.gz, log.csv.2, log.csv-20260309.gz.
ROTATION_SUFFIX = re.compile(r"([.-]\d[\d-]*)?(\.(gz|bz2|xz|zstd?))?$")
DOUBTFUL_SUFFIXES = ("", ".txt", ".dat", ".log", ".json")  # Of logs, but more often of other files.

Notes = list[tuple[str, str]]  # Each with the file that it is about.


class Source(NamedTuple):
    """One thing to read.

    Attributes:
        path: A file, or a folder that is one dataset.
        in_folder: Whether it was found by searching a folder. It may then be something else that
            lies beside the logs.
        task: The task's name, where it was asked for by that.
        is_doubtful: Whether its suffix says so little that it is left out if it cannot be read.
    """

    path: Path
    in_folder: bool = False
    task: str = ""
    is_doubtful: bool = False


def sources_of(name: str, notes: Notes | None = None) -> list[Source]:
    """Return all that a name stands for. A folder is searched, and a DSRL file downloaded.

    Args:
        name: What the user gave.
        notes: Gets a note of the files in a folder that are left out.

    Raises:
        DataError: There is no such thing, the folder holds no logs, or the download failed.
    """
    path = Path(name).expanduser()
    if path.name == formats.BAG_METADATA and formats.is_one_dataset(path.parent):
        return [Source(path.parent)]
    if path.is_dir() and not formats.is_one_dataset(path):
        return _sources_in(path, [] if notes is None else notes)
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


def _sources_in(folder: Path, notes: Notes) -> list[Source]:
    """Return what may be logs under a folder, by their suffixes, and note the other files."""
    found = []
    unsupported = []
    others = []
    for path in _walk(folder, set()):
        name = ROTATION_SUFFIX.sub("", path.name.lower(), count=1)
        if path.is_dir() or name.endswith(formats.SUFFIXES):
            found.append(Source(path, in_folder=True))
        elif description := _describe_unsupported(path):
            unsupported.append((str(path), description))
        elif path.is_file() and Path(name).suffix in DOUBTFUL_SUFFIXES:
            found.append(Source(path, in_folder=True, is_doubtful=True))
        elif path.suffix != ".msg":  # A bag's reader looks for those.
            others.append(str(path.relative_to(folder)))

    if unsupported and not found:
        raise DataError(" ".join(unsupported[0]))
    if not found:
        raise DataError(
            f"The folder {folder} holds no {', '.join(formats.SUFFIXES)} files. If its logs have "
            "another suffix, name the files themselves."
        )
    notes += [(path, f"It was left out, since it {said}") for path, said in unsupported]
    if others:
        said = f"Left out {listed(others)}, by their suffixes. To read such a file, name it itself."
        notes.append((str(folder), said))
    return sorted(found, key=lambda each: each.is_doubtful)  # So that one can be seen to be a copy.


def _describe_unsupported(path: Path) -> str | None:
    with suppress(OSError):
        return describe_unsupported(first_bytes(path)) if path.is_file() else None
    return None


def _walk(folder: Path, seen: set[Path]) -> Iterator[Path]:
    """Yield the files and datasets under a folder. `seen` holds its folders, as links can loop."""
    seen.add(folder.resolve())
    for path in sorted(folder.iterdir()):
        if path.name.startswith((".", "~$", "__MACOSX")):  # Also what Excel and macOS leave.
            continue
        if not path.is_dir() or formats.is_one_dataset(path):
            yield path
        elif path.resolve() not in seen:
            yield from _walk(path, seen)


def logs_of(
    source: Source, decimal: str | None, notes: Notes, messages: MessageFiles | None = None
) -> Iterator[Log]:
    """Yield a source's logs. Read each before taking the next.

    Args:
        source: What to open.
        decimal: The decimal mark of numbers in text, or None to infer it.
        notes: Gets a (file, note) pair if an empty file in a folder is skipped.
        messages: Finds the definitions that a ROS bag lacks; by default, beside it.

    Raises:
        DataError: The file is empty and was named by itself, or is not a log.
    """
    try:
        yield from formats.open_logs(source.path, decimal, messages)
    except EmptyLogError:
        if not source.in_folder:
            raise
        notes.append((str(source.path), "It has no rows under a header, and was left out."))


@contextmanager
def left_out_if_doubtful(
    source: Source, notes: Notes, proved_a_log: Callable[[], bool] = lambda: False
) -> Iterator[None]:
    """Do as `file_errors_as_messages`, but only note that a doubtful source cannot be read.

    Args:
        source: What is being read.
        notes: Gets that note.
        proved_a_log: Says whether it has turned out to be a log, whose errors count.
    """
    try:
        with file_errors_as_messages(source.path):
            yield
    except DataError:
        if not source.is_doubtful or proved_a_log():
            raise
        said = f"{source.path.name!r} is no log that can be read. To see why, name it itself."
        notes.append((str(source.path.parent), said))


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
