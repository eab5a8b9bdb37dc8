"""The replica that each robot last came to. Every method blocks, so none runs on the event loop."""

import time
from collections.abc import Callable, Collection, Mapping
from contextlib import AbstractContextManager
from typing import Any

import sqlalchemy as sa

from fawac_serving.store.sql.schema import locations


class RobotLocations:
    """The table of each robot's last replica."""

    def __init__(
        self, transaction: Callable[[], AbstractContextManager[sa.Connection]], insert: Any
    ) -> None:
        self._transaction = transaction
        self._upsert = insert.on_conflict_do_update(
            index_elements=["robot_id"],
            set_={name: insert.excluded[name] for name in ("server", "came_at")},
            where=insert.excluded.came_at > locations.c.came_at,
        )

    def save(self, server: str, arrivals: Mapping[str, float]) -> None:
        """Note the Unix times at which robots came here, unless they went elsewhere later."""
        # In key order, so that two replicas' batches cannot deadlock.
        rows = [{"robot_id": k, "server": server, "came_at": arrivals[k]} for k in sorted(arrivals)]
        with self._transaction() as connection:
            connection.execute(self._upsert, rows)

    def arrivals_elsewhere(self, server: str, robots: Collection[str]) -> dict[str, float]:
        """Return when each of these came to another server, if that was its last."""
        columns = locations.c
        query = sa.select(columns.robot_id, columns.came_at).where(columns.server != server)
        with self._transaction() as connection:
            return dict(
                connection.execute(query.where(columns.robot_id.in_(robots))).tuples().all()
            )

    def prune(self, seconds: float) -> None:
        """Delete the arrivals that are older than these seconds."""
        old = locations.c.came_at < time.time() - seconds
        with self._transaction() as connection:
            connection.execute(locations.delete().where(old))
