"""The names of a policy's observations and actions, and values given by those names."""

import difflib
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from fawac.errors import InvalidRequestError

MOST_LISTED = 12
LONGEST_SHOWN = 80


class Names(NamedTuple):
    """The names of a policy's values, in the order of the arrays' columns; empty if it has none."""

    observation: tuple[str, ...] = ()
    action: tuple[str, ...] = ()

    def conflict(self, other: "Names") -> str | None:
        """Say how two sets of names differ, or return None. A side without names never differs."""
        return next(filter(None, map(conflict_in, self._fields, self, other)), None)


def conflict_in(role: str, ours: Sequence[str], theirs: Sequence[str]) -> str | None:
    """Say how two lists of names differ. Return None if they agree, or either is empty.

    Args:
        role: "observation" or "action", for the message.
        ours: The names that are expected.
        theirs: The names that were given.
    """
    if not ours or not theirs or ours == theirs:
        return None
    if set(ours) == set(theirs):
        return f"the {role}s are in the order {listed(theirs)}, not {listed(ours)}"
    new = listed(name for name in theirs if name not in ours)
    lost = listed(name for name in ours if name not in theirs)
    return f"the {role}s have {new or 'nothing'} in place of {lost or 'nothing'}"


def listed(names: Iterable[str], most: int = MOST_LISTED) -> str:
    """Return names for a message: quoted, so that each stays text, and at most `most` of them."""
    names = list(names)
    shown = ", ".join(repr(name[:LONGEST_SHOWN]) for name in names[:most])
    return shown + (f" and {len(names) - most} more" if len(names) > most else "")


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return " Did you mean ...?" with the nearest known name, or "" if none is near."""
    close = difflib.get_close_matches(name[:LONGEST_SHOWN], list(known), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def in_order(values: Mapping[str, float], names: Sequence[str], owner: str) -> list[float]:
    """Return named values as a list.

    Args:
        values: By name.
        names: The order. They must be exactly the mapping's keys.
        owner: Whose names they are, for the message.

    Raises:
        InvalidRequestError: A name is missing or unknown, or the owner has none.
    """
    if not names:
        raise InvalidRequestError(
            f"{owner} has no names for its values. Give them as a list, or train it on a log "
            "that names them."
        )
    # Asked with `in`, since reading a missing key of a protobuf map would add it.
    missing = [name for name in names if name not in values]
    if not missing and len(values) == len(names):
        return [values[name] for name in names]
    unknown = sorted(set(values) - set(names))
    problems = [f"misses {listed(missing)}"] if missing else []
    problems += [f"does not know {listed(unknown)}"] if unknown else []
    raise InvalidRequestError(f"{owner} {' and '.join(problems)}. It takes {listed(names)}.")
