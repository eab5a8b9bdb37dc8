"""Keeps the order of signals the same from row to row, and from log to log.

A signal that is named by its place, such as `position[0]`, always means what it did in the first
row of the first log.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np

from fawac.data.signals import Derived, Log, Signal, with_derived
from fawac.errors import DataError
from fawac.names import listed

# What earlier logs said of a column: its parts' names in order, its joint, or its unit and file.
# The key says which of those it is, then the topic and the column.
LabelOrders = dict[tuple[Literal["parts", "joint", "unit"], str, str], tuple[str, ...]]

# A table's column of names: `field.name0` as rostopic writes it, or `name` for a whole list.
NAME_COLUMN = re.compile(
    r"(?P<prefix>.*?)(joint_)?names?([._\[]?(?P<place>\d+)\]?)?", re.IGNORECASE
)
JOINT_FIELD = re.compile(r"(position|velocit(y|ie)|effort|acceleration)s?", re.IGNORECASE)


def with_named_order(log: Log) -> Log:
    """Reorder each row of a table by its columns of names, and add a signal for each name."""
    places: dict[str, dict[int, str]] = defaultdict(dict)  # The columns of names, by their prefix.
    columns: dict[str, Derived] = {}
    aliases: dict[str, str] = {}
    for name in log.names:
        match = NAME_COLUMN.fullmatch(name)
        signal = log.peek().get(name) if match else None
        if not match or signal is None or signal.text is None:
            continue
        if match["place"]:
            places[match["prefix"]][int(match["place"])] = name
        elif signal.parse_problem == "lists":
            for each in _fields_beside(log, match["prefix"]):
                if log.peek()[each].values.ndim == 2:
                    columns[each] = Derived([each, name], _list_by_names)

    for prefix, by_place in places.items():
        name_columns = [by_place[place] for place in sorted(by_place)]
        names = [log.peek()[each].text[0].as_py() for each in name_columns]
        if None in names or len(set(names)) < len(names):
            continue
        for (before, after), members in _families(_fields_beside(log, prefix), sorted(by_place)):
            for member, joint in zip(members, names, strict=True):
                aliases[member] = f"{before.rstrip('._[')}['{joint}']{after.removeprefix(']')}"
                derived = Derived([*name_columns, *members], partial(_values_of, joint))
                columns[member] = columns[aliases[member]] = derived
    return replace(with_derived(log, columns), aliases={**log.aliases, **aliases})


def _fields_beside(log: Log, prefix: str) -> list[str]:
    """Return the columns of numbers that may be in the order of the names with this prefix."""
    return [
        name
        for name, signal in log.peek().items()
        if signal.text is None and (name.startswith(prefix) if prefix else JOINT_FIELD.match(name))
    ]


def _families(names: list[str], places: list[int]) -> list[tuple[tuple[str, str], list[str]]]:
    """Return the groups of names that differ only in a number, which takes just these values.

    Each comes with the text before that number, and after it.
    """
    members: dict[tuple[str, str], dict[int, str]] = defaultdict(dict)
    for name in names:
        if number := re.search(r"\d+(?=\D*$)", name):
            members[name[: number.start()], name[number.end() :]][int(number[0])] = name
    return [
        (around, [by_place[place] for place in places])
        for around, by_place in members.items()
        if sorted(by_place) == places
    ]


def _values_of(joint: str, *columns: Signal) -> Signal:
    """Return a joint's value in each row, given the columns of names and then those of values."""
    names, values = columns[: len(columns) // 2], columns[len(columns) // 2 :]
    found = np.full(len(values[0]), np.nan)
    for name, value in zip(names, values, strict=True):
        codes, words = name.categories()
        if joint.lower() in words:
            found = np.where(codes == words.index(joint.lower()), value.values, found)
    return Signal(found)


def _list_by_names(signal: Signal, names: Signal) -> Signal:
    """Put a column of lists in the order of the first row's names, if those fit it."""
    if names.text is None or signal.values.ndim != 2:
        return signal
    encoded = names.text.dictionary_encode()
    codes = encoded.indices.fill_null(-1).to_numpy()
    orders = [re.findall(r"[^\s,;'\"\[\]()]+", each) for each in encoded.dictionary.to_pylist()]
    if any(len(set(order)) != signal.values.shape[1] for order in orders):
        return signal

    labels = tuple(dict.fromkeys(name for order in orders for name in order))
    values = np.full((len(signal), len(labels)), np.nan)
    for code, order in enumerate(orders):
        rows = np.flatnonzero(codes == code)
        values[rows[:, None], [labels.index(name) for name in order]] = signal.values[rows]
    return replace(signal, values=values, labels=labels, is_named_by_place=True)


def in_earlier_order(log: Log, earlier: LabelOrders, topic: str = "") -> Log:
    """Return a log whose signals are read in the order that earlier logs had.

    Args:
        log: The log.
        earlier: What those logs said. What this one is the first to say is added as it is read.
        topic: Tells apart files that each hold one topic, whose columns may have the same names.
    """

    def column_for(name: str) -> str:
        if name not in log.aliases:
            return name
        (wanted,) = earlier.setdefault(("joint", topic, name), (log.aliases[name],))
        if wanted not in log.names:
            raise _other_joints_error(log, name, [log.aliases[name]], [wanted])
        return wanted

    def with_parts_in_order(name: str, signal: Signal) -> Signal:
        labels = signal.labels
        first = earlier.setdefault(("parts", topic, name), labels) if labels else labels
        if first == labels:
            return signal
        if not set(first) <= set(labels):
            raise _other_joints_error(log, name, labels, first)
        ordered = (*first, *(label for label in labels if label not in first))
        indices = [labels.index(label) for label in ordered]
        return replace(signal, values=signal.values[:, indices], labels=ordered)

    def read(names: Sequence[str]) -> dict[str, Signal]:
        columns = {name: column_for(name) for name in names}
        signals = log.read(list(dict.fromkeys(columns.values())))
        return {name: with_parts_in_order(each, signals[each]) for name, each in columns.items()}

    return log if log.is_from_fawac else replace(log, read=read)


def _other_joints_error(log: Log, name: str, own: Sequence[str], first: Sequence[str]) -> DataError:
    problem = f"holds {listed(own)}, where an earlier log's holds {listed(first)}."
    return log.error(name, f"{problem} Give logs from one kind of robot.")
