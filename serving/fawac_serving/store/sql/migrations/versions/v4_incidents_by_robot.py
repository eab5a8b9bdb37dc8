"""Format version 4: an index for listing one robot's incidents."""

from alembic import op

revision = "4"
down_revision = "3"


def upgrade() -> None:
    op.create_index("incidents_by_robot", "incidents", ["robot_id", "fired_at"])
