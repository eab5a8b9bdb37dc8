"""From what a user names to the files that hold it: folders, DSRL's names and the sample."""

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
ROTATED = re.compile(r"([.-]\d[\d-]*)?(\.(gz|bz2|xz))?$")


class Source(NamedTuple):
    path: Path  # A file, or a folder that is one dataset.
    in_folder: bool = False  # Then it may be something else that lies beside the logs.
    task: str = ""  # Where it was asked for by its task's name.


def sources_of(name: str) -> list[Source]:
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
    if re.fullmatch(r"Offline[\w-]+-v\d+", name) or (
        name.lower().startswith("offline") and find_task(name)
    ):
        task = get_task(name)
        return [Source(official_file(task), task=task.name)]
    raise DataError(
        f"{name} does not exist. Give a file, a folder, a DSRL name such as "
        f"OfflineCarCircle-v0, or `{SAMPLE_NAME}`."
    )


def _walk(folder: Path, seen: set[Path]) -> Iterator[Path]:
    seen.add(folder.resolve())
    for path in sorted(folder.iterdir()):
        if path.name.startswith((".", "~$", "__MACOSX")):  # Also what Excel and macOS leave.
            continue
        if not path.is_dir():
            if ROTATED.sub("", path.name.lower(), count=1).endswith(formats.SUFFIXES):
                yield path
        elif formats.is_one_dataset(path):
            yield path
        elif path.resolve() not in seen:
            yield from _walk(path, seen)


def logs_of(source: Source, decimal: str | None, notes: list[tuple[str, str]]) -> Iterator[Log]:
    try:
        yield from formats.open_logs(source.path, decimal)
    except EmptyLogError:
        if not source.in_folder:
            raise
        notes.append((str(source.path), "It has no rows, and was left out."))


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turns what the formats' libraries raise on a bad file into a message."""
    try:
        yield
    except PermissionError:
        raise DataError(f"{path} may not be read. Check its permissions.") from None
    except (OSError, ValueError, EOFError, KeyError, RuntimeError, *formats.ERRORS) as error:
        if getattr(error, "errno", None) == errno.ENOSPC:
            raise DataError(f"There is no room to unpack {path}. Set TMPDIR to more.") from None
        raise DataError(f"{path} is truncated or damaged ({error}). Copy it again.") from None
