"""A bundle on disk: a folder with manifest.json and policy.onnx."""

import ctypes
import hashlib
import json
import os
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

from pydantic import ValidationError

from fawac.bundle.manifest import FORMAT_VERSION, Manifest
from fawac.errors import BundleError
from fawac.files import decode, scratch_beside, write_atomically
from fawac.settings import describe

MANIFEST_FILE = "manifest.json"
GRAPH_FILE = "policy.onnx"
MAX_FILE_BYTES = 256 << 20

SHIPPED = Path(__file__).parents[1] / "shipped"
SHIPPED_BUNDLES = (SHIPPED / "fawac-p", SHIPPED / "fawac-m")
SAMPLE_DATASET = SHIPPED / "BallCircle.hdf5"


@dataclass(frozen=True)
class Bundle:
    """A verified bundle.

    Attributes:
        folder: Where it is.
        manifest: Its manifest.json.
        graph: The bytes of policy.onnx that were verified, so nothing can change them before use.
    """

    folder: Path
    manifest: Manifest
    graph: bytes

    @cached_property
    def name(self) -> str:
        """The policy's name, which is its folder's."""
        # Not resolve(): a link named `current` is served under that name.
        return Path(os.path.abspath(self.folder)).name  # noqa: PTH100

    @cached_property
    def version(self) -> str:
        """The revision and a hash, which changes with the graph and with the manifest."""
        text = self.manifest.model_dump_json(exclude_unset=True)
        return f"{self.manifest.revision}-{hashlib.sha256(text.encode()).hexdigest()[:10]}"

    def manifest_alone(self) -> bytes:
        """Return the manifest of a copy that holds the graph and no other file."""
        files = {GRAPH_FILE: self.manifest.files[GRAPH_FILE]}
        copy = self.manifest.model_copy(update={"files": files})
        return copy.model_dump_json(exclude_unset=True).encode()


def read_bundle(folder: Path) -> Bundle:
    """Read the bundle in a folder, and verify its checksums.

    Raises:
        BundleError: It is missing, corrupt, or from a newer release.
    """
    if not (folder / MANIFEST_FILE).is_file():
        inside = sorted(str(path.parent) for path in folder.glob(f"[!.]*/{MANIFEST_FILE}"))
        hint = (
            f"Did you mean {' '.join(inside)}?"
            if inside
            else "`fawac train` or `fawac monitor fit` makes one."
        )
        raise BundleError(f"{folder} is not a bundle: it has no {MANIFEST_FILE}. {hint}")
    return verified_bundle(folder, partial(_read, folder))


def verified_bundle(folder: Path, read: Callable[[str], bytes]) -> Bundle:
    """Check a bundle's files, which need not be on disk.

    Args:
        folder: Where it is, or will be. It gives the bundle its name.
        read: Returns a file's contents, given its name in the bundle.

    Raises:
        BundleError: The manifest is wrong, or a file does not match its checksum.
    """
    manifest = _parse(folder, read(MANIFEST_FILE))
    if GRAPH_FILE not in manifest.files:
        raise _corrupt(folder, f"its manifest has no checksum for {GRAPH_FILE}")
    contents = {name: read(name) for name in manifest.files}
    for name, content in contents.items():
        if hashlib.sha256(content).hexdigest() != manifest.files[name]:
            raise _corrupt(folder, f"{name} does not match its checksum")
    return Bundle(folder, manifest, contents[GRAPH_FILE])


def _corrupt(folder: Path, why: str) -> BundleError:
    return BundleError(f"The bundle {folder} is corrupt: {why}. Copy or export it again.")


def _read(folder: Path, name: str) -> bytes:
    try:
        path = (folder / name).resolve()
        if not path.is_relative_to(folder.resolve()):
            raise _corrupt(folder, f"{name!r} points outside the bundle")
        if not path.is_file():
            raise _corrupt(folder, f"{name!r} is missing")
        if path.stat().st_size > MAX_FILE_BYTES:
            raise _corrupt(folder, f"{name!r} is over the limit of {MAX_FILE_BYTES >> 20} MiB")
        return path.read_bytes()
    except (OSError, ValueError, RuntimeError) as error:
        raise _corrupt(folder, f"{name!r} cannot be read ({error})") from None


def _parse(folder: Path, raw: bytes) -> Manifest:
    try:
        values = json.loads(decode(raw))
    except ValueError as error:
        raise _corrupt(folder, f"{MANIFEST_FILE} is not JSON ({error})") from None
    version = values.get("format_version") if isinstance(values, dict) else None
    if not isinstance(version, int):
        raise _corrupt(folder, f"{MANIFEST_FILE} has no format_version")
    if version > FORMAT_VERSION:
        raise BundleError(
            f"The bundle {folder} has format version {version}, newer than the {FORMAT_VERSION} "
            "that this fawac reads. Upgrade fawac."
        )
    try:
        return Manifest.model_validate(values)
    except ValidationError as error:
        raise _corrupt(folder, f"{MANIFEST_FILE}: {describe(error)}") from None


def require_replaceable(folder: Path) -> None:
    """Raise BundleError if the folder holds anything but a bundle: that is the user's own."""
    if not folder.exists():
        return
    if not folder.is_dir() or set(os.listdir(folder)) - {MANIFEST_FILE, GRAPH_FILE}:  # noqa: PTH208
        raise BundleError(f"{folder} holds something besides a bundle. Move it, or change --out.")


def write_bundle(folder: Path, manifest: Manifest, graph: bytes) -> Bundle:
    """Write a bundle, so that readers see the whole old one or the whole new one.

    Args:
        folder: It may hold an earlier bundle.
        manifest: Its checksums are filled in.
        graph: The ONNX model.

    Raises:
        BundleError: The folder holds something else.
    """
    require_replaceable(folder)
    checksums = {GRAPH_FILE: hashlib.sha256(graph).hexdigest()}
    text = manifest.model_copy(update={"files": checksums}).model_dump_json(indent=1)
    target = folder.resolve()
    scratch = scratch_beside(target)
    try:
        write_atomically(scratch / GRAPH_FILE, graph)
        write_atomically(scratch / MANIFEST_FILE, text + "\n")
        if target.exists():
            _exchange(scratch, target)
        else:
            scratch.rename(target)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    return read_bundle(folder)


def _exchange(first: Path, second: Path) -> None:
    current_directory = -100  # AT_FDCWD
    exchange = 2  # RENAME_EXCHANGE
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if os.name == "posix" else None
    arguments = (current_directory, bytes(first), current_directory, bytes(second), exchange)
    if rename is None or rename(*arguments) != 0:
        aside = second.rename(scratch_beside(second))
        first.rename(second)
        aside.rename(first)
