"""The contents of a bundle's manifest.json."""

from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, NonNegativeFloat, PositiveInt, model_validator

from fawac.names import Names

FORMAT_VERSION = 1


class Record(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class DatasetRecord(Record):
    name: str
    sha256: str
    episodes: int
    transitions: int


class Candidate(Record):
    """An actor that was considered, with its estimated totals for an episode."""

    description: str
    settings: dict[str, Any]
    reward: float
    cost: float
    cost_bound: float
    distrust: str | None = None
    simulated: bool = False


class Evaluation(Record):
    """Which actor was chosen, and why."""

    selection: Literal["offline", "sim", "none"]
    chosen: Candidate
    looks_safe: bool
    reason: str
    warnings: list[str] = []
    candidates: list[Candidate] = []


class AlertCalibration(Record):
    """For each kind of alert, the highest score in each undisturbed episode within the limit."""

    source: Literal["model", "simulator", "episodes"]
    scores: dict[str, list[float]]


class MonitorRecord(Record):
    """How the exported V_c was fitted."""

    source: Literal["model", "simulator", "episodes"]
    method: str
    episodes: int
    risk_steps: int
    alerts: AlertCalibration


class Manifest(Record):
    format_version: PositiveInt = FORMAT_VERSION
    revision: PositiveInt = 1
    task: str | None = None
    env: str | None = None
    variant: str
    observation_dim: PositiveInt
    action_dim: PositiveInt
    action_low: list[float]
    action_high: list[float]
    observation_spread: list[float]
    observation_names: list[str] = []
    action_names: list[str] = []
    episode_steps: PositiveInt
    largest_step_cost: NonNegativeFloat
    kappa: NonNegativeFloat
    cost_limit: NonNegativeFloat
    gamma: float = Field(gt=0, lt=1)
    hyperparameters: dict[str, Any] = {}
    dataset: DatasetRecord | None = None
    evaluation: Evaluation | None = None
    monitor: MonitorRecord | None = None
    files: dict[str, str] = {}

    @model_validator(mode="after")
    def _sizes_agree(self) -> Self:
        if not len(self.action_low) == len(self.action_high) == self.action_dim:
            raise ValueError("action_low and action_high must each hold action_dim numbers")
        if len(self.observation_spread) != self.observation_dim:
            raise ValueError("observation_spread must hold observation_dim numbers")
        for names, size in zip(self.names, (self.observation_dim, self.action_dim), strict=True):
            if names and not len(names) == len(set(names)) == size:
                raise ValueError("observation_names and action_names must name each value once")
        return self

    @property
    def names(self) -> Names:
        return Names(tuple(self.observation_names), tuple(self.action_names))
