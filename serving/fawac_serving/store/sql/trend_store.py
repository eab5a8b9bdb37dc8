"""Each policy's counts over time. Every method blocks, so none runs on the event loop."""

import time
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import Any

import sqlalchemy as sa

from fawac_serving.store.sql.schema import trends

MINUTE = 60
HOUR = 3600
KEPT_SECONDS = {MINUTE: 3 * HOUR, HOUR: 8 * 24 * HOUR}  # By the period's length.

Totals = dict[str, float]  # By name.


class TrendStore:
    """The table of trends.

    Args:
        transaction: Opens one.
        insert: The database's own INSERT for that table, which can resolve conflicts.
    """

    def __init__(
        self, transaction: Callable[[], AbstractContextManager[sa.Connection]], insert: Any
    ) -> None:
        self._transaction = transaction
        self._upsert = insert.on_conflict_do_update(
            index_elements=list(trends.primary_key),
            set_={"total": trends.c.total + insert.excluded.total},
        )

    def add(self, amounts: Mapping[tuple[str, str, str], float], moment: float) -> None:
        """Add amounts, by policy, version and name, to the periods that hold a Unix time."""
        rows = [
            {"period_seconds": period, "start": int(moment // period * period)}
            | {"policy": policy, "version": version, "name": name, "total": amount}
            for period in KEPT_SECONDS
            # In key order, so that two replicas' batches cannot deadlock.
            for (policy, version, name), amount in sorted(amounts.items())
        ]
        with self._transaction() as connection:
            connection.execute(self._upsert, rows)

    def prune(self) -> None:
        """Delete the periods that are too old to be shown."""
        with self._transaction() as connection:
            for period, seconds in KEPT_SECONDS.items():
                is_old = trends.c.start < time.time() - seconds
                connection.execute(trends.delete().filter_by(period_seconds=period).where(is_old))

    def by_period(self, period: int, since: float) -> dict[str, dict[int, Totals]]:
        """Return the totals of all versions together, by policy and then by the period's start."""
        keys = (trends.c.policy, trends.c.start, trends.c.name)
        found: dict[str, dict[int, Totals]] = defaultdict(lambda: defaultdict(dict))
        for policy, start, name, total in self._sums(keys, period, since):
            found[policy][start][name] = total
        return found

    def by_version(self, since: float) -> dict[tuple[str, str], Totals]:
        """Return the totals of the hours that began after a Unix time, by policy and version."""
        keys = (trends.c.policy, trends.c.version, trends.c.name)
        found: dict[tuple[str, str], Totals] = defaultdict(dict)
        for policy, version, name, total in self._sums(keys, HOUR, since):
            found[policy, version][name] = total
        return found

    def _sums(self, keys: tuple[sa.Column[Any], ...], period: int, since: float) -> list[Any]:
        query = sa.select(*keys, sa.func.sum(trends.c.total)).group_by(*keys)
        query = query.where(trends.c.period_seconds == period, trends.c.start >= int(since))
        with self._transaction() as connection:
            return list(connection.execute(query))
