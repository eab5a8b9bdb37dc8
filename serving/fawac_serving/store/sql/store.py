"""Experiments and outcomes in the database. Every method blocks, so none runs on the event loop."""

import time
from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any, NamedTuple

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from fawac.errors import ConflictError, NotFoundError
from fawac_serving.store.experiment import Experiment
from fawac_serving.store.outcome import FINAL_STATUSES, Outcome
from fawac_serving.store.sql.action_store import ActionStore
from fawac_serving.store.sql.aggregator import OutcomeAggregator
from fawac_serving.store.sql.database import (
    CONSOLE_CONNECTIONS,
    SERVER_CONNECTIONS,
    empty_engine,
    engine_for,
    migrate,
)
from fawac_serving.store.sql.incident_store import IncidentStore
from fawac_serving.store.sql.locations import RobotLocations
from fawac_serving.store.sql.robot_store import RobotStore
from fawac_serving.store.sql.schema import (
    episodes,
    experiments,
    fleet,
    incidents,
    locations,
    metadata,
    trends,
)
from fawac_serving.store.sql.transactions import Transactions
from fawac_serving.store.sql.trend_store import TrendStore

MAX_EDIT_ATTEMPTS = 10

_OUTCOME_COLUMNS = [each.name for each in fields(Outcome) if each.name != "assignment"]
_UPDATED_COLUMNS = [name for name in _OUTCOME_COLUMNS if name not in ("robot_id", "episode_id")]


class _EpisodeKey(NamedTuple):
    """The primary key of the table of episodes."""

    experiment: str
    robot_id: str
    episode_id: str


