"""What a controller gets for one observation."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from fawac.arrays import Floats
from fawac.v1.policy_pb2 import GetActionResponse
from fawac_client.connection import CallError


@dataclass(frozen=True, slots=True)
class Decision:
    """The fields of GetActionResponse. `source` says who answered, and `error` why the server
    did not. Whatever is unknown reads as unsafe."""

    action: Floats
    source: Literal["server", "fixed", "local"]
    cost_value: float = float("nan")
    kappa: float = float("nan")
    feasible: bool = False
    out_of_distribution: bool = False
    shielded: bool = False
    risk: float = float("nan")
    policy: str = ""
    policy_version: str = ""
    alerts: tuple[str, ...] = ()
    error: CallError | None = None

    @classmethod
    def of(cls, response: GetActionResponse) -> "Decision":
        return cls(
            np.array(response.action[:], np.float32),
            "server",
            response.cost_value,
            response.kappa,
            response.feasible,
            response.out_of_distribution,
            response.shielded,
            response.risk,
            response.policy,
            response.policy_version,
            tuple(response.alerts[:]),
        )
