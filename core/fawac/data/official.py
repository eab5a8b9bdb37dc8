"""Finds an official DSRL file in dsrl's cache, or downloads it there."""

import http.client
import logging
import os
import time
import urllib.error
import urllib.request
from pathlib import Path

import h5py

from fawac.data.signals import MAX_ARRAY_BYTES
from fawac.display.progress import track
from fawac.errors import DataError
from fawac.files import atomic_path, sha256_of
from fawac.tasks import DATASET_HOST, Task

ATTEMPTS = 4
FIRST_PAUSE_SECONDS = 0.5
TIMEOUT_SECONDS = 20
BLOCK_BYTES = 1 << 20

log = logging.getLogger(__name__)


def official_file(task: Task) -> Path:
    """Return the path of a task's official dataset, after downloading it if it is not cached.

    The cache is $DSRL_DATASET_DIR or ~/.dsrl/datasets, and $FAWAC_DSRL_URL names a mirror.

    Raises:
        DataError: The download failed.
    """
    cache = Path(os.environ.get("DSRL_DATASET_DIR") or "~/.dsrl/datasets").expanduser()
    path = cache / task.dataset_file

    # dsrl's own downloader leaves half a file when it is interrupted.
    if not _is_whole_hdf5(path):
        host = os.environ.get("FAWAC_DSRL_URL") or DATASET_HOST
        _download(f"{host.rstrip('/')}/{task.dataset_file}", path)

    if task.dataset_sha256 and sha256_of(path) != task.dataset_sha256:
        # Only a warning: the hashes come from a third party's list, unchecked.
        log.warning("%s does not have the SHA-256 on record for the official file.", path)
    return path


def _is_whole_hdf5(path: Path) -> bool:
    try:
        h5py.File(path, "r").close()
    except OSError:
        return False
    return True


def _download(url: str, path: Path) -> None:
    for attempt in range(1, ATTEMPTS + 1):
        try:
            with atomic_path(path) as scratch:
                _fetch(url, scratch)
            return
        except (OSError, ValueError, http.client.HTTPException) as error:
            refused = isinstance(error, urllib.error.HTTPError) and error.code in (401, 403, 404)
            if refused or attempt == ATTEMPTS:
                raise DataError(
                    f"Cannot download {url} ({error}). Fetch {path.name} on another machine and "
                    f"put it at {path}, or set FAWAC_DSRL_URL to a mirror."
                ) from None
            log.warning("Download failed (%s); trying again.", error)
            time.sleep(FIRST_PAUSE_SECONDS * 2 ** (attempt - 1))


def _fetch(url: str, scratch: Path) -> None:
    with urllib.request.urlopen(url, timeout=TIMEOUT_SECONDS) as reply, scratch.open("wb") as file:
        size = int(reply.headers.get("Content-Length", 0))
        if size > MAX_ARRAY_BYTES:
            raise OSError(f"it is larger than {MAX_ARRAY_BYTES >> 30} GiB")

        most_blocks = (size or MAX_ARRAY_BYTES) // BLOCK_BYTES + 1
        for _ in track(range(most_blocks), "download"):
            if not file.write(reply.read(BLOCK_BYTES)):
                break
        if file.tell() < size:
            raise OSError(f"the transfer was cut at {file.tell():,} of {size:,} bytes")
    if not _is_whole_hdf5(scratch):
        raise OSError("the server sent something that is not a whole HDF5 file")
