"""Reads PX4's ULog, with pyulog. A field is `topic.field`; a second instance is `topic_1`."""

import contextlib
import io
import re
import struct
from pathlib import Path

import numpy as np
from pyulog import ULog

from fawac.data.signals import Layout, Log, Signal, in_memory_log


def read_ulog(source: str, path: Path) -> Log:
    """Return a flight's log, in which each signal has the times of its own topic.

    Args:
        source: The file, as messages name it.
        path: Where it is.

    Raises:
        ValueError: It is damaged.
    """
    try:
        with contextlib.redirect_stdout(io.StringIO()), path.open("rb") as file:
            flight = ULog(file)
    except (struct.error, TypeError, IndexError, NotImplementedError) as error:
        raise ValueError(error) from None

    signals = {}
    for topic in flight.data_list:
        times = topic.data["timestamp"].astype(np.int64) * 1000  # From microseconds.
        prefix = f"{topic.name}_{topic.multi_id}" if topic.multi_id else topic.name

        # An array comes as a field for each element: `q[0]`, `q[1]` and so on.
        fields_by_name: dict[str, list[str]] = {}
        for field in topic.data:
            if not field.startswith(("timestamp", "_padding")):
                name = re.sub(r"\[\d+\]$", "", field)
                fields_by_name.setdefault(name, []).append(field)

        for name, fields in fields_by_name.items():
            values = np.stack([topic.data[field] for field in fields], axis=1)
            is_scalar = fields == [name]
            signals[f"{prefix}.{name}"] = Signal(values[:, 0] if is_scalar else values, times=times)

    notes = ["Parts of the file are corrupt, and were left out."] if flight.file_corruption else []
    return in_memory_log(source, signals, Layout.EPISODES, notes=notes)
