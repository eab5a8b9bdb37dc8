"""Finds the readings that a historian marks as bad, which count as missing and never as 0."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fawac.arrays import Flags, Indices
from fawac.data.mapping import clocks, convention
from fawac.data.mapping.companions import paired_by_name, paired_by_place, without_repeat_number
from fawac.data.mapping.file import Map
from fawac.data.mapping.lookup import Lookup
from fawac.data.signals import Derived, Log, Signal, with_derived

# In a column's name, as `normalize_name` spells it.
QUALITY_WORDS = re.compile(
    r"(^|_)(value|data|opc|ua|tag|point|signal|is|_)*"
    r"(quality|qualit[äae]+t|qual|q|status|sts|valid|validity|good|questionable|bad)"
    r"(_?(code|string|text|name|flag|detail|id))?(?=_|$)"
)
STATUS_NAME = re.compile(r"status|sts")  # Such a column may be a machine's state.
TRUE_IS_GOOD = re.compile(r"valid|good")
TRUE_IS_BAD = re.compile(r"questionable|bad")

GOOD_WORD = re.compile(r"good|gut\b")
BAD_WORD = re.compile(r"bad|uncertain|questionable|doubtful|suspect|invalid|schlecht")
FAILURE_WORD = re.compile(
    r"error|fail|time.?out|not.?connected|disconnected|no.?data|stale|offline"
)
MOST_LEVELS = 200  # A column with more is a measurement.
MOST_UNKNOWN_CODES = 16  # With more, one may meet a reading of 0 by chance.
RARE_ZERO_SHARE = 0.02  # Of a signal's good readings.
GOOD_IN_OPC_DA = range(192, 220)
UNUSED_IN_OPC_DA = range(128, 192)
MOST_VENDOR_CODES = 4  # In that range. A column with more is a measurement.
LEAST_UNCERTAIN_IN_OPC_UA = 1 << 30  # A bad code has the bit above, or is negative as an int32.


class _Table(NamedTuple):
    """What a table as a whole says of its marks.

    Attributes:
        is_long: Whether it has one reading a row.
        has_opc_da: Whether any of its marks are OPC DA's codes.
        may_grade_runs: Whether it has no dates and no mark for each tag. Then it may be no
            historian's, and "bad" may mean bad driving, so only a suspect 0 counts as missing.
    """

    is_long: bool
    has_opc_da: bool
    may_grade_runs: bool = False


def is_quality_name(name: str) -> bool:
    """Return whether a column's whole name is a usual one for a reading's quality."""
    return bool(QUALITY_WORDS.fullmatch(without_repeat_number(name)))


def with_quality_marks(log: Log, user_map: Map) -> Log:
    """Apply a table's columns of quality, but none that the map ignores or uses as a signal.

    One that stands beside a tag is for that tag. A lone one is for the whole row.
    """
    if not any(QUALITY_WORDS.search(without_repeat_number(name)) for name in log.names):
        return log
    peeked = log.peek()
    ignored = set(log.names) - set(Lookup(log, user_map.ignore).names)
    marks = [
        name
        for name in peeked
        if QUALITY_WORDS.search(without_repeat_number(name))
        and peeked[name].values.ndim == 1
        and not (name in ignored or user_map.formulas_with(name))
    ]
    lone = list(filter(is_quality_name, marks))
    # A tag that was dead throughout has no good code of its own to show which codes these are.
    has_opc_da = any(_are_opc_da_codes(peeked[name].categories()[1]) for name in marks)
    lookup = Lookup(log)
    if user_map.signal and user_map.value and lookup.has(user_map.signal):
        value = lookup.column("value", user_map.value)
        lone = [name for name in lone if name not in (value, lookup.exact(user_map.signal))]
        return _marked(log, {value: lone} if lone else {}, _Table(True, has_opc_da))

    dates = [name for name, each in peeked.items() if each.is_date or clocks.is_timestamp(each)]
    others = [name for name in peeked if name not in marks and name not in dates]
    readings = list(filter(partial(_is_reading, user_map), others))
    # `T` may be a temperature and no clock, unless it leads the table.
    in_order = [name for name in peeked if name in lone or name in readings or name in others[1:]]
    pairs = paired_by_name(marks, others, QUALITY_WORDS) or paired_by_place(
        in_order, lone, usually_follow=True
    )
    marks_of = {name: [mark] for name, mark in pairs.items()}
    if not pairs and lone:
        marks_of = dict.fromkeys(readings, lone)
    return _marked(log, marks_of, _Table(False, has_opc_da, may_grade_runs=not (pairs or dates)))


def _is_reading(user_map: Map, name: str) -> bool:
    """Return whether a column is measured, and does not say which episode or step a row is."""
    spelling = convention.normalize_name(name)
    is_id = convention.EPISODE.fullmatch(spelling) or convention.ROBOT_OR_RUN.fullmatch(spelling)
    is_clock = spelling in convention.CLOCK_WORDS or name == user_map.time
    return not (is_id or is_clock or name.casefold() in map(str.casefold, user_map.episode))


def _marked(log: Log, marks_of: dict[str, list[str]], table: _Table) -> Log:
    """Return a log in which these columns are NaN wherever one of their marks is bad."""

    def apply(names: Sequence[str], signal: Signal, *marks: Signal) -> Signal:
        if signal.values.ndim != 1:
            return signal
        is_bad = np.zeros(len(signal), bool)
        for name, mark in zip(names, marks, strict=True):
            is_bad |= _is_bad(without_repeat_number(name), mark, signal, table)
        if table.may_grade_runs:
            is_zero = signal.values == 0
            is_bad &= is_zero & (is_zero[~is_bad].sum() < RARE_ZERO_SHARE * (~is_bad).sum())
        if not is_bad.any():
            return signal
        log.notes.append(
            f"Readings of poor {names[0]!r} count as missing. If that column means something "
            "else, list it in the map's `ignore`."
        )
        return replace(signal, values=np.where(is_bad, np.nan, signal.values), is_bad=is_bad)

    return with_derived(
        log, {name: Derived([name, *each], partial(apply, each)) for name, each in marks_of.items()}
    )


def _is_bad(name: str, mark: Signal, readings: Signal, table: _Table) -> Flags:
    """Return whether a column of quality, with this name, calls each reading bad."""
    codes, levels = mark.categories()
    if _are_measured(levels):
        return np.zeros(len(codes), bool)
    is_about_readings = table.is_long or not STATUS_NAME.search(name)
    has_good_word = any(GOOD_WORD.match(str(level)) for level in levels)
    numbers = [_as_number(level) for level in levels]
    are_flags = set(numbers) <= {0, 1}
    is_opc_da = _are_opc_da_codes(levels) and (
        is_about_readings or all(number is not None and number < 256 for number in numbers)
    )
    is_opc_da |= table.has_opc_da and _is_dead(numbers, readings)

    is_bad = []
    for code, (level, number) in enumerate(zip(levels, numbers, strict=True)):
        if number is None:
            is_bad.append(_is_bad_word(level, has_good_word, is_about_readings))
        elif abs(number) >= LEAST_UNCERTAIN_IN_OPC_UA:
            is_bad.append(True)
        elif are_flags and TRUE_IS_BAD.search(name):
            is_bad.append(number == 1)
        elif are_flags and TRUE_IS_GOOD.search(name):
            is_bad.append(number == 0)
        elif is_opc_da:
            is_bad.append(number & 0xFF < GOOD_IN_OPC_DA.start)
        else:
            are_codes = is_about_readings and len(levels) <= MOST_UNKNOWN_CODES
            is_bad.append(are_codes and _reads_zero(readings, codes, code))
    return np.array([*is_bad, False]).take(codes)  # An empty cell's code is -1.


def _is_bad_word(word: str, has_good_word: bool, is_about_readings: bool) -> bool:
    """Return whether a word is bad: by itself, or as it is not the good one that its column has."""
    is_failure = is_about_readings and FAILURE_WORD.search(word)
    is_not_good = has_good_word and not GOOD_WORD.match(word)
    return bool(BAD_WORD.search(word) or is_failure or is_not_good)


def _are_measured(levels: Sequence[object]) -> bool:
    """Return whether a column's distinct values are a measurement's, such as a link's quality."""
    return len(levels) > MOST_LEVELS or any(isinstance(x, float) and x % 1 for x in levels)


