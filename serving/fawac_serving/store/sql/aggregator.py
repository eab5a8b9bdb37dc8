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
    """Uncounted episodes, with the stored JSON that they are to be counted into.

    Attributes:
        rows: Each episode, and the status that it was last counted under.
        summary: The experiment's summary; empty at first. The counter replaces it.
        robots: The units of these episodes' robots, by robot_id. The counter replaces them.
    """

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
        """Mark as abandoned the experiment's episodes that no server has renewed for these seconds.

        A later update of one brings it back.
        """
        with self._transaction() as connection:
            is_stale = episodes.c.last_seen < time.time() - seconds
            query = _select_episodes(name, _row_address(connection)).where(IS_RUNNING, is_stale)
            query = query.limit(BATCH_ROWS).with_for_update(skip_locked=True)
            if addresses := connection.scalars(query).all():
                stale = episodes.update().where(_has_address_in(connection, addresses), IS_RUNNING)
                connection.execute(stale.values(status="abandoned"))

    def count(self, experiment: Experiment, edit: Callable[[Batch], None]) -> bool:
        """Have `edit` count the oldest batch of uncounted episodes; return False if more wait."""
        name = experiment.name
        row_columns = [episodes.c[field] for field in Row._fields]
        uncounted = _select_episodes(name, *row_columns).where(IS_UNCOUNTED)
        uncounted = uncounted.order_by(episodes.c.first_seen)
        with self._transaction() as connection:  # Usually there are none, and no lock is needed.
            if connection.execute(uncounted.limit(1)).first() is None:
                return True

        with self._transaction() as connection:
            summary = self._lock_summary(connection, name)
            query = uncounted.add_columns(episodes.c.counted, _row_address(connection))
            query = query.limit(BATCH_ROWS).with_for_update(skip_locked=True)
            rows = []
            addresses = []
            for *fields, counted_status, address in connection.execute(query).all():
                rows.append((Row._make(fields), counted_status))
                addresses.append(address)

            batch = Batch(rows, summary, {})
            if experiment.unit == "robot":
                batch.robots = _read_units(connection, name, {row.robot_id for row, _ in rows})
            edit(batch)

            counted = episodes.update().where(_has_address_in(connection, addresses))
            connection.execute(counted.values(counted=episodes.c.status))
            self._save(connection, name, batch)
        return len(rows) < BATCH_ROWS

    def _lock_summary(self, connection: sa.Connection, name: str) -> str:
        """Return the summary through a write that changes nothing, so that replicas take turns."""
        upsert = self._insert(summaries).values(experiment=name, body="")
        upsert = upsert.on_conflict_do_update(
            index_elements=["experiment"], set_={"body": summaries.c.body}
        )
        summary: str = connection.scalar(upsert.returning(summaries.c.body))
        return summary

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
        is_known_robot = sa.exists().where(
            robots.c.experiment == name, robots.c.robot_id == columns.robot_id
        )
        count_new_robots = sa.func.count(sa.case((~is_known_robot, 1)))
        of_new_robots = count_new_robots if experiment.unit == "robot" else sa.literal(0)

        group = [columns.policy, columns.policy_version, columns.epoch, columns.share]
        query = _select_episodes(name, *group, sa.func.count(), of_new_robots)
        query = query.where(IS_RUNNING).group_by(*group)
        with self._transaction() as connection:
            running = [RunningEpisodes._make(each) for each in connection.execute(query)]
            summary = connection.scalar(sa.select(summaries.c.body).filter_by(experiment=name))
        return summary or "", running


def _read_units(connection: sa.Connection, name: str, robot_ids: set[str]) -> dict[str, str]:
    """Return the JSON of those robots that have a unit in this experiment, by robot_id."""
    query = sa.select(robots.c.robot_id, robots.c.body).filter_by(experiment=name)
    query = query.where(robots.c.robot_id.in_(robot_ids))
    return dict(connection.execute(query).tuples().all())


def _select_episodes(name: str, *columns: Any) -> sa.Select[Any]:
    return sa.select(*columns).select_from(episodes).where(episodes.c.experiment == name)


def _row_address(connection: sa.Connection) -> Any:
    """Return the column of a row's physical address: quicker than its key, and fixed if locked."""
    return sa.literal_column("rowid" if connection.dialect.name == "sqlite" else "ctid")


def _has_address_in(connection: sa.Connection, addresses: Sequence[Any]) -> Any:
    if connection.dialect.name == "sqlite":
        return _row_address(connection).in_(addresses)
    return sa.text("ctid = ANY(CAST(:addresses AS tid[]))").bindparams(addresses=list(addresses))
