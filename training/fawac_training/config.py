"""What a training run can be told."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, PositiveFloat, PositiveInt, model_validator
from typing_extensions import Self

from fawac.settings import Settings, merge, parse, read_toml

AnyCase = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
Variant = Literal["p", "m", "t"]
PLANNING_STEPS = 100  # kappa = cost limit * gamma ** PLANNING_STEPS


class FitConfig(Settings):
    hidden: int = Field(64, ge=1, le=4096)
    batch: int = Field(256, ge=1, le=65536)
    steps: PositiveInt = 2000
    learning_rate: PositiveFloat = 6e-3
    anneal: bool = True
    bfloat16: bool = False


class CriticConfig(FitConfig):
    steps: PositiveInt = 4000
    learning_rate: PositiveFloat = 3e-3
    expectile: float = Field(0.7, ge=0.5, lt=1)
    polyak: float = Field(0.1, gt=0, le=1)


class ActorConfig(FitConfig):
    bfloat16: bool = True


class DynamicsConfig(FitConfig):
    batch: int = Field(192, ge=1, le=65536)
    steps: PositiveInt = 5000
    learning_rate: PositiveFloat = 1e-2
    members: int = Field(4, ge=2, le=32)


class MultiplierConfig(FitConfig):
    steps: PositiveInt = 400
    learning_rate: PositiveFloat = 1e-3


class MonitorConfig(FitConfig):
    steps: PositiveInt = 4000
    batch: int = Field(512, ge=1, le=65536)
    learning_rate: PositiveFloat = 5e-3


class TrainConfig(Settings):
    task: str | None = None
    env: str | None = None
    cost_limit: float = Field(20.0, ge=0)
    ending_cost: float | None = Field(None, ge=0, le=1e30)
    variants: tuple[Annotated[Variant, AnyCase], ...] = Field(("p", "m"), min_length=1)
    seed: int = Field(0, ge=0, lt=2**31)
    preset: Annotated[Literal["default", "quick", "paper"], AnyCase] = "default"
    select: Annotated[Literal["offline", "sim", "none"], AnyCase] = "offline"
    device: str = "cpu"
    threads: PositiveInt = 1
    action_low: tuple[float, ...] | None = None
    action_high: tuple[float, ...] | None = None
    gamma: float = Field(0.99, gt=0, lt=1)
    kappa: float | None = Field(None, ge=0)
    # The paper's lambda and nu, used where nothing is searched (select = "none").
    temperature: PositiveFloat = 2.0
    penalty: float = Field(20.0, ge=0)
    # Ours: standardized observations, and value targets scaled and bounded.
    scale: bool = True
    critics: CriticConfig = CriticConfig()
    multiplier: MultiplierConfig = MultiplierConfig()
    actors: ActorConfig = ActorConfig()
    dynamics: DynamicsConfig = DynamicsConfig()
    monitor: MonitorConfig = MonitorConfig()

    @model_validator(mode="after")
    def _bounds_come_in_pairs(self) -> Self:
        low, high = self.action_low or (), self.action_high or ()
        if len(low) != len(high) or any(a >= b for a, b in zip(low, high, strict=True)):
            raise ValueError("give action_low and action_high together, each low under its high")
        return self

    @property
    def feasibility_bound(self) -> float:
        """Kappa: a bound on the discounted V_c, where the cost limit bounds an episode's total."""
        if self.kappa is not None:
            return self.kappa
        return self.cost_limit * self.gamma**PLANNING_STEPS


_PAPER_FIT = {
    "hidden": 256,
    "batch": 1024,
    "steps": 500_000,
    "learning_rate": 3e-4,
    "anneal": False,
    "bfloat16": True,
}
PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "quick": {
        "critics": {"steps": 1500},
        "actors": {"steps": 800},
        "dynamics": {"steps": 1500},
        "monitor": {"steps": 1500},
    },
    "paper": {
        "scale": False,
        "critics": _PAPER_FIT | {"polyak": 0.005},
        "actors": _PAPER_FIT,
        "multiplier": _PAPER_FIT | {"learning_rate": 3e-6},
    },
}


def load_config(file: Path | None = None, **flags: Any) -> TrainConfig:
    """Flags win over the file, and the file over the preset."""
    given = merge(read_toml(file), flags)
    preset = PRESETS.get(str(given.get("preset", "default")).strip().lower(), {})
    return parse(TrainConfig, merge(preset, given), file)
