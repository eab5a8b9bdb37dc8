"""Opens SQLite or PostgreSQL, and brings its tables up to date."""

import logging
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from alembic.util import CommandError

from fawac.errors import ConfigError
from fawac_serving.store.sql.schema import metadata

MIGRATION_LOCK = 0x66617761  # The key of a PostgreSQL advisory lock: "fawa" in ASCII.
TIMEOUT_SECONDS = 3
# The most connections to PostgreSQL that a server holds, and that its console does.
SERVER_CONNECTIONS = 8
CONSOLE_CONNECTIONS = 4
VERSION_TABLE = "fawac_schema_version"
# Formats 1 and 2 kept their version under Alembic's own name, which other applications use too.
SHARED_VERSION_TABLE = "alembic_version"
VERSIONS_KEPT_THERE = ("1", "2")

log = logging.getLogger(__name__)


def engine_for(location: str, connections: int = SERVER_CONNECTIONS) -> sa.Engine:
    """Return an engine for a path, or a sqlite:// or postgresql:// URL, or raise ConfigError."""
    try:
        url = (
            sa.make_url(location)
            if "://" in location
            else sa.URL.create("sqlite", database=location)
        )
    except (sa.exc.ArgumentError, ValueError):
        raise ConfigError(
            "The database URL is malformed. Write postgresql://USER@HOST/NAME."
        ) from None
    if url.get_backend_name() in ("postgresql", "postgres"):
        options = {
            "connect_timeout": TIMEOUT_SECONDS,
            "tcp_user_timeout": 1000 * TIMEOUT_SECONDS,
            "keepalives_idle": TIMEOUT_SECONDS,
            "prepare_threshold": None,  # A pooler gives each transaction another session.
        }
        return sa.create_engine(
            url.set(drivername="postgresql+psycopg"),
            connect_args=options,
            pool_size=connections,
            max_overflow=0,
            pool_timeout=TIMEOUT_SECONDS,
        )
    if url.get_backend_name() != "sqlite" or url.database in (None, "", ":memory:"):
        raise ConfigError("The database must be a SQLite file or a postgresql:// URL.")
    engine = sa.create_engine(url, connect_args={"timeout": TIMEOUT_SECONDS})

    @sa.event.listens_for(engine, "connect")
    def make_durable(connection: Any, _: object) -> None:
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA synchronous = FULL")

    return engine


def empty_engine() -> sa.Engine:
    """Return an engine in memory, each of whose transactions begins with empty tables."""
    engine = sa.create_engine("sqlite://", poolclass=sa.NullPool)
    tables = metadata.tables.values()
    statements = [str(sa.schema.CreateTable(table).compile(engine)) for table in tables]

    @sa.event.listens_for(engine, "connect")
    def create_tables(connection: Any, _: object) -> None:
        connection.executescript(";".join(statements))

    return engine


def set_timeouts(connection: sa.Connection, statements: bool = True) -> None:
    """Set PostgreSQL's timeouts for this transaction alone.

    A pooler refuses such settings at the start of a session, or shares them among its clients.
    """
    if connection.dialect.name == "postgresql":
        names = ["lock", "idle_in_transaction_session"]
        if statements:
            names.append("statement")
        settings = (f"set_config('{name}_timeout', '{TIMEOUT_SECONDS}s', true)" for name in names)
        connection.exec_driver_sql(f"SELECT {', '.join(settings)}")


def migrate(engine: sa.Engine) -> None:
    """Bring the tables up to date, in a transaction of its own."""
    with engine.begin() as connection:
        set_timeouts(connection, statements=False)
        upgrade(connection)


def upgrade(connection: sa.Connection) -> None:
    """Bring the tables up to date, under a lock, since replicas start together.

    Raises:
        ConfigError: A newer release wrote them.
    """
    config = Config(attributes={"connection": connection, "version_table": VERSION_TABLE})
    scripts = Path(__file__).parent / "migrations"
    config.set_main_option("script_location", str(scripts).replace("%", "%%"))
    if connection.dialect.name == "postgresql":
        connection.execute(sa.select(sa.func.pg_advisory_xact_lock(MIGRATION_LOCK)))
    else:
        connection.exec_driver_sql("BEGIN IMMEDIATE")
    if version := _take_shared_version(connection):
        log.info("Upgrading the database from format %s. A large one takes a while.", version)
        command.stamp(config, version)
    try:
        command.upgrade(config, "head")
    except CommandError as error:
        raise ConfigError(
            f"The database was written by a newer fawac ({error}). Upgrade fawac."
        ) from None


def _take_shared_version(connection: sa.Connection) -> str | None:
    """Remove our version from Alembic's own table and return it, or None if it is not there.

    It is ours only if our tables are there too, since another application's versions may also be
    numbers.
    """
    inspector = sa.inspect(connection)
    tables = set(inspector.get_table_names())
    if VERSION_TABLE in tables or not {SHARED_VERSION_TABLE, "episodes"} <= tables:
        return None
    if "infeasible_steps" not in (column["name"] for column in inspector.get_columns("episodes")):
        return None

    shared = sa.Table(SHARED_VERSION_TABLE, sa.MetaData(), sa.Column("version_num", sa.Text))
    versions: list[str] = list(connection.scalars(shared.select()))
    if not (ours := [each for each in versions if each in VERSIONS_KEPT_THERE]):
        raise ConfigError(f"The database was written by a newer fawac {versions}. Upgrade fawac.")
    if len(versions) == 1:
        shared.drop(connection)
    else:
        connection.execute(shared.delete().filter_by(version_num=ours[0]))
    return ours[0]
