"""Hands each episode to its experiment's summary exactly once, whichever replica asks.

An episode is marked as counted in the transaction that stores the summary, so no clock or order of
commits matters. Every method blocks, so none runs on the event loop.
"""

import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from fawac_serving.store.experiment import Experiment
from fawac_serving.store.outcome import Row, RunningEpisodes
from fawac_serving.store.sql.schema import IS_RUNNING, IS_UNCOUNTED, episodes, robots, summaries

BATCH_ROWS = 2000  # Outcomes wait while one is counted on SQLite.


@dataclass
class Batch:
    """Each row comes with the status that it was last counted under. The rest is JSON, to edit."""

    rows: Sequence[tuple[Row, str]]
    summary: str
    robots: dict[str, str]


class OutcomeAggregator:
    """Counts an experiment's episodes into its stored summary.

    Args:
        transaction: Opens one.
        insert: Returns the database's own INSERT for a table, which can resolve conflicts.
    """

    def __init__(
        self,
        transaction: Callable[[], AbstractContextManager[sa.Connection]],
        insert: Callable[[sa.Table], Any],
    ) -> None:
        self._transaction = transaction
        self._insert = insert

    def abandon_stale(self, name: str, seconds: float) -> None:
        """Mark as abandoned the episodes that no server has renewed for these seconds.

        A later word of one brings it back.
        """
        with self._transaction() as connection:
            query = _select_episodes(name, _row_address(connection)).where(IS_RUNNING)
            query = query.where(episodes.c.last_seen < time.time() - seconds).limit(BATCH_ROWS)
            if addresses := connection.scalars(query.with_for_update(skip_locked=True)).all():
                stale = episodes.update().where(_has_address_in(connection, addresses), IS_RUNNING)
                connection.execute(stale.values(status="abandoned"))

    def count(self, experiment: Experiment, edit: Callable[[Batch], None]) -> bool:
        """Have `edit` count the oldest batch of uncounted episodes; return False if more wait."""
        name = experiment.name
        waiting = _select_episodes(name, *(episodes.c[field] for field in Row._fields)).where(
            IS_UNCOUNTED
        )
        waiting = waiting.order_by(episodes.c.first_seen)
        with self._transaction() as connection:
            if connection.execute(waiting.limit(1)).first() is None:
                return True
        with self._transaction() as connection:
            # A write comes first, so that counters take turns on either database.
            lock = self._insert(summaries).values(experiment=name, body="")
            lock = lock.on_conflict_do_update(
                index_elements=["experiment"], set_={"body": summaries.c.body}
            )
            summary = connection.scalar(lock.returning(summaries.c.body))
            query = waiting.add_columns(episodes.c.counted, _row_address(connection)).limit(
                BATCH_ROWS
            )
            found = connection.execute(query.with_for_update(skip_locked=True)).all()
            batch = Batch([(Row._make(each[:-2]), each[-2]) for each in found], summary, {})
            if experiment.unit == "robot":
                known = sa.select(robots.c.robot_id, robots.c.body).filter_by(experiment=name)
                known = known.where(robots.c.robot_id.in_({each[0] for each in found}))
                batch.robots = dict(connection.execute(known).tuples().all())
            edit(batch)
            counted = episodes.update().where(
                _has_address_in(connection, [each[-1] for each in found])
            )
            connection.execute(counted.values(counted=episodes.c.status))
            self._save(connection, name, batch)
        return len(found) < BATCH_ROWS

    def _save(self, connection: sa.Connection, name: str, batch: Batch) -> None:
        connection.execute(summaries.update().filter_by(experiment=name).values(body=batch.summary))
        if batch.robots:
            insert = self._insert(robots)
            connection.execute(
                insert.on_conflict_do_update(
                    index_elements=list(robots.primary_key), set_={"body": insert.excluded.body}
                ),
                [{"experiment": name, "robot_id": k, "body": v} for k, v in batch.robots.items()],
            )

    def read(self, experiment: Experiment) -> tuple[str, list[RunningEpisodes]]:
        """Return the summary as JSON, and the running episodes, which it does not hold yet."""
        name = experiment.name
        columns = episodes.c
        groups = [columns[field] for field in RunningEpisodes._fields[:-2]]
        is_known = sa.exists().where(
            robots.c.experiment == name, robots.c.robot_id == columns.robot_id
        )
        new = (
            sa.func.count(sa.case((~is_known, 1))) if experiment.unit == "robot" else sa.literal(0)
        )
        running = (
            _select_episodes(name, *groups, sa.func.count(), new)
            .where(IS_RUNNING)
            .group_by(*groups)
        )
        with self._transaction() as connection:
            begun = [RunningEpisodes._make(each) for each in connection.execute(running)]
            summary = connection.scalar(sa.select(summaries.c.body).filter_by(experiment=name))
        return summary or "", begun


def _select_episodes(name: str, *columns: Any) -> sa.Select[Any]:
    return sa.select(*columns).select_from(episodes).where(episodes.c.experiment == name)


def _row_address(connection: sa.Connection) -> Any:
    """Where a row lies, which holds while it is locked. That is far quicker than its key."""
    return sa.literal_column("rowid" if connection.dialect.name == "sqlite" else "ctid")


def _has_address_in(connection: sa.Connection, addresses: Sequence[Any]) -> Any:
    if connection.dialect.name == "sqlite":
        return _row_address(connection).in_(addresses)
    return sa.text("ctid = ANY(CAST(:addresses AS tid[]))").bindparams(addresses=list(addresses))
