"""Alembic's entry point. The store hands it an open connection, and the version table's name."""

from alembic import context

context.configure(**context.config.attributes)
context.run_migrations()
