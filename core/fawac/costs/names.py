"""The names of a robot's costs. A lone cost needs none, and then its name is ""."""

import re
from collections.abc import Collection, Mapping
from typing import Any

from fawac.errors import InvalidRequestError
from fawac.settings import plain_key

MOST_COSTS = 8
LONGEST_NAME = 32
# A name is also a metric's label, and part of a column's name.
VALID_NAME = re.compile(rf"[a-z][a-z0-9_]{{0,{LONGEST_NAME - 1}}}")


def by_cost_name(values: Any) -> Any:
    """Return a mapping with its keys spelled as costs' names, and anything else as it is.

    Like the keys of a settings file, names are put in lower case, with `_` for spaces and dashes.

    Raises:
        ValueError: A name is not valid or is repeated, or there are too many.
    """
    if not isinstance(values, Mapping):
        return values
    if len(values) > MOST_COSTS:
        raise ValueError(
            f"there are {len(values)} costs; add some up, to have {MOST_COSTS} at most"
        )

    named = {}
    for spelled, value in values.items():
        name = plain_key(str(spelled))
        if not VALID_NAME.fullmatch(name):
            raise ValueError(
                f"{str(spelled)[:80]!r} cannot name a cost; use up to {LONGEST_NAME} letters "
                "from a to z, digits and underscores, with a letter first"
            )
        if name in named:
            raise ValueError(f"the cost {name!r} is given twice")
        named[name] = value
    return named


def require_few_and_short(names: Collection[str]) -> None:
    """Raise InvalidRequestError if a robot reports too many named costs, or too long a name."""
    if len(names) > MOST_COSTS or any(len(name) > LONGEST_NAME for name in names):
        raise InvalidRequestError(
            f"Give at most {MOST_COSTS} costs, with names of at most {LONGEST_NAME} characters."
        )
