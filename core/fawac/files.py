"""Atomic writes, checksums, and text as people really save it."""

import codecs
import hashlib
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


def state_home() -> Path:
    """Return the folder in which fawac keeps state for this user. It may not exist yet."""
    folder = Path(os.environ.get("XDG_STATE_HOME") or "~/.local/state") / "fawac"
    with suppress(RuntimeError):  # A user with no home.
        return folder.expanduser()
    return folder


def scratch_beside(path: Path) -> Path:
    """Return a hidden, unused name on the same file system, so that a rename is atomic."""
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a scratch path that becomes `path` only if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = scratch_beside(path)
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_atomically(path: Path, content: str | bytes) -> None:
    """Write a file, and any folders above it, so that no reader sees a part of it."""
    with atomic_path(path) as scratch:
        scratch.write_bytes(content.encode() if isinstance(content, str) else content)


def sha256_of(path: Path) -> str:
    """Return a file's SHA-256, in hexadecimal."""
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            digest.update(block)
    return digest.hexdigest()


def encoding_of(head: bytes) -> str:
    """Return the encoding that a file's first bytes mark; UTF-8 where they mark none."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if head[1:2] == b"\0":
        return "utf-16-le"
    if head[:1] == b"\0":
        return "utf-16-be"
    return "utf-8-sig"


def decode(raw: bytes) -> str:
    """Decode by the byte-order mark, and make line ends uniform. Raise UnicodeDecodeError."""
    return raw.decode(encoding_of(raw[:4])).replace("\r\n", "\n").replace("\r", "\n")
