"""An alert as it is kept: what it said, how it ended, and the steps around it."""

from typing import Literal, NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict, model_validator
from typing_extensions import Self

from fawac.arrays import Floats
from fawac.monitor.blackbox import COLUMNS, NAMED_COLUMNS

# How an incident ended: its score fell; its episode ended while it fired; or its robot, or its
# server, was no longer heard from. It is empty while the incident is open.
Ending = Literal["", "recovered", "ended", "lost"]
STATES = ("open", "unacknowledged", "acknowledged", "false alarm", "recovered", "ended", "lost")


class NamedCost(BaseModel):
    """The bounds on a named cost, as they stood."""

    name: str
    kappa: float
    limit: float


class BlackBoxHeader(BaseModel):
    """What is needed to read a black box.

    Attributes:
        step: The one at which the alert fired.
        thresholds: Each kind of alert's, as they stood. Earlier releases kept none.
        forecasts: The score of `budget_at_risk` at each step; None where it is not known.
    """

    step: int
    policy_version: str
    kappa: float
    cost_limit: float
    observation_names: list[str]
    action_names: list[str]
    costs: list[NamedCost] = []
    thresholds: dict[str, float] = {}
    forecasts: list[float | None] = []

    @model_validator(mode="after")
    def _names_as_in_messages(self) -> Self:
        """Rename the obs_0 and action_0 of earlier releases to what their messages say."""
        if self.thresholds:  # This release wrote it, so such names are the user's own.
            return self
        roles = (
            (self.observation_names, "obs", "observation"),
            (self.action_names, "action", "action"),
        )
        for names, old, new in roles:
            if names == [f"{old}_{at}" for at in range(len(names))]:
                names[:] = [f"{new}[{at}]" for at in range(len(names))]
        return self


class Incident(BaseModel):
    """One fault, from its first alert to the end of its last repeat. Times are Unix times.

    The policy, the episode, the message and the black box are those of the worst alert.

    Attributes:
        fired_at: When the first alert fired.
        last_fired_at: When the latest did.
        worst_at: When the worst did.
        count: How many alerts have fired.
        severity: The highest score, as a multiple of its threshold; for `silent`, the seconds.
        signals: The names of those at fault, the worst first.
        costs: The named costs that it is about.
        is_paged: Whether it has ever fired with its pages not stopped by an operator.
        resolved_at: None while it is open.
        ending: How it ended.
        resolution: Why, in words.
        note: The latest from whoever acknowledged it, or marked it as a false alarm.
        scene: The header of its black box. A listing leaves it out.
        box: The black box: a row of little-endian float32 for each step. A listing leaves it out.
    """

    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")

    id: str
    kind: str
    policy: str
    robot_id: str
    episode_id: str
    message: str
    fired_at: float
    resolved_at: float | None = None
    resolution: str = ""
    ending: Ending = ""
    last_fired_at: float = 0.0
    worst_at: float = 0.0
    count: int = 1
    severity: float = 0.0
    signals: list[str] = []
    costs: list[str] = []
    is_paged: bool = False
    acknowledged_at: float | None = None
    acknowledged_by: str = ""
    false_alarm_at: float | None = None
    false_alarm_by: str = ""
    note: str = ""
    scene: BlackBoxHeader | None = None
    box: bytes = b""

    @model_validator(mode="after")
    def _by_default_one_alert(self) -> Self:
        self.last_fired_at = self.last_fired_at or self.fired_at
        self.worst_at = self.worst_at or self.fired_at
        return self

    @property
    def is_handled(self) -> bool:
        """Whether someone has acknowledged it, or marked it as a false alarm."""
        return self.acknowledged_at is not None or self.false_alarm_at is not None

    def columns(self) -> list[tuple[str, Floats]]:
        """Return the black box as (name, values [steps]).

        They are COLUMNS, the observation, the action, and then such as `cost_value.tip` for each of
        a named cost's NAMED_COLUMNS.
        """
        if self.scene is None or not self.box:
            return []
        names = [*COLUMNS, *self.scene.observation_names, *self.scene.action_names]
        names += [f"{column}.{cost.name}" for cost in self.scene.costs for column in NAMED_COLUMNS]
        rows = np.frombuffer(self.box, "<f4").reshape(-1, len(names))
        return list(zip(names, rows.T, strict=True))


class IncidentFilter(NamedTuple):
    """Which incidents to list. What is left empty rules none out.

    Attributes:
        state: One of `STATES`.
        since: Only those that fired at or after this Unix time, if only in a repeat.
        until: Only those that first fired at or before it.
        before: The `fired_at` and the id of the last incident on the page before.
    """

    robot_id: str = ""
    kind: str = ""
    policy: str = ""
    state: str = ""
    since: float | None = None
    until: float | None = None
    before: tuple[float, str] | None = None
