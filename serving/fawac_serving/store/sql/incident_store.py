"""Incidents in the database. Every method blocks, so none runs on the event loop."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

import sqlalchemy as sa

from fawac_serving.store.incident import BlackBoxHeader, Incident
from fawac_serving.store.sql.schema import incidents

ROW_BYTES = 500  # Besides the black box.
PRUNED_AT_ONCE = 2000  # A transaction has only seconds.
ORPHANED = "The server that raised it stopped."

_LISTED = [incidents.c[name] for name in Incident.model_fields if name not in ("scene", "box")]
_IS_OPEN = incidents.c.resolved_at.is_(None)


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
        changing = ("resolved_at", "resolution", "last_seen")
        self._upsert = insert.on_conflict_do_update(
            index_elements=["id"], set_={name: insert.excluded[name] for name in changing}
        )

    def save(
        self,
        changed: Sequence[Incident],
        boxes: Mapping[str, tuple[BlackBoxHeader, bytes]],
        server: str,
    ) -> None:
        """Add or update these incidents as this server's, with any black boxes by id."""
        common = {"server": server, "last_seen": time.time(), "size": ROW_BYTES}
        rows = [each.model_dump(exclude={"scene", "box"}) | common for each in changed]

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
        stale = stale.values(resolved_at=incidents.c.last_seen, resolution=ORPHANED)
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
        """Return at most `most`, the newest first, without their black boxes."""
        query = sa.select(*_LISTED).order_by(incidents.c.fired_at.desc()).limit(most)
        if robot_id:
            query = query.filter_by(robot_id=robot_id)
        if only_open:
            query = query.where(_IS_OPEN)
        with self._transaction() as connection:
            return [Incident(**row._mapping) for row in connection.execute(query)]

    def get(self, key: str) -> Incident | None:
        """Return the incident with this id, with its black box; or None."""
        query = sa.select(*_LISTED, incidents.c.scene, incidents.c.box).filter_by(id=key)
        with self._transaction() as connection:
            row = connection.execute(query).first()
        if row is None:
            return None
        header = BlackBoxHeader.model_validate_json(row.scene) if row.scene else None
        return Incident(**{**row._mapping, "scene": header, "box": row.box or b""})
