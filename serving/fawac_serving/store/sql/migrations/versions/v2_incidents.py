"""Format version 2: incidents."""

import sqlalchemy as sa
from alembic import op

revision = "2"
down_revision = "1"


def upgrade() -> None:
    texts = ("kind", "policy", "robot_id", "episode_id", "message", "resolution", "server")
    op.create_table(
        "incidents",
        sa.Column("id", sa.Text, primary_key=True),
        *(sa.Column(name, sa.Text, nullable=False) for name in texts),
        *(sa.Column(name, sa.Double, nullable=False) for name in ("fired_at", "last_seen")),
        sa.Column("resolved_at", sa.Double),
        sa.Column("size", sa.Integer, nullable=False),
        sa.Column("scene", sa.Text),
        sa.Column("box", sa.LargeBinary),
    )
    op.create_index("incidents_by_age", "incidents", ["fired_at", "size"])
    op.create_index("incidents_by_end", "incidents", ["resolved_at"])
