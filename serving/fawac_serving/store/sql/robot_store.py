"""The robots in the database. Every method blocks, so none runs on the event loop."""

import time
from collections.abc import Callable, Collection, Sequence
from contextlib import AbstractContextManager
from dataclasses import fields
from typing import Any

import sqlalchemy as sa

from fawac_serving.store.robot import KEPT_UNLESS_GIVEN, Robot
from fawac_serving.store.sql.incident_store import IS_UNHANDLED
from fawac_serving.store.sql.schema import episodes, fleet, incidents

RECENT_SECONDS = 3600  # An incident that nobody has acknowledged needs attention for this long.
MOST_RECENT_INCIDENTS = 5000  # Older ones do not change the order, so that it stays quick.
MOST_ROBOTS = 100_000
RETRY_SECONDS = 10.0

_FIELDS = [each.name for each in fields(Robot)]
_COLUMNS = [fleet.c[name] for name in _FIELDS]


class RobotStore:
    """The table of robots.

    Args:
        transaction: Opens one.
        insert: The database's own INSERT for that table, which can resolve conflicts.
    """

    def __init__(
        self, transaction: Callable[[], AbstractContextManager[sa.Connection]], insert: Any
    ) -> None:
        self._transaction = transaction
        new = insert.excluded
        replaced = ("state", "server", "as_of", "last_contact", "missing_at", "pages_if_missing")
        self._upsert = insert.on_conflict_do_update(
            index_elements=["robot_id"],
            set_={name: new[name] for name in replaced}
            | {name: sa.func.coalesce(new[name], fleet.c[name]) for name in KEPT_UNLESS_GIVEN},
            # A replica that a robot has left must not overwrite what another has heard since.
            where=(new.server == fleet.c.server) | (new.as_of > fleet.c.as_of),
        )

    def save(self, robots: Sequence[Robot], server: str) -> None:
        """Store what this server has heard from these robots."""
        rows = [
            {name: getattr(robot, name) for name in _FIELDS}
            | {"server": server, "as_of": robot.last_contact, "first_seen": robot.last_contact}
            # In key order, so that two replicas' batches cannot deadlock.
            for robot in sorted(robots, key=lambda each: each.robot_id)
        ]
        with self._transaction() as connection:
            connection.execute(self._upsert, rows)

    def count_expected(self) -> int:
        """Return how many robots are expected to call again."""
        query = sa.select(sa.func.count()).where(fleet.c.missing_at > 0)
        with self._transaction() as connection:
            return connection.scalar(query) or 0

    def mark_missing(self, most: int) -> list[Robot]:
        """Mark robots that are overdue, and return them as they were. Only one replica gets each.

        Each is overdue again after `RETRY_SECONDS`, unless `confirm_missing` is called for it.
        """
        now = time.time()
        is_overdue = fleet.c.missing_at < now
        overdue = sa.select(*_COLUMNS).where(is_overdue).order_by(fleet.c.missing_at).limit(most)
        with self._transaction() as connection:
            rows = connection.execute(overdue.with_for_update(skip_locked=True))
            robots = {row.robot_id: Robot(*row) for row in rows}
            if not robots:  # As it usually is, so that SQLite needs no lock.
                return []
            update = fleet.update().where(fleet.c.robot_id.in_(robots), is_overdue)
            update = update.values(state="missing", missing_at=now + RETRY_SECONDS)
            return [robots[each] for each in connection.scalars(update.returning(fleet.c.robot_id))]

    def confirm_missing(self, robot_ids: Collection[str]) -> None:
        """Note that nobody is still to be paged for these missing robots."""
        update = fleet.update().where(fleet.c.robot_id.in_(robot_ids), fleet.c.state == "missing")
        with self._transaction() as connection:
            connection.execute(update.values(missing_at=None))

    def no_longer_missing(self, robot_ids: Collection[str]) -> dict[str, str]:
        """Return the state of each of these robots that is not missing."""
        query = sa.select(fleet.c.robot_id, fleet.c.state).where(fleet.c.state != "missing")
        with self._transaction() as connection:
            rows = connection.execute(query.where(fleet.c.robot_id.in_(robot_ids)))
            return dict(rows.tuples().all())

    def prune(self) -> None:
        """Delete the longest unheard of the robots that are not calling, past `MOST_ROBOTS`."""
        by_age = sa.select(fleet.c.last_contact).order_by(fleet.c.last_contact.desc())
        with self._transaction() as connection:
            if cutoff := connection.scalar(by_age.offset(MOST_ROBOTS).limit(1)):
                is_gone = fleet.c.missing_at.is_(None) & (fleet.c.last_contact <= cutoff)
                connection.execute(fleet.delete().where(is_gone))

    def get(self, robot_id: str) -> Robot | None:
        """Return the robot with this id, or None."""
        with self._transaction() as connection:
            row = connection.execute(sa.select(*_COLUMNS).filter_by(robot_id=robot_id)).first()
        return Robot(*row) if row else None

    def count_by_state(self) -> dict[str, int]:
        """Return how many robots are in each state."""
        query = sa.select(fleet.c.state, sa.func.count()).group_by(fleet.c.state)
        with self._transaction() as connection:
            return dict(connection.execute(query).tuples().all())

    def by_urgency(self, search: str, state: str, most: int, skipped: int = 0) -> list[Robot]:
        """Return robots, those that need attention first.

        Args:
            search: Only those whose id or policy holds this text, in any case.
            state: Only those in this state. If it is empty, all but the retired.
            most: How many.
            skipped: How many to pass over first.
        """
        urgency = _urgency_of_incidents()
        rank = sa.case(
            (urgency.c.rank == 0, 0),
            (fleet.c.state == "missing", 1),
            (urgency.c.rank.is_not(None), 1 + urgency.c.rank),
            (fleet.c.problems != "", 4),
            (fleet.c.state == "closed", 6),
            else_=5,
        )
        query = sa.select(*_COLUMNS).outerjoin(urgency, urgency.c.robot_id == fleet.c.robot_id)
        query = query.where(fleet.c.state == state if state else fleet.c.state != "retired")
        if search:
            in_id = fleet.c.robot_id.icontains(search, autoescape=True)
            query = query.where(in_id | fleet.c.policy.icontains(search, autoescape=True))
        query = query.order_by(
            rank, sa.func.coalesce(urgency.c.incidents, 0).desc(), fleet.c.robot_id
        )
        with self._transaction() as connection:
            return [Robot(*row) for row in connection.execute(query.limit(most).offset(skipped))]

    def episodes(self, robot_id: str, most: int) -> Sequence[sa.RowMapping]:
        """Return the rows of a robot's latest stored episodes, the newest first."""
        query = episodes.select().filter_by(robot_id=robot_id).order_by(episodes.c.last_seen.desc())
        with self._transaction() as connection:
            return connection.execute(query.limit(most)).mappings().all()


def _urgency_of_incidents() -> sa.Subquery:
    """Return each robot's count of incidents that need attention, and the most urgent one's rank.

    That is 0 if it is open, 1 if it has lately ended, and 2 if it is open but acknowledged.
    """
    columns = incidents.c
    still_open = sa.select(columns.robot_id, sa.case((IS_UNHANDLED, 0), else_=2).label("rank"))
    still_open = still_open.where(columns.resolved_at.is_(None))

    latest = sa.select(columns.robot_id, IS_UNHANDLED.label("is_unhandled"))
    latest = latest.where(columns.resolved_at > time.time() - RECENT_SECONDS)
    recent = latest.order_by(columns.resolved_at.desc()).limit(MOST_RECENT_INCIDENTS).subquery()
    ended = sa.select(recent.c.robot_id, sa.literal(1)).where(recent.c.is_unhandled)

    both = sa.union_all(still_open, ended).subquery()
    figures = sa.func.min(both.c.rank).label("rank"), sa.func.count().label("incidents")
    return sa.select(both.c.robot_id, *figures).group_by(both.c.robot_id).subquery()
