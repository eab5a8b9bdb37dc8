"""Converts text files in other encodings to the UTF-8 that Arrow reads."""

import codecs
import shutil
from pathlib import Path

from fawac.files import encoding_of

HEAD_BYTES = 1 << 20


def as_utf8(path: Path, scratch: Path) -> Path:
    """Return `path` if it is UTF-8 with plain line ends, or else such a copy in `scratch`."""
    with path.open("rb") as file:
        head = file.read(HEAD_BYTES)
    encoding = encoding_of(head[:4])
    if encoding == "utf-8-sig":
        try:
            codecs.getincrementaldecoder(encoding)().decode(head)
        except UnicodeDecodeError:
            encoding = "cp1252"  # Numbers are ASCII in every code page; only names can differ.
        else:
            # The last byte may be half of a CRLF.
            has_bare_returns = b"\r" in head.replace(b"\r\n", b"")[:-1]
            if not has_bare_returns:
                return path

    copy = scratch / "utf8"
    with (
        path.open(encoding=encoding, errors="replace") as source,
        copy.open("w", encoding="utf-8") as target,
    ):
        shutil.copyfileobj(source, target)
    return copy
