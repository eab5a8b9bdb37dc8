"""Pairs each tag of a wide table with the column beside it that holds its time or its quality."""

import re
from collections.abc import Sequence

from fawac.data.mapping.convention import normalize_name

VALUE_WORDS = re.compile(r"(^|_)(value_?y?|val|y)(?=_|$)")
# After a name that repeats. Not straight after a short one, since `q1` and `t2` are signals.
REPEAT_NUMBER = re.compile(r"( #|\.|_|(?<=[a-zA-Z]{4}) ?)\d+$")


def without_repeat_number(name: str) -> str:
    """Return `quality` for each of `Quality`, `Quality #2`, `Quality.1` and `Quality3`."""
    return normalize_name(REPEAT_NUMBER.sub("", name))


def paired_by_name(
    companions: Sequence[str], others: Sequence[str], words: re.Pattern[str]
) -> dict[str, str]:
    """Return the companion of each column that has one under its own name, as `level Time` is.

    Args:
        companions: The columns that may belong to another.
        others: The columns that they may belong to.
        words: Matches what a companion's name has besides its tag, as `normalize_name` spells it.
    """
    by_tag = {words.sub("", normalize_name(name)).strip("_"): name for name in companions}
    by_tag.pop("", None)
    pairs = {}
    for name in others:
        spelling = normalize_name(name)
        if found := by_tag.get(spelling) or by_tag.get(VALUE_WORDS.sub("", spelling).strip("_")):
            pairs[name] = found
    return pairs


def paired_by_place(
    names: Sequence[str], companions: Sequence[str], usually_follow: bool
) -> dict[str, str]:
    """Return the companion beside each other column, if all have one name: `Time, a, Time, b`.

    Args:
        names: The tags and the companions, in the table's order.
        companions: The columns that belong to a tag.
        usually_follow: Whether they come after their tags, where the table's ends do not say.
    """
    if len(companions) < 2 or len(set(map(without_repeat_number, companions))) > 1:
        return {}
    is_first, is_last = names[0] in companions, names[-1] in companions
    follow = usually_follow if is_first == is_last else is_last
    pairs = {}
    latest = None
    for name in reversed(names) if follow else names:
        if name in companions:
            latest = name
        elif latest:
            pairs[name] = latest
    return pairs
