"""The stages that a table goes through before the map is applied to it."""

from collections.abc import Iterator

from fawac.data.mapping.file import Map
from fawac.data.mapping.named_order import with_named_order
from fawac.data.mapping.quality import with_quality_marks
from fawac.data.mapping.reshape import pivot_long_table
from fawac.data.mapping.table_clocks import with_date_and_time_joined, with_own_clocks
from fawac.data.signals import Layout, Log


def prepare(log: Log, user_map: Map) -> Iterator[Log]:
    """Yield a log with what its columns say of each other applied; several for some long tables.

    Raises:
        DataError: A table's clock or tags cannot be read.
    """
    if log.layout is Layout.ROWS:
        log = with_date_and_time_joined(log, user_map)
        log = with_named_order(log)
        log = with_quality_marks(log, user_map)
        log = with_own_clocks(log, user_map)
    yield from pivot_long_table(log, user_map)
