"""Makes operators' changes, each in one transaction with its entry in the record.

Every method blocks, so none runs on the event loop.
"""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import sqlalchemy as sa

from fawac.errors import ConflictError, NotFoundError, OverloadedError
from fawac_serving.store.operator_action import HandledIncident, OperatorAction, Silence, Verb
from fawac_serving.store.sql.incident_store import IS_UNHANDLED
from fawac_serving.store.sql.schema import fleet, incidents, operator_actions, silences

MOST_SILENCES = 1000


def _add_to_record(connection: sa.Connection, operator: str, verb: Verb, **about: Any) -> None:
    action = OperatorAction(at=time.time(), operator=operator, verb=verb, **about)
    connection.execute(operator_actions.insert().values(action.model_dump()))


def _in_force() -> sa.ColumnElement[bool]:
    return silences.c.until > time.time()


class ActionStore:
    """Acknowledgements, false alarms, silences and retirements.

    Args:
        transaction: Opens one.
    """

    def __init__(self, transaction: Callable[[], AbstractContextManager[sa.Connection]]) -> None:
        self._transaction = transaction

    def acknowledge(self, incident_id: str, operator: str, note: str, undo: bool) -> None:
        """Acknowledge an incident, or `undo` that. Raise NotFoundError."""
        values = {
            "acknowledged_at": None if undo else time.time(),
            "acknowledged_by": "" if undo else operator,
        }
        verb: Verb = "took back the acknowledgement" if undo else "acknowledged"
        self._change_incident(incident_id, values, operator, verb, note)

    def mark_false_alarm(self, incident_id: str, operator: str, note: str, undo: bool) -> None:
        """Mark an incident as a false alarm, or `undo` that. Raise NotFoundError."""
        values = {"false_alarm_at": None if undo else time.time()}
        verb: Verb = "took off the false-alarm mark" if undo else "marked as a false alarm"
        marker = {"false_alarm_by": "" if undo else operator}
        self._change_incident(incident_id, {**values, **marker}, operator, verb, note)

    def _change_incident(
        self, incident_id: str, values: dict[str, Any], operator: str, verb: Verb, note: str
    ) -> None:
        update = incidents.update().filter_by(id=incident_id).values(values)
        if note:
            update = update.values(note=note)
        with self._transaction() as connection:
            row = connection.execute(
                update.returning(incidents.c.robot_id, incidents.c.kind)
            ).first()
            if row is None:
                raise NotFoundError(
                    f"There is no incident {incident_id[:40]!r}. `fawac incidents` lists them."
                )
            _add_to_record(
                connection, operator, verb, incident_id=incident_id, note=note, **row._mapping
            )

    def add_silence(self, silence: Silence) -> None:
        """Store a silence, or raise OverloadedError if there are too many."""
        about = silence.model_dump(include={"robot_id", "kind", "until", "note"})
        with self._transaction() as connection:
            connection.execute(silences.delete().where(~_in_force()))
            if (
                connection.execute(sa.select(sa.func.count()).select_from(silences)).scalar_one()
                >= MOST_SILENCES
            ):
                raise OverloadedError(f"{MOST_SILENCES:,} silences are in force already. End some.")
            connection.execute(silences.insert().values(silence.model_dump()))
            _add_to_record(connection, silence.operator, "silenced", **about)

    def end_silence(self, silence_id: str, operator: str) -> None:
        """End a silence now, or raise NotFoundError."""
        delete = silences.delete().filter_by(id=silence_id).where(_in_force())
        with self._transaction() as connection:
            row = connection.execute(delete.returning(silences.c.robot_id, silences.c.kind)).first()
            if row is None:
                raise NotFoundError(
                    f"No silence {silence_id[:40]!r} is in force. `fawac silences` lists them."
                )
            _add_to_record(connection, operator, "ended the silence", **row._mapping)

    def retire(self, robot_id: str, operator: str, note: str) -> None:
        """Take a robot off the list. Raise NotFoundError, or ConflictError if it still calls."""
        update = fleet.update().filter_by(robot_id=robot_id)
        # A row that is no server's own is replaced only by a call that comes after this moment.
        update = update.values(state="retired", missing_at=None, server="", as_of=time.time())
        is_calling = fleet.c.pages_if_missing & fleet.c.state.in_(("running", "idle"))
        with self._transaction() as connection:
            if connection.execute(update.where(~is_calling)).rowcount:
                _add_to_record(connection, operator, "retired", robot_id=robot_id, note=note)
            elif connection.execute(fleet.select().filter_by(robot_id=robot_id)).first():
                raise ConflictError(f"{robot_id!r} is still calling. Stop its client first.")
            else:
                raise NotFoundError(f"There is no robot {robot_id!r}. `fawac robots` lists them.")

    def silences(self) -> list[Silence]:
        """Return those in force, the first to end first."""
        query = silences.select().where(_in_force()).order_by(silences.c.until)
        with self._transaction() as connection:
            return [Silence(**row) for row in connection.execute(query).mappings()]

    def handled_incidents(self, ended_after: float) -> list[HandledIncident]:
        """Return the handled incidents that are open, or that ended after a Unix time."""
        columns = incidents.c
        is_open = columns.resolved_at.is_(None)
        query = sa.select(
            columns.id, columns.kind, columns.policy, columns.robot_id, columns.episode_id, is_open
        )
        query = query.where(is_open | (columns.resolved_at > ended_after), ~IS_UNHANDLED)
        with self._transaction() as connection:
            return list(map(HandledIncident._make, connection.execute(query)))

    def latest_number(self) -> int:
        """Return a number that rises with each action."""
        with self._transaction() as connection:
            return connection.scalar(sa.select(sa.func.max(operator_actions.c.number))) or 0

    def record(self, most: int, **about: str) -> list[OperatorAction]:
        """Return the latest actions, the newest first; those `about` an incident_id or robot_id."""
        query = operator_actions.select().filter_by(**about)
        query = query.order_by(operator_actions.c.number.desc()).limit(most)
        with self._transaction() as connection:
            return [OperatorAction(**row) for row in connection.execute(query).mappings()]
