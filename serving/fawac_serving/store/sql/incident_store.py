"""Incidents in the database. Every method blocks, so none runs on the event loop."""

import time
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

import sqlalchemy as sa

from fawac_serving.store.incident import BlackBoxHeader, Incident, IncidentFilter
from fawac_serving.store.sql.schema import IS_FALSE_ALARM, incidents

ROW_BYTES = 500  # Besides the black box.
PRUNED_AT_ONCE = 2000  # A transaction has only seconds.
ORPHANED = "The server that raised it stopped."

_LISTED = [incidents.c[name] for name in Incident.model_fields if name not in ("scene", "box")]
_IS_OPEN = incidents.c.resolved_at.is_(None)
IS_UNHANDLED = incidents.c.acknowledged_at.is_(None) & incidents.c.false_alarm_at.is_(None)
_IN_STATE = {
    "open": incidents.c.ending == "",
    "unacknowledged": IS_UNHANDLED,
    "acknowledged": incidents.c.acknowledged_at.is_not(None),
    "false alarm": incidents.c.false_alarm_at.is_not(None),
} | {ending: incidents.c.ending == ending for ending in ("recovered", "ended", "lost")}
# Only operators write these, so a server's own copy of an incident never overwrites them.
_OPERATORS_FIELDS = {
    "acknowledged_at",
    "acknowledged_by",
    "false_alarm_at",
    "false_alarm_by",
    "note",
}
_NOT_SAVED = {"scene", "box", *_OPERATORS_FIELDS}


