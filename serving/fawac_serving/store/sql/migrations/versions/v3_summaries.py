"""Format version 3: summaries and whereabouts. Earlier episodes are counted like new ones."""

import sqlalchemy as sa
from alembic import op

revision = "3"
down_revision = "2"


def upgrade() -> None:
    op.add_column(
        "episodes", sa.Column("counted", sa.Text, nullable=False, server_default="running")
    )
    op.drop_index("episodes_by_last_seen")
    for name, columns, condition in (
        ("running", ["experiment"], "status = 'running'"),
        ("uncounted", ["experiment", "first_seen"], "counted <> status AND experiment <> ''"),
    ):
        where = sa.text(condition)
        op.create_index(
            f"{name}_episodes", "episodes", columns, sqlite_where=where, postgresql_where=where
        )
    for table, keys in (("summaries", ["experiment"]), ("robots", ["experiment", "robot_id"])):
        op.create_table(
            f"fawac_{table}",
            *(sa.Column(key, sa.Text, primary_key=True) for key in keys),
            sa.Column("body", sa.Text, nullable=False),
        )
    op.create_table(
        "fawac_whereabouts",
        sa.Column("robot_id", sa.Text, primary_key=True),
        sa.Column("server", sa.Text, nullable=False),
        sa.Column("came_at", sa.Double, nullable=False),
    )
