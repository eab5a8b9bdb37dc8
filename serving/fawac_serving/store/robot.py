"""A robot as the database knows it."""

from dataclasses import dataclass
from typing import Literal

# In an episode; between two; gone without closing its client; closed on purpose; off the list.
State = Literal["running", "idle", "missing", "closed", "retired"]


@dataclass(slots=True)
class Robot:
    """What was last heard from one robot. When it is stored, a None keeps the value from before.

    Attributes:
        last_contact: The Unix time of its last call.
        missing_at: The Unix time at which it is missing, unless it calls again.
        pages_if_missing: Whether it had promised to call: in an episode, or by checking in.
        version: Of its policy.
        step: Of its latest episode, as are `cost_value`, `kappa` and `costs`.
        costs: Each cost so far beside its limit, in words.
        holds: The policies that it holds, if it runs them itself.
        problems: What such a robot says is wrong with its disk or its spool, in words.
        first_seen: The Unix time of its first call.
    """

    robot_id: str
    state: State
    last_contact: float
    missing_at: float | None = None
    pages_if_missing: bool = False
    policy: str | None = None
    version: str | None = None
    step: int | None = None
    cost_value: float | None = None
    kappa: float | None = None
    costs: str | None = None
    holds: str | None = None
    problems: str | None = None
    first_seen: float | None = None


KEPT_UNLESS_GIVEN = (
    "policy",
    "version",
    "step",
    "cost_value",
    "kappa",
    "costs",
    "holds",
    "problems",
)