class IncidentStore:
    """The table of incidents.

    Args:
        transaction: Opens one.
        insert: The database's own INSERT for that table, which can resolve conflicts.
    """

    def __init__(
        self, transaction: Callable[[], AbstractContextManager[sa.Connection]], insert: Any
    ) -> None:
        self._transaction = transaction
        changing = [name for name in Incident.model_fields if name not in {"id", *_NOT_SAVED}]
        changing += ["server", "last_seen", "changed_at"]
        self._upsert = insert.on_conflict_do_update(
            index_elements=["id"],
            set_={name: insert.excluded[name] for name in changing},
            # A replica that a robot has left must not end what has since fired again on another.
            where=insert.excluded.last_fired_at >= incidents.c.last_fired_at,
        )

    def save(
        self,
        changed: Sequence[Incident],
        boxes: Mapping[str, tuple[BlackBoxHeader, bytes]],
        server: str,
    ) -> None:
        """Add or update these incidents as this server's, with any black boxes by id."""
        now = time.time()
        common = {"server": server, "last_seen": now, "changed_at": now, "size": ROW_BYTES}
        # In key order, so that two replicas' batches cannot deadlock.
        in_order = sorted(changed, key=lambda each: each.id)
        rows = [each.model_dump(exclude=_NOT_SAVED) | common for each in in_order]

        box_rows = []
        for key, (header, box) in boxes.items():
            header_json = header.model_dump_json()
            size = ROW_BYTES + len(header_json) + len(box)
            box_rows.append({"key": key, "scene": header_json, "box": box, "size": size})

        with self._transaction() as connection:
            connection.execute(self._upsert, rows)
            if box_rows:
                update = incidents.update().where(incidents.c.id == sa.bindparam("key"))
                connection.execute(update, box_rows)

    def heartbeat(self, server: str) -> None:
        """Note that this server's open incidents are still being followed."""
        ours = incidents.update().where(_IS_OPEN, incidents.c.server == server)
        with self._transaction() as connection:
            connection.execute(ours.values(last_seen=time.time()))

    def resolve_orphans(self, timeout_seconds: float) -> list[Incident]:
        """Resolve and return the open incidents that have had no heartbeat for this long."""
        stale = incidents.update().where(
            _IS_OPEN, incidents.c.last_seen < time.time() - timeout_seconds
        )
        stale = stale.values(
            resolved_at=incidents.c.last_seen,
            resolution=ORPHANED,
            ending="lost",
            changed_at=time.time(),
        )
        with self._transaction() as connection:
            return [
                Incident(**row._mapping) for row in connection.execute(stale.returning(*_LISTED))
            ]

    def prune(self, seconds: float, most_bytes: float) -> None:
        """Delete the oldest, until none is older than `seconds` and all fit in `most_bytes`."""
        size_with_newer = sa.func.sum(incidents.c.size).over(order_by=incidents.c.fired_at.desc())
        totals = sa.select(incidents.c.fired_at, size_with_newer.label("total")).subquery()
        newest_over = sa.select(sa.func.max(totals.c.fired_at)).where(totals.c.total > most_bytes)
        with self._transaction() as connection:
            cutoff = max(connection.scalar(newest_over) or 0, time.time() - seconds)

        expired = sa.select(incidents.c.id).where(incidents.c.fired_at <= cutoff)
        delete_batch = incidents.delete().where(incidents.c.id.in_(expired.limit(PRUNED_AT_ONCE)))
        deleted = PRUNED_AT_ONCE
        while deleted == PRUNED_AT_ONCE:
            with self._transaction() as connection:
                deleted = connection.execute(delete_batch).rowcount

    def listing(self, robot_id: str, only_open: bool, most: int) -> list[Incident]:
        """Do as `matching` does, for one robot or with no id for all."""
        return self.matching(IncidentFilter(robot_id, state="open" if only_open else ""), most)

    def matching(self, wanted: IncidentFilter, most: int) -> list[Incident]:
        """Return at most `most`, the newest first, without their black boxes."""
        columns = incidents.c
        query = sa.select(*_LISTED).order_by(columns.fired_at.desc(), columns.id.desc()).limit(most)
        # An expression, or SQLite would read a kind's rows by its own index, and sort them all.
        equal = (
            (columns.robot_id, wanted.robot_id),
            (columns.kind + "", wanted.kind),
            (columns.policy, wanted.policy),
        )
        query = query.where(*(column == value for column, value in equal if value))
        if wanted.state:
            query = query.where(_IN_STATE[wanted.state])
        if wanted.since is not None:
            query = query.where(columns.last_fired_at >= wanted.since)
        if wanted.until is not None:
            query = query.where(columns.fired_at <= wanted.until)
        if wanted.before:
            query = query.where(sa.tuple_(columns.fired_at, columns.id) < wanted.before)
        return self._read(query)

    def _read(self, query: sa.Select[Any]) -> list[Incident]:
        with self._transaction() as connection:
            return [Incident(**row._mapping) for row in connection.execute(query)]

    def changed_elsewhere(self, server: str, since: float, most: int) -> list[Incident]:
        """Return the last `most` that other servers wrote after a Unix time, the oldest first."""
        query = sa.select(*_LISTED).where(
            incidents.c.changed_at > since, incidents.c.server != server
        )
        return self._read(query.order_by(incidents.c.changed_at.desc()).limit(most))[::-1]

    def current(self, robot_ids: Collection[str], since: float, most: int) -> list[Incident]:
        """Return these robots' that are open, or that ended after `since`; the newest first."""
        is_current = _IS_OPEN | (incidents.c.resolved_at > since)
        of_robots = incidents.c.robot_id.in_(robot_ids)
        query = sa.select(*_LISTED).where(of_robots, is_current)
        return self._read(query.order_by(incidents.c.fired_at.desc()).limit(most))

    def count_open(self) -> int:
        """Return how many are open."""
        with self._transaction() as connection:
            return connection.scalar(sa.select(sa.func.count()).where(_IS_OPEN)) or 0

    def count_by_kind(self) -> tuple[dict[str, int], dict[str, int]]:
        """Return how many there are of each kind, and how many of those are false alarms."""
        query = sa.select(incidents.c.kind, sa.func.count()).group_by(incidents.c.kind)
        with self._transaction() as connection:
            every = dict(connection.execute(query).tuples().all())
            return every, dict(connection.execute(query.where(IS_FALSE_ALARM)).tuples().all())

    def get(self, key: str) -> Incident | None:
        """Return the incident with this id, with its black box; or None."""
        query = sa.select(*_LISTED, incidents.c.scene, incidents.c.box).filter_by(id=key)
        with self._transaction() as connection:
            row = connection.execute(query).first()
        if row is None:
            return None
        header = BlackBoxHeader.model_validate_json(row.scene) if row.scene else None
        return Incident(**{**row._mapping, "scene": header, "box": row.box or b""})
