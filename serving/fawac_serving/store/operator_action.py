"""What operators have done about incidents and robots."""

from typing import Literal, NamedTuple

from pydantic import BaseModel

UNNAMED = "an unnamed operator"

Verb = Literal[
    "acknowledged",
    "took back the acknowledgement",
    "marked as a false alarm",
    "took off the false-alarm mark",
    "silenced",
    "ended the silence",
    "retired",
]


class OperatorAction(BaseModel):
    """One entry in the record. It names the incident, robot or kind that it was about.

    Attributes:
        at: Unix time.
        operator: Who did it, by the name that they gave.
        until: The Unix time at which a silence was to end.
    """

    at: float
    operator: str
    verb: Verb
    incident_id: str = ""
    robot_id: str = ""
    kind: str = ""
    until: float | None = None
    note: str = ""


class Silence(BaseModel):
    """Stops the pages of a robot, a kind, or one kind on one robot, between two Unix times."""

    id: str
    robot_id: str
    kind: str
    created_at: float
    until: float
    operator: str
    note: str

    @property
    def subject(self) -> str:
        """What it silences, in words."""
        return f"{self.kind or 'every alert'} on {self.robot_id or 'every robot'}"

    def covers(self, robot_id: str, kind: str) -> bool:
        """Return whether it is about this robot's alerts of this kind."""
        return self.robot_id in ("", robot_id) and self.kind in ("", kind)


class HandledIncident(NamedTuple):
    """An incident that was acknowledged or marked as a false alarm, and may yet fire again."""

    id: str
    kind: str
    policy: str
    robot_id: str
    episode_id: str
    is_open: bool
