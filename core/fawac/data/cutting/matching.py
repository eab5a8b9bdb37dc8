"""Matches the columns of several logs by their names."""

from collections.abc import Sequence

from fawac.data.cutting.ends import LogEpisodes
from fawac.data.mapping.convention import strip_vector_prefix
from fawac.errors import DataError
from fawac.names import Names, conflict_in, listed

ARRAYS_BY_ROLE = {"observation": ("observations", "final_observations"), "action": ("actions",)}


def are_positional(names: Sequence[str]) -> bool:
    """Return whether names only give positions, as `obs_0, obs_1` do, like a plain array."""
    parts = [strip_vector_prefix(name) for name in names]
    from_zero = [str(index) for index in range(len(parts))]
    from_one = [str(index + 1) for index in range(len(parts))]
    return parts in (from_zero, from_one)


def order_of(names: Sequence[str], wanted: Sequence[str]) -> list[int] | None:
    """Return the index in `names` of each of `wanted`, or None if they are not the same signals.

    Names are compared as they are, and failing that without a prefix such as `obs_`.
    """
    for simplify in (str, strip_vector_prefix):
        ours = list(map(simplify, names))
        theirs = list(map(simplify, wanted))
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
    observation = _match_role(logs, "observation", notes)
    action = _match_role(logs, "action", notes)
    _match_costs(logs)
    return Names(observation, action)


def _match_costs(logs: Sequence[LogEpisodes]) -> None:
    """Put every log's costs in the order of the first log's."""

    def costs_of(log: LogEpisodes) -> str:
        return listed(log.cost_names) if any(log.cost_names) else "one with no name"

    first = logs[0]
    for log in logs:
        if log.cost_names == first.cost_names:
            continue
        if set(log.cost_names) != set(first.cost_names):
            raise DataError(
                f"The costs of {log.source} are {costs_of(log)}, but those of {first.source} are "
                f"{costs_of(first)}. Give logs with the same costs, or name them in a map."
            )
        log.costs = log.costs[:, [log.cost_names.index(name) for name in first.cost_names]]
        log.cost_names = first.cost_names


def _match_role(
    logs: Sequence[LogEpisodes], role: str, notes: list[tuple[str, str]]
) -> tuple[str, ...]:
    """Reorder the columns of the "observation" or the "action", and return their names."""
    reference = _reference_log(logs, role)
    wanted: tuple[str, ...] = getattr(reference.names, role)

    for log in logs:
        names = getattr(log.names, role)
        order = order_of(names, wanted) if names else None
        if order is None and not are_positional(names):
            conflict = conflict_in(role, wanted, names)
            raise DataError(
                f"{log.source} holds other signals than {reference.source}: {conflict}. Give logs "
                "from one kind of robot, or name the signals that they share in a map."
            )
        _require_same_size(log, reference)

        if order is None and not are_positional(wanted):
            notes.append((log.source, f"Its {role}s have no names, and were matched by place."))
        elif order and order != sorted(order):
            for array in ARRAYS_BY_ROLE[role]:
                setattr(log, array, getattr(log, array)[:, order])
    return wanted


def _reference_log(logs: Sequence[LogEpisodes], role: str) -> LogEpisodes:
    """Return the first log with real names for a role; else with positional ones; else any."""
    named = [log for log in logs if getattr(log.names, role)]
    for log in named:
        if not are_positional(getattr(log.names, role)):
            return log
    return named[0] if named else logs[0]


def _require_same_size(log: LogEpisodes, reference: LogEpisodes) -> None:
    observation_dim = log.observations.shape[1]
    action_dim = log.actions.shape[1]
    wanted_observation_dim = reference.observations.shape[1]
    wanted_action_dim = reference.actions.shape[1]
    if observation_dim != wanted_observation_dim or action_dim != wanted_action_dim:
        raise DataError(
            f"{log.source} has {observation_dim} observations and {action_dim} actions, but "
            f"{reference.source} has {wanted_observation_dim} and {wanted_action_dim}. Give files "
            "from one kind of robot."
        )
