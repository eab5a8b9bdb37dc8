"""The database's tables. Any change here needs a migration in migrations/versions."""

from sqlalchemy import (
    JSON,
    BigInteger,
    Column,
    Double,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    text,
)

metadata = MetaData()

# As text, since a query uses a partial index only if it spells out the same condition.
IS_RUNNING = text("status = 'running'")
IS_UNCOUNTED = text("counted <> status AND experiment <> ''")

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
    Index("incidents_by_age", "fired_at", "size"),
    Index("incidents_by_robot", "robot_id", "fired_at"),
    Index("incidents_by_end", "resolved_at"),
)
