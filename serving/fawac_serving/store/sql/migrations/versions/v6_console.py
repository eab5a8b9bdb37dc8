"""Format version 6: repeats and endings of incidents, robots, operators' actions, and trends."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "6"
down_revision = "5"

# What earlier releases wrote as the resolution, where that was no recovery.
ENDED = (
    "The episode ended.",
    "The robot began another episode.",
    "The robot is with another replica.",
)
LOST = (
    "The episode was given up as abandoned.",
    "The server that raised it stopped.",
    "The robot has disconnected.",
    "Forgotten: too many robots.",
)


def _required(kind: Any, *names: str, default: Any = None) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, nullable=False, server_default=default) for name in names]


def _optional(kind: Any, *names: str) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind) for name in names]


def upgrade() -> None:
    _extend_incidents()
    op.create_index("episodes_by_robot", "episodes", ["robot_id", "last_seen"])

    op.create_table(
        "fawac_fleet",
        sa.Column("robot_id", sa.Text, primary_key=True),
        *_required(sa.Text, "state", "server"),
        *_required(sa.Double, "as_of", "first_seen", "last_contact"),
        *_required(sa.Boolean, "pages_if_missing"),
        *_optional(sa.Double, "missing_at", "cost_value", "kappa"),
        *_optional(sa.BigInteger, "step"),
        *_optional(sa.Text, "policy", "version", "costs", "holds", "problems"),
    )
    op.create_index("fawac_fleet_by_deadline", "fawac_fleet", ["missing_at"])

    op.create_table(
        "fawac_silences",
        sa.Column("id", sa.Text, primary_key=True),
        *_required(sa.Text, "robot_id", "kind", "operator", "note"),
        *_required(sa.Double, "created_at", "until"),
    )
    op.create_table(
        "fawac_operator_actions",
        sa.Column("number", sa.Integer, primary_key=True),
        *_required(sa.Double, "at"),
        *_required(sa.Text, "operator", "verb", "incident_id", "robot_id", "kind", "note"),
        *_optional(sa.Double, "until"),
    )
    op.create_index("fawac_actions_by_incident", "fawac_operator_actions", ["incident_id"])
    op.create_index("fawac_actions_by_robot", "fawac_operator_actions", ["robot_id"])

    op.create_table(
        "fawac_trends",
        sa.Column("period_seconds", sa.Integer, primary_key=True),
        sa.Column("start", sa.BigInteger, primary_key=True),
        *(sa.Column(name, sa.Text, primary_key=True) for name in ("policy", "version", "name")),
        *_required(sa.Double, "total"),
    )


def _extend_incidents() -> None:
    for column in (
        *_required(sa.Text, "ending", "acknowledged_by", "false_alarm_by", "note", default=""),
        *_required(sa.Double, "last_fired_at", "worst_at", "changed_at", "severity", default="0"),
        *_required(sa.BigInteger, "count", default="1"),
        *_required(sa.JSON, "signals", "costs", default="[]"),
        *_required(sa.Boolean, "is_paged", default=sa.true()),
        *_optional(sa.Double, "acknowledged_at", "false_alarm_at"),
    ):
        op.add_column("incidents", column)

    names = ("fired_at", "last_fired_at", "resolved_at", "resolution", "ending")
    incidents = sa.table("incidents", *map(sa.column, names))
    ending = sa.case(
        (incidents.c.resolved_at.is_(None), ""),
        (incidents.c.resolution.in_(ENDED), "ended"),
        (incidents.c.resolution.in_(LOST), "lost"),
        else_="recovered",
    )
    op.execute(incidents.update().values(ending=ending, last_fired_at=incidents.c.fired_at))

    filtered = ["kind", "policy", "ending", "last_fired_at", "acknowledged_at", "false_alarm_at"]
    op.create_index("incidents_to_filter", "incidents", ["fired_at", "id", *filtered])
    op.create_index("incidents_by_kind", "incidents", ["kind"])
    op.create_index("incidents_by_change", "incidents", ["changed_at"])
    marked = sa.text("false_alarm_at IS NOT NULL")
    op.create_index(
        "false_alarms", "incidents", ["kind"], sqlite_where=marked, postgresql_where=marked
    )
