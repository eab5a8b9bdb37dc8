"""An alert as it is kept: what it said, how it ended, and the steps around it."""

import numpy as np
from pydantic import BaseModel, ConfigDict

from fawac.arrays import Floats
from fawac.monitor.blackbox import COLUMNS, NAMED_COLUMNS


class NamedCost(BaseModel):
    """The bounds on a named cost, as they stood."""

    name: str
    kappa: float
    limit: float


class BlackBoxHeader(BaseModel):
    """What is needed to read a black box. `step` is the one at which the alert fired."""

    step: int
    policy_version: str
    kappa: float
    cost_limit: float
    observation_names: list[str]
    action_names: list[str]
    costs: list[NamedCost] = []


class Incident(BaseModel):
    """One alert, from its firing to its end.

    Attributes:
        fired_at: Unix time.
        resolved_at: Unix time; None while it is open.
        resolution: Why it ended.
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
    scene: BlackBoxHeader | None = None
    box: bytes = b""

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
