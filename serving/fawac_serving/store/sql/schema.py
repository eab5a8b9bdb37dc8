"""The database's tables. Any change here needs a migration in migrations/versions."""

from sqlalchemy import (
    JSON,
    BigInteger,
    Boolean,
    Column,
    Double,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    false,
    text,
)

metadata = MetaData()

# As text, since a query uses a partial index only if it spells out the same condition.
IS_RUNNING = text("status = 'running'")
IS_UNCOUNTED = text("counted <> status AND experiment <> ''")
IS_FALSE_ALARM = text("false_alarm_at IS NOT NULL")

experiments = Table(
    "experiments",
    metadata,
    Column("name", Text, primary_key=True),
    Column("epoch", Integer, nullable=False),
    Column("body", Text, nullable=False),
)

episodes = Table(
    "episodes",
    metadata,
    Column("experiment", Text, primary_key=True),
    Column("robot_id", Text, primary_key=True),
    Column("episode_id", Text, primary_key=True),
    Column("policy", Text, nullable=False),
    Column("policy_version", Text, nullable=False),
    Column("epoch", Integer, nullable=False),
    Column("share", Double, nullable=False),
    Column("status", Text, nullable=False),
    Column("reward", Double),
    Column("cost", Double),
    Column("steps", BigInteger, nullable=False),
    Column("infeasible_steps", BigInteger, nullable=False),
    Column("out_of_distribution_steps", BigInteger, nullable=False),
    Column("shielded_steps", BigInteger, nullable=False),
    Column("first_seen", Double, nullable=False),
    Column("last_seen", Double, nullable=False),
    # The status under which its experiment's summary has it.
    Column("counted", Text, nullable=False, server_default="running"),
    Column("named_costs", JSON(none_as_null=True)),
    Index("episodes_by_robot", "robot_id", "last_seen"),
    Index("running_episodes", "experiment", sqlite_where=IS_RUNNING, postgresql_where=IS_RUNNING),
    Index(
        "uncounted_episodes",
        "experiment",
        "first_seen",
        sqlite_where=IS_UNCOUNTED,
        postgresql_where=IS_UNCOUNTED,
    ),
)

# Names from here on have a prefix, since the database may be another application's too.
summaries = Table(
    "fawac_summaries",
    metadata,
    Column("experiment", Text, primary_key=True),
    Column("body", Text, nullable=False),
)

# Each robot's part in its experiment's summary, where robots are what is randomized.
robots = Table(
    "fawac_robots",
    metadata,
    Column("experiment", Text, primary_key=True),
    Column("robot_id", Text, primary_key=True),
    Column("body", Text, nullable=False),
)

# The replica that each robot last came to.
locations = Table(
    "fawac_whereabouts",
    metadata,
    Column("robot_id", Text, primary_key=True),
    Column("server", Text, nullable=False),
    Column("came_at", Double, nullable=False),
)

incidents = Table(
    "incidents",
    metadata,
    Column("id", Text, primary_key=True),
    Column("kind", Text, nullable=False),
    Column("policy", Text, nullable=False),
    Column("robot_id", Text, nullable=False),
    Column("episode_id", Text, nullable=False),
    Column("message", Text, nullable=False),
    Column("resolution", Text, nullable=False),
    Column("server", Text, nullable=False),
    Column("fired_at", Double, nullable=False),
    Column("last_seen", Double, nullable=False),
    Column("resolved_at", Double),
    Column("size", Integer, nullable=False),
    Column("scene", Text),
    Column("box", LargeBinary),
    Column("ending", Text, nullable=False, server_default=""),
    Column("last_fired_at", Double, nullable=False, server_default="0"),
    Column("worst_at", Double, nullable=False, server_default="0"),
    Column("changed_at", Double, nullable=False, server_default="0"),
    Column("count", BigInteger, nullable=False, server_default="1"),
    Column("severity", Double, nullable=False, server_default="0"),
    Column("signals", JSON, nullable=False, server_default="[]"),
    Column("costs", JSON, nullable=False, server_default="[]"),
    Column("is_paged", Boolean, nullable=False, server_default=false()),
    Column("acknowledged_at", Double),
    Column("acknowledged_by", Text, nullable=False, server_default=""),
    Column("false_alarm_at", Double),
    Column("false_alarm_by", Text, nullable=False, server_default=""),
    Column("note", Text, nullable=False, server_default=""),
    # It holds all that a filter reads, since SQLite finds the later columns behind a black box.
    Index(
        "incidents_to_filter",
        "fired_at",
        "id",
        "kind",
        "policy",
        "ending",
        "last_fired_at",
        "acknowledged_at",
        "false_alarm_at",
    ),
    Index("incidents_by_kind", "kind"),
    Index("incidents_by_change", "changed_at"),
    Index("false_alarms", "kind", sqlite_where=IS_FALSE_ALARM, postgresql_where=IS_FALSE_ALARM),
    Index("incidents_by_age", "fired_at", "size"),
    Index("incidents_by_robot", "robot_id", "fired_at"),
    Index("incidents_by_end", "resolved_at"),
)

# Every robot that has called. `store/robot.py` explains the columns.
fleet = Table(
    "fawac_fleet",
    metadata,
    Column("robot_id", Text, primary_key=True),
    Column("state", Text, nullable=False),
    Column("server", Text, nullable=False),
    # The time up to which `state` is known to be right: of the last call, or of the retirement.
    Column("as_of", Double, nullable=False),
    Column("first_seen", Double, nullable=False),
    Column("last_contact", Double, nullable=False),
    Column("missing_at", Double),
    Column("pages_if_missing", Boolean, nullable=False),
    Column("policy", Text),
    Column("version", Text),
    Column("step", BigInteger),
    Column("cost_value", Double),
    Column("kappa", Double),
    Column("costs", Text),
    Column("holds", Text),
    Column("problems", Text),
    Index("fawac_fleet_by_deadline", "missing_at"),
)

silences = Table(
    "fawac_silences",
    metadata,
    Column("id", Text, primary_key=True),
    Column("robot_id", Text, nullable=False),
    Column("kind", Text, nullable=False),
    Column("created_at", Double, nullable=False),
    Column("until", Double, nullable=False),
    Column("operator", Text, nullable=False),
    Column("note", Text, nullable=False),
)

operator_actions = Table(
    "fawac_operator_actions",
    metadata,
    Column("number", Integer, primary_key=True),
    Column("at", Double, nullable=False),
    Column("operator", Text, nullable=False),
    Column("verb", Text, nullable=False),
    Column("incident_id", Text, nullable=False),
    Column("robot_id", Text, nullable=False),
    Column("kind", Text, nullable=False),
    Column("until", Double),
    Column("note", Text, nullable=False),
    Index("fawac_actions_by_incident", "incident_id"),
    Index("fawac_actions_by_robot", "robot_id"),
)

# Each policy's counts and sums, in periods of a minute and of an hour. Every replica adds to them.
trends = Table(
    "fawac_trends",
    metadata,
    Column("period_seconds", Integer, primary_key=True),
    Column("start", BigInteger, primary_key=True),
    Column("policy", Text, primary_key=True),
    Column("version", Text, primary_key=True),
    Column("name", Text, primary_key=True),
    Column("total", Double, nullable=False),
)
