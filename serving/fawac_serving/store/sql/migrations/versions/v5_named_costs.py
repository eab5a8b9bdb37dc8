"""Format version 5: each episode's named costs."""

import sqlalchemy as sa
from alembic import op

revision = "5"
down_revision = "4"


def upgrade() -> None:
    op.add_column("episodes", sa.Column("named_costs", sa.JSON))
