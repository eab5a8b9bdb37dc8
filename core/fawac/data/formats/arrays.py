"""Makes logs from named arrays, for the readers of HDF5, .npz and MATLAB files."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fawac.data.signals import BLOCK_ROWS, Layout, Log, Signal, require_size

LARGEST_MATRIX = 256  # With more numbers than this in two dimensions or more, it is an image.
# NumPy's codes for kinds of element.
NUMBER_KINDS = "biuf"
TEXT_KINDS = "SUO"
DATE_KIND = "M"
USABLE_KINDS = NUMBER_KINDS + TEXT_KINDS + DATE_KIND


@dataclass(frozen=True)
class LazyArray:
    """An array that has not been read yet.

    Attributes:
        shape: Its shape, rows first.
        dtype: The type of its elements.
        load: Reads it.
        labels: Names for its columns, if the file has any.
        load_rows: Reads a slice of its rows alone, if the file allows that.
    """

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    load: Callable[[], NDArray[Any]]
    labels: tuple[str, ...] = ()
    load_rows: Callable[[slice], NDArray[Any]] | None = None

    @classmethod
    def of(cls, array: Any, labels: tuple[str, ...] = ()) -> "LazyArray":
        """Wrap a NumPy array or an HDF5 dataset, without reading it."""
        shape = tuple(array.shape or ())
        return cls(shape, array.dtype, lambda: np.asarray(array[()]), labels, array.__getitem__)

    @property
    def is_usable(self) -> bool:
        """Whether it can be a signal: it has rows of numbers, text or dates, and is no image."""
        shape = self.shape
        is_image = len(shape) > 2 and (
            self.dtype == np.uint8 or math.prod(shape[1:]) > LARGEST_MATRIX
        )
        has_columns = bool(shape) and all(shape[1:])
        return has_columns and self.dtype.kind in USABLE_KINDS and not is_image

    def rows(self, span: slice) -> "LazyArray":
        """Return a slice of its rows, still unread."""
        shape = (len(range(self.shape[0])[span]), *self.shape[1:])
        load_rows = self.load_rows or (lambda rows: self.load()[rows])
        return LazyArray(shape, self.dtype, lambda: load_rows(span), self.labels)


def arrays_log(source: str, arrays: Mapping[str, LazyArray], layout: Layout, **rest: Any) -> Log:
    """Return a log with a signal for each usable array, flattened to one row a step.

    Args:
        source: The file, as messages name it.
        arrays: The arrays by name.
        layout: How their rows are arranged.
        **rest: Other fields of the `Log`.
    """

    def read(name: str) -> Signal:
        array = arrays[name]
        cells_per_element = max(1, array.dtype.itemsize // 8)  # A long string counts as several.
        require_size(source, name, (*array.shape, cells_per_element))

        values = array.load()
        values = values.reshape(len(values), math.prod(values.shape[1:]))
        labels = array.labels if len(array.labels) == values.shape[1] else ()
        values = values[:, 0] if values.shape[1] == 1 and not labels else values

        if values.dtype.kind == DATE_KIND:
            return Signal(values.astype("datetime64[ns]").astype(np.int64), is_date=True)
        if values.dtype.kind in NUMBER_KINDS:
            native_dtype = values.dtype.newbyteorder("=")
            return Signal(values.astype(native_dtype, copy=False), labels=labels)
        return _text_signal(values)

    usable = {name: array for name, array in arrays.items() if array.is_usable}
    rows = max((array.shape[0] for array in usable.values()), default=0)

    def blocks() -> Iterator[Log]:
        for start in range(0, rows, BLOCK_ROWS):
            span = slice(start, start + BLOCK_ROWS)
            block = {name: array.rows(span) for name, array in usable.items()}
            yield arrays_log(source, block, layout, **rest)

    has_blocks = rows > BLOCK_ROWS and all(array.load_rows for array in usable.values())
    return Log(
        source,
        list(usable),
        lambda names: {name: read(name) for name in names},
        layout,
        unusable=[name for name, array in arrays.items() if not array.is_usable],
        blocks=blocks if has_blocks else None,
        **rest,
    )


def _text_signal(values: NDArray[Any]) -> Signal:
    import pyarrow as pa

    from fawac.data.formats.text.cells import parse

    words = [
        x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in values.tolist()
    ]
    return parse(pa.array(words, pa.string()))


def episode_log(source: str, arrays: Mapping[str, LazyArray]) -> Log:
    """Return the log of one episode's arrays.

    An array with one row more than the actions also holds the state after the last of them. It
    becomes two signals, `x` and `next_x`.
    """
    lengths = {name: array.shape[0] for name, array in arrays.items() if array.shape}
    action_lengths = [
        rows for name, rows in lengths.items() if re.match(r"(?i)act(ions?)?\b", name)
    ]
    steps = action_lengths[0] if action_lengths else min(filter(None, lengths.values()), default=0)

    fitted = dict(arrays)
    for name, array in arrays.items():
        if lengths.get(name) == steps + 1:
            # A step's info comes with the state that it led to; the first is the reset's.
            if re.match(r"(?i)infos?\b", name):
                fitted[name] = array.rows(slice(1, None))
            else:
                fitted[name] = array.rows(slice(steps))
                fitted.setdefault(f"next_{name}", array.rows(slice(1, None)))
    return arrays_log(source, fitted, Layout.EPISODES)