def _are_opc_da_codes(levels: Sequence[object]) -> bool:
    """Return whether a column has OPC DA's good code, and few that the standard leaves unused."""
    if _are_measured(levels):
        return False
    numbers = [number for number in map(_as_number, levels) if number is not None]
    unused = sum(number in UNUSED_IN_OPC_DA for number in numbers)
    return unused <= MOST_VENDOR_CODES and any(number in GOOD_IN_OPC_DA for number in numbers)


def _is_dead(numbers: Sequence[int | None], readings: Signal) -> bool:
    """Return whether a tag has one value throughout, and no code that is good in OPC DA."""
    are_low = all(number is not None and number < UNUSED_IN_OPC_DA.start for number in numbers)
    return are_low and len(readings.categories()[1]) <= 1


def _as_number(level: object) -> int | None:
    """Return a code as a whole number, also from text such as 0x80000000; None for a word."""
    try:
        return int(level) if isinstance(level, int | float) else int(str(level), 0)
    except (ValueError, OverflowError):
        return None


def _reads_zero(readings: Signal, codes: Indices, code: int) -> bool:
    """Return whether all readings under a code of unknown meaning are 0, unlike most others."""
    is_zero = readings.values == 0
    has_code = codes == code
    return bool(is_zero[has_code].all() and not has_code.all() and is_zero[~has_code].mean() < 0.5)


def words_as_missing(signal: Signal) -> Signal:
    """Drop a signal's text if it has numbers: a word such as "I/O Timeout" is a bad reading."""
    if signal.text is None or signal.is_date:
        return signal

    has_misread_numbers = signal.parse_problem and signal.first_text_row() is not None
    is_nan = np.isnan(signal.values)
    if has_misread_numbers or is_nan.all():
        return signal
    is_bad = is_nan & np.asarray(signal.text.is_valid())
    if signal.is_bad is not None:
        is_bad |= signal.is_bad
    return replace(signal, text=None, is_bad=is_bad)