class Store:
    """The database. Its methods raise StorageError if that fails.

    Args:
        location: A file's path, or a sqlite:// or postgresql:// URL. With None, the database is
            always empty, and leaves no file.
        for_console: If so, it holds fewer connections, and leaves it to the server to bring the
            tables up to date. Otherwise its first transaction does that.
    """

    def __init__(self, location: str | None, for_console: bool = False) -> None:
        connections = CONSOLE_CONNECTIONS if for_console else SERVER_CONNECTIONS
        engine = empty_engine() if location is None else engine_for(location, connections)
        self.is_local = engine.name == "sqlite"
        self._transaction = Transactions(engine, upgrades=not for_console)
        self.robots = RobotStore(self._transaction, self._insert(fleet))
        self.actions = ActionStore(self._transaction)
        self.trends = TrendStore(self._transaction, self._insert(trends))
        self.incidents = IncidentStore(self._transaction, self._insert(incidents))
        self.aggregator = OutcomeAggregator(self._transaction, self._insert)
        self.locations = RobotLocations(self._transaction, self._insert(locations))

    def upgrade(self) -> None:
        """Connect, and bring the tables up to date, as any first transaction does."""
        with self._transaction():
            pass

    def probe(self) -> None:
        """Take the locks that writing takes, and write nothing."""
        with self._transaction() as connection:
            for table in metadata.tables.values():
                connection.execute(table.delete().where(sa.false()))

    def _insert(self, table: sa.Table) -> Any:
        return (sqlite if self.is_local else postgresql).insert(table)

    def experiments(self) -> list[Experiment]:
        """Return all of them, the oldest first."""
        with self._transaction() as connection:
            bodies = connection.scalars(sa.select(experiments.c.body)).all()
        return sorted(map(Experiment.model_validate_json, bodies), key=lambda e: e.started_at)

    def get(self, name: str) -> Experiment:
        """Return the experiment with this name, or raise NotFoundError."""
        known = {each.name: each for each in self.experiments()}
        if name not in known:
            names = ", ".join(known) or "none"
            raise NotFoundError(f"Unknown experiment {name[:128]!r}. The experiments are: {names}.")
        return known[name]

    def create(self, experiment: Experiment) -> bool:
        """Store it as the newest, even if the clock was set back. False if the name is taken."""
        just_after_others = [each.started_at + 0.001 for each in self.experiments()]
        started_at = max([experiment.started_at, *just_after_others])
        experiment = experiment.model_copy(update={"started_at": started_at})

        values = {"name": experiment.name, "epoch": 0, "body": experiment.model_dump_json()}
        insert = self._insert(experiments).values(values).on_conflict_do_nothing()
        with self._transaction() as connection:
            return connection.execute(insert.returning(experiments.c.name)).first() is not None

    def change(self, name: str, edit: Callable[[Experiment], Experiment]) -> Experiment:
        """Store and return an edit, made again if another replica got in first."""
        for _ in range(MAX_EDIT_ATTEMPTS):
            old = self.get(name)
            if (new := edit(old)) == old:
                return old
            update = experiments.update().filter_by(name=name, epoch=old.epoch)
            with self._transaction() as connection:
                values = {"epoch": new.epoch, "body": new.model_dump_json()}
                if connection.execute(update.values(values)).rowcount:
                    return new
        raise ConflictError(f"{name} keeps being changed from elsewhere. Try again.")

    def _upsert(self) -> Any:
        """Return the statement that adds or updates an episode, unless it has finished."""
        insert = self._insert(episodes)
        changing = [*_UPDATED_COLUMNS, "last_seen"]
        # An update that says an episode is running can land after its end.
        is_late = (episodes.c.status == "withdrawn") & (insert.excluded.status == "running")
        return insert.on_conflict_do_update(
            index_elements=list(episodes.primary_key),
            set_={name: insert.excluded[name] for name in changing},
            where=sa.and_(*(episodes.c.status != each for each in FINAL_STATUSES), ~is_late),
        )

    def save_unfinished(self, outcomes: Sequence[Outcome]) -> None:
        """Store episodes that are running or were abandoned. A finished one stays as it is."""
        # In key order, so that two replicas' batches cannot deadlock.
        ordered = sorted(outcomes, key=lambda each: (each.robot_id, each.episode_id))
        with self._transaction() as connection:
            connection.execute(self._upsert(), [_values(outcome) for outcome in ordered])

    def finish(self, outcome: Outcome) -> bool:
        """Do as `finish_all` does, for one outcome."""
        return self.finish_all([outcome])[0]

    def finish_all(self, outcomes: Sequence[Outcome]) -> list[bool]:
        """Commit these outcomes, and return for each whether it was new."""
        keys = [
            _EpisodeKey(each.assignment.experiment, each.robot_id, each.episode_id)
            for each in outcomes
        ]
        # Of an episode that is here twice, only the first is stored: going backwards, it wins.
        first_index = {key: index for index, key in reversed(list(enumerate(keys)))}
        # In the same order as `save_unfinished`, so that batches cannot deadlock.
        ordered = sorted(first_index, key=lambda key: (key.robot_id, key.episode_id))
        rows = [_values(outcomes[first_index[key]]) for key in ordered]

        statement = self._upsert().returning(*episodes.primary_key)
        with self._transaction() as connection:
            written = set(map(tuple, connection.execute(statement, rows)))
        return [key in written and first_index[key] == index for index, key in enumerate(keys)]

    def is_finished(self, robot_id: str, episode_id: str) -> bool:
        """Return whether that episode's outcome is stored."""
        known = self.experiments()  # With its experiment's name, the primary key finds it.
        names = ["", *(each.name for each in known), *(each.watch_name for each in known)]
        query = sa.select(episodes.c.status).where(episodes.c.experiment.in_(names))
        query = query.filter_by(robot_id=robot_id, episode_id=episode_id)
        query = query.where(episodes.c.status.in_(FINAL_STATUSES))
        with self._transaction() as connection:
            return connection.execute(query.limit(1)).first() is not None

    def close(self) -> None:
        """Close the connections."""
        self._transaction.close()


def warm_up() -> None:
    """Make the tables once in memory, which imports all that opening a real database needs."""
    engine = sa.create_engine("sqlite://")
    migrate(engine)
    engine.dispose()


def _values(outcome: Outcome) -> dict[str, Any]:
    """Return an outcome as a row of the table of episodes."""
    now = time.time()
    measured = {name: getattr(outcome, name) for name in _OUTCOME_COLUMNS}
    assigned = {k: v for k, v in outcome.assignment._asdict().items() if k != "window"}
    return measured | assigned | {"first_seen": now, "last_seen": now}
