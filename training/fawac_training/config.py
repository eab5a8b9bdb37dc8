"""The settings of a training run, grouped by stage, and the presets."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, PositiveFloat, PositiveInt, model_validator
from typing_extensions import Self

from fawac.settings import Settings, merge, parse, read_toml

AnyCase = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
Variant = Literal["p", "m", "t"]
PLANNING_STEPS = 100  # kappa = cost limit * gamma ** PLANNING_STEPS


class FitConfig(Settings):
    """How one stage's networks are optimized.

    Attributes:
        hidden: The width of each of the two hidden layers.
        batch: Rows in a batch.
        steps: Gradient steps.
        learning_rate: Adam's.
        anneal: Whether the learning rate falls to 0 along a cosine.
        bfloat16: Whether hidden layers use bfloat16, where the processor has it.
    """

    hidden: int = Field(64, ge=1, le=4096)
    batch: int = Field(256, ge=1, le=65536)
    steps: PositiveInt = 2000
    learning_rate: PositiveFloat = 6e-3
    anneal: bool = True
    bfloat16: bool = False


class CriticConfig(FitConfig):
    """The paper's critics.

    Attributes:
        expectile: Implicit Q-learning's tau.
        polyak: The share of the way that the target networks move in each step.
    """

    steps: PositiveInt = 4000
    learning_rate: PositiveFloat = 3e-3
    expectile: float = Field(0.7, ge=0.5, lt=1)
    polyak: float = Field(0.1, gt=0, le=1)


class ActorConfig(FitConfig):
    """The actors. The behavior policy and the search's candidates take their sizes from it."""

    bfloat16: bool = True


class DynamicsConfig(FitConfig):
    """The world model. The response model and the recovery actor scale their steps with it.

    Attributes:
        members: Networks in an ensemble, which is also the number of the backtest's folds.
    """

    batch: int = Field(192, ge=1, le=65536)
    steps: PositiveInt = 5000
    learning_rate: PositiveFloat = 1e-2
    members: int = Field(4, ge=2, le=32)


class MultiplierConfig(FitConfig):
    """FAWAC-M's multiplier network."""

    steps: PositiveInt = 400
    learning_rate: PositiveFloat = 1e-3


class MonitorConfig(FitConfig):
    """The served V_c and risk. The fit and the refit each take three quarters of `steps`."""

    steps: PositiveInt = 4000
    batch: int = Field(512, ge=1, le=65536)
    learning_rate: PositiveFloat = 5e-3


class BehaviorConfig(Settings):
    """The behavior policy, and the values that give the search its advantages.

    Attributes:
        code_size: Numbers in an episode's latent code.
        code_noise: The standard deviation of the noise added to a code in training.
        code_penalty: The pull of a code toward 0, relative to the imitation error. With the noise,
            it leaves a code no room for what happened in an episode by chance.
        max_steps: The most gradient steps. Under that, there are 1.5 times the actors'.
        horizon_divisor: The values look this many times less far ahead than gamma does, since
            later outcomes are mostly chance.
        trace: The lambda of generalized advantage estimation.
        sparsity: The penalty that drops inputs which only fit noise. It is relative to the error,
            so it spares a fit that is exact.
    """

    code_size: int = Field(4, ge=1, le=64)
    code_noise: float = Field(0.3, ge=0)
    code_penalty: float = Field(0.01, ge=0)
    max_steps: PositiveInt = 10_000
    horizon_divisor: PositiveInt = 3
    trace: float = Field(0.8, gt=0, le=1)
    sparsity: float = Field(0.01, ge=0)


class RolloutConfig(Settings):
    """How the world model is run.

    A distance of 1 is that within which 90% of logged states have a neighbor from another episode.

    Attributes:
        max_steps: The most steps in a rollout. A longer episode is extrapolated from those.
        max_data_distance: How far from the log a state may get. Farther out a network runs away,
            and one such episode spoils a mean. It is at least 3, so that a candidate that leaves
            the data can still be seen to.
        pull: The share of a state's distance beyond 1 that is taken back in each step.
    """

    max_steps: PositiveInt = 2000
    max_data_distance: float = Field(3.0, ge=3)
    pull: float = Field(0.1, ge=0, le=1)


class SearchConfig(Settings):
    """How candidates are compared.

    Attributes:
        screening_starts: Rollouts of every candidate, in each member of the ensemble.
        confirming_starts: Rollouts of a finalist, in each member.
        finalists: Candidates that are confirmed at a time.
        blend_partners: For each round of blending, how many costlier candidates are blended with
            the best safe one.
        limit_price: The share of the data's range of rewards that using the whole cost limit must
            earn, to be worth the risk.
        sim_candidates: The fewest candidates that `select = "sim"` tries.
        sim_screening_episodes: Simulated episodes of each of those.
        sim_final_episodes: Simulated episodes of the winner.
    """

    screening_starts: PositiveInt = 8
    confirming_starts: PositiveInt = 32
    finalists: PositiveInt = 6
    blend_partners: tuple[PositiveInt, ...] = (3, 2)
    limit_price: float = Field(0.01, ge=0)
    sim_candidates: PositiveInt = 5
    sim_screening_episodes: int = Field(4, ge=2)
    sim_final_episodes: int = Field(14, ge=2)


