"""Refuses a signal whose unit changes within a log, or from one log to the next."""

import re
import unicodedata

from fawac.data.mapping.named_order import LabelOrders
from fawac.data.signals import Log, Signal

UNIT_FIX = (
    "Convert the logs to one unit, spelled one way. If a column of units means something else, "
    "list it in the map's `ignore`."
)
UNKNOWN_UNITS = ("", "-", "1")


def require_same_unit(log: Log, name: str, signal: Signal, earlier: LabelOrders) -> None:
    """Refuse a signal whose unit changes, or differs from the one in `earlier`; else add it."""
    for unit in signal.units:
        if _plain_unit(unit) in UNKNOWN_UNITS:
            continue
        first, source = earlier.setdefault(("unit", "", name), (unit, log.source))
        if _plain_unit(unit) != _plain_unit(first):
            problem = f"its units differ: {unit!r} here, but {first!r} earlier, in {source}."
            raise log.error(name, f"{problem} {UNIT_FIX}")


def _plain_unit(unit: str) -> str:
    """Return a unit without brackets or letter case, though mega and milli stay apart."""
    unit = unicodedata.normalize("NFKC", unit).replace("°", "deg")
    unit = re.sub(r"[\s\[\]()]", "", unit)
    return re.sub(r"^M(?=W|V|Pa|N|J|Hz)", "mega", unit).casefold()
