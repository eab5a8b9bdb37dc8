"""An alert as it is kept: what it said, how it ended, and the steps around it."""

import numpy as np
from pydantic import BaseModel, ConfigDict

from fawac.arrays import Floats
from fawac.monitor.blackbox import COLUMNS


class BlackBoxHeader(BaseModel):
    """What is needed to read a black box. `step` is the one at which the alert fired."""

    step: int
    policy_version: str
    kappa: float
    cost_limit: float
    observation_names: list[str]
    action_names: list[str]


class Incident(BaseModel):
    """Times are Unix times. A listing leaves out `scene` and `box`."""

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
        """The black box: fawac's own COLUMNS, then the observation's and the action's."""
        if self.scene is None or not self.box:
            return []
        names = [*COLUMNS, *self.scene.observation_names, *self.scene.action_names]
        rows = np.frombuffer(self.box, "<f4").reshape(-1, len(names))
        return list(zip(names, rows.T, strict=True))
