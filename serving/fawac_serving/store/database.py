"""Opens SQLite or PostgreSQL, and brings its tables up to date."""

from pathlib import Path
from typing import Any

import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from alembic.util import CommandError

from fawac.errors import ConfigError

MIGRATION_LOCK = 0x66617761
TIMEOUT_SECONDS = 3


def engine_for(location: str) -> sa.Engine:
    """`location` is a file's path, or a sqlite:// or postgresql:// URL."""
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
        limits = {
            "connect_timeout": TIMEOUT_SECONDS,
            "tcp_user_timeout": 1000 * TIMEOUT_SECONDS,
            "keepalives_idle": TIMEOUT_SECONDS,
        }
        url = url.set(drivername="postgresql+psycopg")
        return sa.create_engine(url, connect_args=limits, pool_pre_ping=True)
    if url.get_backend_name() != "sqlite" or url.database in (None, "", ":memory:"):
        raise ConfigError("The database must be a SQLite file or a postgresql:// URL.")
    engine = sa.create_engine(url, connect_args={"timeout": TIMEOUT_SECONDS})

    @sa.event.listens_for(engine, "connect")
    def make_durable(connection: Any, _: object) -> None:
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA synchronous = FULL")

    return engine


def migrate(engine: sa.Engine) -> None:
    """In one transaction and under a lock, since replicas start together."""
    config = Config()
    scripts = Path(__file__).parent / "migrations"
    config.set_main_option("script_location", str(scripts).replace("%", "%%"))
    with engine.begin() as connection:
        if engine.name == "postgresql":
            connection.execute(sa.select(sa.func.pg_advisory_xact_lock(MIGRATION_LOCK)))
        else:
            connection.exec_driver_sql("BEGIN IMMEDIATE")
        config.attributes["connection"] = connection
        try:
            command.upgrade(config, "head")
        except CommandError as error:
            raise ConfigError(
                f"The database was written by a newer fawac ({error}). Upgrade fawac."
            ) from None
