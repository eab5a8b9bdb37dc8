"""Matches the columns of several logs by their names."""

from collections.abc import Sequence

from fawac.data.cutting.ends import Run
from fawac.data.mapping.convention import own_part
from fawac.errors import DataError
from fawac.names import Names, conflict_in

ARRAYS = {"observation": ("observations", "finals"), "action": ("actions",)}


def are_places(names: Sequence[str]) -> bool:
    """`obs_0, obs_1` say no more than an array does."""
    parts = [own_part(name) for name in names]
    return any(parts == [str(first + at) for at in range(len(parts))] for first in (0, 1))


def order_of(names: Sequence[str], wanted: Sequence[str]) -> list[int] | None:
    """Where each of `wanted` is among `names`; None if they are not the same signals."""
    for spell in (str, own_part):
        ours, theirs = list(map(spell, names)), list(map(spell, wanted))
        if len(set(ours)) == len(ours) and sorted(ours) == sorted(theirs):
            return [ours.index(name) for name in theirs]
    return None


def match_columns(runs: Sequence[Run], notes: list[tuple[str, str]]) -> Names:
    """Puts every run's columns in the order of the first that names them, and returns those."""
    chosen = []
    for role, arrays in ARRAYS.items():
        named = [run for run in runs if getattr(run.names, role)] or runs
        first = next((run for run in named if not are_places(getattr(run.names, role))), named[0])
        wanted = getattr(first.names, role)
        for run in runs:
            names = getattr(run.names, role)
            order = order_of(names, wanted) if names else None
            if order is None and not are_places(names):
                conflict = conflict_in(role, wanted, names)
                raise DataError(
                    f"{run.source} holds other signals than {first.source}: {conflict}. Give logs "
                    "from one kind of robot, or name the signals that they share in a map."
                )
            _require_same_size(run, first)
            if order is None and not are_places(wanted):
                notes.append((run.source, f"Its {role}s have no names, and were matched by place."))
            elif order and order != sorted(order):
                for array in arrays:
                    setattr(run, array, getattr(run, array)[:, order])
        chosen.append(wanted)
    return Names(*chosen)


def _require_same_size(run: Run, first: Run) -> None:
    size, wanted = ((x.observations.shape[1], x.actions.shape[1]) for x in (run, first))
    if size != wanted:
        raise DataError(
            f"{run.source} has {size[0]} observations and {size[1]} actions, but {first.source} "
            f"has {wanted[0]} and {wanted[1]}. Give files from one kind of robot."
        )
