"""Writes numbers and text as C literals."""

import math
import textwrap
from collections.abc import Iterable

import numpy as np

LINE_WIDTH = 100


def c_double(value: float) -> str:
    """Return a literal that reads back as the same double."""
    if math.isinf(value):
        return "(double)INFINITY" if value > 0 else "-(double)INFINITY"
    return repr(float(value))


def c_float(value: float) -> str:
    """Return the shortest literal that reads back as the same float."""
    if math.isinf(value):
        return "INFINITY" if value > 0 else "-INFINITY"
    # Arithmetic on a subnormal number is very slow on some processors, and adds nothing.
    single = np.float32(value if abs(value) >= np.finfo(np.float32).tiny else 0)
    return f"{single!s}f"


def c_floats(values: Iterable[float]) -> str:
    """Return the lines of an array's initializer. C has no empty array, so none gives one 0."""
    text = ", ".join(map(c_float, values)) or "0.0f"
    lines = textwrap.wrap(text, LINE_WIDTH - 4, break_on_hyphens=False)
    return "{" + text + "}" if len(lines) == 1 else "{\n    " + "\n    ".join(lines) + "}"


def c_string(text: str) -> str:
    """Return a string literal in UTF-8. No text can end it, or a comment that it stands in."""
    plain = set(b" !#$%&'()+,-./:;<=>@[]^_`{|}~")  # Without the `?` of a trigraph, and `*`.
    characters = (
        chr(byte) if byte in plain or bytes([byte]).isalnum() else f"\\{byte:03o}"
        for byte in text.encode(errors="replace")
    )
    return '"' + "".join(characters) + '"'