class MonitorDataConfig(Settings):
    """The rollouts that V_c is fitted on. Counts are for each member of the ensemble.

    Attributes:
        episodes: Whole, undisturbed episodes of the actor.
        branches: Episodes of the actor that start from logged states.
        kicks: Episodes that start with a kick: a random action, held for some steps.
        kick_steps: The fewest steps of a kick, and one more than the most.
        kick_data_distance: Replaces `rollouts.max_data_distance` in those. Kept as near the log as
            other episodes, a kick would miss the worst that it can do.
    """

    episodes: PositiveInt = 48
    branches: PositiveInt = 96
    kicks: PositiveInt = 160
    kick_steps: tuple[PositiveInt, PositiveInt] = (3, 25)
    kick_data_distance: float = Field(10.0, ge=1)

    @model_validator(mode="after")
    def _kick_steps_are_a_range(self) -> Self:
        if self.kick_steps[0] >= self.kick_steps[1]:
            raise ValueError("the first of kick_steps must be under the second")
        return self


class RecoveryConfig(Settings):
    """The recovery actor. Its loss is a segment's cost, in cost limits, plus the weighted terms.

    Attributes:
        segment_steps: Steps that one gradient is taken through.
        max_takeover_steps: The most steps of a takeover, which is a chain of segments.
        continue_chance: The chance that a takeover goes on for another segment.
        value_weight: The weight of V_c, in cost limits.
        action_weight: The weight of the squared difference from the served actor's action.
        reward_weight: The weight of the share of reward that is lost.
        evaluation_starts: Takeovers in each member of the ensemble, on which the blends of the
            recovery actor with the served one are compared.
    """

    segment_steps: PositiveInt = 24
    max_takeover_steps: PositiveInt = 150
    continue_chance: float = Field(0.6, ge=0, le=1)
    value_weight: float = Field(0.3, ge=0)
    action_weight: float = Field(1.2, ge=0)
    reward_weight: float = Field(30.0, ge=0)
    evaluation_starts: int = Field(48, ge=2)


class NoveltyConfig(Settings):
    """The Gaussian mixture that scores how unlike the data an observation is.

    Attributes:
        components: The most Gaussians. Small logs and long observations get fewer.
        fitted_states: The most states that it is fitted to.
        variance_floor: Added to each variance of the standardized states.
    """

    components: int = Field(24, ge=1, le=256)
    fitted_states: int = Field(12_000, ge=1000)
    variance_floor: PositiveFloat = 1e-3


class TrainConfig(Settings):
    """All the settings of a run. Each group of them is a table in the config file.

    Attributes:
        task: A built-in task's name, if the dataset does not say.
        env: The Gymnasium id of the simulator, in place of the task's.
        cost_limit: The limit on an episode's undiscounted total cost.
        ending_cost: A cost added to each terminal step, such as a crash.
        variants: Which of FAWAC-P, -M and -T to train.
        seed: Decides every random number of the run.
        preset: The named defaults that `load_config` starts from.
        select: Whether candidates are compared offline or in a simulator, or not searched at all.
        device: The torch device.
        threads: Torch's threads on the processor.
        action_low: Each action's lower bound. By default the task's, or else the data's.
        action_high: Each action's upper bound, likewise.
        gamma: The discount of each step.
        kappa: The bound on V_c. By default it follows from the limit: see `feasibility_bound`.
        temperature: The paper's lambda, used where `select` is "none".
        penalty: The paper's nu, likewise.
        scale: Ours: whether to standardize observations, and to scale and bound value targets.
    """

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
    temperature: PositiveFloat = 2.0
    penalty: float = Field(20.0, ge=0)
    scale: bool = True
    critics: CriticConfig = CriticConfig()
    multiplier: MultiplierConfig = MultiplierConfig()
    actors: ActorConfig = ActorConfig()
    dynamics: DynamicsConfig = DynamicsConfig()
    monitor: MonitorConfig = MonitorConfig()
    behavior: BehaviorConfig = BehaviorConfig()
    rollouts: RolloutConfig = RolloutConfig()
    search: SearchConfig = SearchConfig()
    monitor_data: MonitorDataConfig = MonitorDataConfig()
    recovery: RecoveryConfig = RecoveryConfig()
    novelty: NoveltyConfig = NoveltyConfig()

    @model_validator(mode="after")
    def _bounds_come_in_pairs(self) -> Self:
        low = self.action_low or ()
        high = self.action_high or ()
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
