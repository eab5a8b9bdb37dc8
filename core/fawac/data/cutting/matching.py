"""Matches the columns of several logs by their names."""

from collections.abc import Sequence

from fawac.data.cutting.ends import LogEpisodes
from fawac.data.mapping.convention import strip_vector_prefix
from fawac.errors import DataError
from fawac.names import Names, conflict_in

ARRAYS = {"observation": ("observations", "final_observations"), "action": ("actions",)}


def are_positional(names: Sequence[str]) -> bool:
    """Return whether names only give positions, as `obs_0, obs_1` do, like a plain array."""
    parts = [strip_vector_prefix(name) for name in names]
    return any(parts == [str(first + at) for at in range(len(parts))] for first in (0, 1))


def order_of(names: Sequence[str], wanted: Sequence[str]) -> list[int] | None:
    """Return the index in `names` of each of `wanted`, or None if they are not the same signals."""
    for spell in (str, strip_vector_prefix):
        ours = list(map(spell, names))
        theirs = list(map(spell, wanted))
        if len(set(ours)) == len(ours) and sorted(ours) == sorted(theirs):
            return [ours.index(name) for name in theirs]
    return None


def match_columns(logs: Sequence[LogEpisodes], notes: list[tuple[str, str]]) -> Names:
    """Put every log's columns in the order of the first log that names them.

    Args:
        logs: Each log's episodes. Their columns are reordered in place.
        notes: Gets a (log, note) pair where columns with no names were matched by position.

    Returns:
        The names, in that order.

    Raises:
        DataError: The logs hold different signals, or different numbers of them.
    """
    chosen = []
    for role, arrays in ARRAYS.items():
        named = [log for log in logs if getattr(log.names, role)] or logs
        first = next(
            (log for log in named if not are_positional(getattr(log.names, role))), named[0]
        )
        wanted = getattr(first.names, role)
        for log in logs:
            names = getattr(log.names, role)
            order = order_of(names, wanted) if names else None
            if order is None and not are_positional(names):
                conflict = conflict_in(role, wanted, names)
                raise DataError(
                    f"{log.source} holds other signals than {first.source}: {conflict}. Give logs "
                    "from one kind of robot, or name the signals that they share in a map."
                )
            _require_same_size(log, first)
            if order is None and not are_positional(wanted):
                notes.append((log.source, f"Its {role}s have no names, and were matched by place."))
            elif order and order != sorted(order):
                for array in arrays:
                    setattr(log, array, getattr(log, array)[:, order])
        chosen.append(wanted)
    return Names(*chosen)


def _require_same_size(log: LogEpisodes, first: LogEpisodes) -> None:
    size = (log.observations.shape[1], log.actions.shape[1])
    wanted = (first.observations.shape[1], first.actions.shape[1])
    if size != wanted:
        raise DataError(
            f"{log.source} has {size[0]} observations and {size[1]} actions, but {first.source} "
            f"has {wanted[0]} and {wanted[1]}. Give files from one kind of robot."
        )
