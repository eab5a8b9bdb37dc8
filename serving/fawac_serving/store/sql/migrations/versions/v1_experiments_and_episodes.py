"""Format version 1: experiments and episodes."""

import sqlalchemy as sa
from alembic import op

revision = "1"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "experiments",
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("epoch", sa.Integer, nullable=False),
        sa.Column("body", sa.Text, nullable=False),
    )
    counts = ("steps", "infeasible_steps", "out_of_distribution_steps", "shielded_steps")
    op.create_table(
        "episodes",
        *(
            sa.Column(n, sa.Text, primary_key=True)
            for n in ("experiment", "robot_id", "episode_id")
        ),
        *(sa.Column(n, sa.Text, nullable=False) for n in ("policy", "policy_version", "status")),
        sa.Column("epoch", sa.Integer, nullable=False),
        *(sa.Column(n, sa.Double) for n in ("reward", "cost")),
        *(sa.Column(n, sa.BigInteger, nullable=False) for n in counts),
        *(sa.Column(n, sa.Double, nullable=False) for n in ("share", "first_seen", "last_seen")),
    )
    op.create_index("episodes_by_last_seen", "episodes", ["experiment", "last_seen"])
