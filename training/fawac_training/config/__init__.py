"""The settings of a training run, grouped by stage, and the presets."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    BeforeValidator,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    model_validator,
)
from typing_extensions import Self

from fawac.costs.limits import CostLimit, Share, by_name, limits_for
from fawac.costs.names import by_cost_name
from fawac.errors import ConfigError
from fawac.names import listed
from fawac.settings import OneOrTable, Settings, merge, parse, read_toml
from fawac_training.config.monitor import (
    MonitorDataConfig,
    NoveltyConfig,
    RecoveryConfig,
    ResponseConfig,
)
from fawac_training.config.networks import (
    ActorConfig,
    CriticConfig,
    DynamicsConfig,
    HistoryConfig,
    MonitorConfig,
    MultiplierConfig,
)
from fawac_training.config.search import (
    BehaviorConfig,
    CandidatesConfig,
    ImprovementConfig,
    RolloutConfig,
    SearchConfig,
    WorldModelConfig,
)

AnyCase = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
ByCost = BeforeValidator(by_cost_name)
Variant = Literal["p", "m", "t"]
PLANNING_STEPS = 100  # kappa = cost limit * gamma ** PLANNING_STEPS


class TrainConfig(Settings):
    """All the settings of a run. Each group of them is a table in the config file.

    Attributes:
        task: A built-in task's name, if the dataset does not say.
        env: The Gymnasium id of the simulator, in place of the task's.
        cost_limit: The limit on an episode's undiscounted total cost. For named costs it is a
            table by their names, as are `max_share` and `kappa`.
        max_share: Ours: the share of episodes that may be over that limit, such as "1%". With none,
            their mean must be within it. With one, the limit is 0 by default.
        ending_cost: A cost added to each terminal step, such as a crash.
        variants: Which of FAWAC-P, -M and -T to train.
        seed: Decides every random number of the run.
        preset: The named defaults that `load_config` starts from.
        select: Whether candidates are compared offline or in a simulator, or not searched at all.
        history: Ours: whether the networks see the recent past. With "auto", they do if the log
            shows that its observations hide part of the state, and its actions explore.
        rounds: Ours: the most rounds of improvement in the learned dynamics.
        device: The torch device.
        threads: Torch's threads on the processor.
        action_low: Each action's lower bound. By default the task's, or else the data's.
        action_high: Each action's upper bound, likewise.
        rate_limit: Ours: the most that an action may change in a step, by its name or position.
        gamma: The discount of each step.
        kappa: The bound on V_c. By default it follows from the limit: see `served_kappas`.
        temperature: The paper's lambda, used where `select` is "none".
        penalty: The paper's nu, likewise.
        scale: Ours: whether to standardize observations, and to scale and bound value targets.
    """

    task: str | None = None
    env: str | None = None
    cost_limit: Annotated[OneOrTable[NonNegativeFloat], ByCost] = 20.0
    max_share: Annotated[OneOrTable[Share] | None, ByCost] = None
    ending_cost: float | None = Field(None, ge=0, le=1e30)
    variants: tuple[Annotated[Variant, AnyCase], ...] = Field(("p", "m"), min_length=1)
    seed: int = Field(0, ge=0, lt=2**31)
    preset: Annotated[Literal["default", "quick", "paper"], AnyCase] = "default"
    select: Annotated[Literal["offline", "sim", "none"], AnyCase] = "offline"
    history: Annotated[Literal["auto", "on", "off"], AnyCase] = "auto"
    rounds: int = Field(10, ge=0, le=200)
    device: str = "cpu"
    threads: PositiveInt = 1
    action_low: tuple[float, ...] | None = None
    action_high: tuple[float, ...] | None = None
    rate_limit: dict[str, PositiveFloat] = Field(default_factory=dict)
    gamma: float = Field(0.99, gt=0, lt=1)
    kappa: Annotated[OneOrTable[NonNegativeFloat] | None, ByCost] = None
    temperature: PositiveFloat = 2.0
    penalty: float = Field(20.0, ge=0)
    scale: bool = True
    history_filters: HistoryConfig = HistoryConfig()
    critics: CriticConfig = CriticConfig()
    multiplier: MultiplierConfig = MultiplierConfig()
    actors: ActorConfig = ActorConfig()
    dynamics: DynamicsConfig = DynamicsConfig()
    monitor: MonitorConfig = MonitorConfig()
    behavior: BehaviorConfig = BehaviorConfig()
    candidates: CandidatesConfig = CandidatesConfig()
    world_model: WorldModelConfig = WorldModelConfig()
    rollouts: RolloutConfig = RolloutConfig()
    search: SearchConfig = SearchConfig()
    improvement: ImprovementConfig = ImprovementConfig()
    monitor_data: MonitorDataConfig = MonitorDataConfig()
    recovery: RecoveryConfig = RecoveryConfig()
    novelty: NoveltyConfig = NoveltyConfig()
    response: ResponseConfig = ResponseConfig()

    def __hash__(self) -> int:
        return hash(self.model_dump_json())  # Some of its fields may be dicts.

    @model_validator(mode="before")
    @classmethod
    def _a_share_alone_allows_no_cost(cls, values: Any) -> Any:
        given = merge(values) if isinstance(values, Mapping) else {}
        if "max_share" in given and "cost_limit" not in given:
            return {**values, "cost_limit": {} if isinstance(given["max_share"], Mapping) else 0.0}
        return values

    @model_validator(mode="after")
    def _bounds_come_in_pairs(self) -> Self:
        low = self.action_low or ()
        high = self.action_high or ()
        if len(low) != len(high) or any(a >= b for a, b in zip(low, high, strict=True)):
            raise ValueError("give action_low and action_high together, each low under its high")
        return self

    def limits_for(self, names: Sequence[str]) -> tuple[CostLimit, ...]:
        """Return the limit on each of a log's costs, or raise ConfigError if they do not match."""
        limits = limits_for(names, self.cost_limit, self.max_share)
        if by_name(self.kappa).keys() - set(names):
            form = f"a table with any of {listed(names)}" if any(names) else "one number"
            raise ConfigError(f"For this log's costs, kappa must be {form}.")
        return limits

    def training_kappas(self, limits: Sequence[CostLimit]) -> list[float]:
        """Return the V_c over which the method penalizes each cost: as set, or else the paper's."""
        stated = by_name(self.kappa)
        return [stated.get(each.name, each.total * self.gamma**PLANNING_STEPS) for each in limits]

    @property
    def feasibility_bound(self) -> float:
        """The `training_kappas` of a lone cost. It is kept for programs that a release had."""
        return self.training_kappas(self.limits_for([""]))[0]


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
        "rounds": 0,
        "critics": {"steps": 1500},
        "actors": {"steps": 800},
        "dynamics": {"steps": 1500},
        "monitor": {"steps": 1500},
    },
    "paper": {
        "scale": False,
        "history": "off",
        "rounds": 0,
        "critics": _PAPER_FIT | {"polyak": 0.005},
        "actors": _PAPER_FIT,
        "multiplier": _PAPER_FIT | {"learning_rate": 3e-6},
    },
}


def load_config(file: Path | None = None, **flags: Any) -> TrainConfig:
    """Build a run's settings. Flags win over the file, and the file over the preset.

    Args:
        file: A TOML file of settings.
        **flags: Fields of `TrainConfig`. A group is given as a dict.

    Raises:
        ConfigError: The file cannot be read, or a key or a value is not valid.
    """
    given = merge(read_toml(file), flags)
    preset = PRESETS.get(str(given.get("preset", "default")).strip().lower(), {})
    return parse(TrainConfig, merge(preset, given), file)
