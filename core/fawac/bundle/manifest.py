"""The contents of a bundle's manifest.json."""

from typing import Any, ClassVar, Literal

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    SerializerFunctionWrapHandler,
    model_serializer,
    model_validator,
)
from typing_extensions import Self

from fawac.bundle.parameters import DEFAULT_PARAMETERS, MonitorParameters
from fawac.costs.limits import CostLimit
from fawac.costs.names import by_cost_name
from fawac.display.wording import number, percent
from fawac.names import Names

# The newest that can be read. A bundle is written in the lowest version that can hold it, so that
# an earlier release refuses only those that it would serve wrongly. Version 2 adds a history.
# Version 3 adds named costs, limits on a share of episodes and rate limits. Version 4 adds bundles
# with no actor, and the linear response model.
FORMAT_VERSION = 4
NO_ACTOR = "monitor"  # The `variant` of a bundle that watches another controller.
NO_LIMIT = 1e29  # The `cost_limit` of a bundle that watches for faults only.
SHIELD_MAX_REWARD_LOSS = 0.1  # The share of disturbed episodes' reward that a shield may cost.
MOST_FLAGGED = 0.1  # Of undisturbed steps, for a flag that a controller can obey.
TINY = 1e-20  # Stands in for a kappa or a limit of 0, as a divisor.

Verdict = Literal["within", "over", "cannot tell"]


class Record(BaseModel):
    """A part of the manifest. It is frozen, and holds no NaN or infinity."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)
    # Fields that older bundles lack. Empty ones are not written, so a copy keeps its version.
    optional: ClassVar[tuple[str, ...]] = ()

    @model_serializer(mode="wrap")
    def _without_empty(self, serialize: SerializerFunctionWrapHandler) -> dict[str, Any]:
        fields = serialize(self).items()
        return {k: v for k, v in fields if k not in self.optional or v not in (None, [], {})}


class DatasetRecord(Record):
    """The log that the policy was trained on."""

    optional = ("reward_range",)

    name: str
    sha256: str
    episodes: int
    transitions: int
    reward_range: tuple[float, float] | None = None  # Of its episodes' totals.


class CostRecord(Record):
    """One of the costs that a policy is held to.

    Attributes:
        limit: Its name and its limit.
        kappa: The bound on its V_c.
        largest_step_cost: The most of it that any logged step had.
    """

    limit: CostLimit
    kappa: NonNegativeFloat
    largest_step_cost: NonNegativeFloat


class CostPromise(Record):
    """What an actor is expected to do about one limit: a mean total, or a share of episodes."""

    mean: float
    interval: tuple[float, float]


class Candidate(Record):
    """An actor that was considered, with its estimated totals for an episode.

    `costs` has an entry for each of the manifest's `costs`. `cost` and `cost_bound` are then of the
    one that the manifest's own `cost_limit` is for, and are shares if its limit is on a share.
    """

    optional = ("steps", "early_share", "costs")

    description: str
    settings: dict[str, Any]
    reward: float
    cost: float
    cost_bound: float
    distrust: str | None = None
    simulated: bool = False
    steps: float | None = None
    early_share: float | None = None  # Of episodes, that end before their time is up.
    costs: list[CostPromise] = []


class BacktestRecord(Record):
    """How far each estimator missed the mean cost of groups of hidden episodes (root mean square).

    `constant_error` is that of always guessing the mean of all groups. `estimator` is the one that
    judged the candidates, and `reward_estimator`, where it is given, the one for their reward.
    Of several costs, the errors are those of `cost`, which the dynamics predicted worst.
    """

    optional = ("reward_estimator", "cost")

    estimator: Literal["dynamics", "lookalikes"]
    reward_estimator: Literal["dynamics", "lookalikes"] | None = None
    episodes: int
    groups: int
    dynamics_error: float
    lookalikes_error: float
    constant_error: float
    cost: str | None = None


class Evaluation(Record):
    """Which actor was chosen, and why. The intervals are at 90%, for the mean of an episode."""

    optional = ("verdict", "cost_interval", "reward_interval", "backtest")

    selection: Literal["offline", "sim", "none"]
    chosen: Candidate
    looks_safe: bool
    verdict: Verdict | None = None
    cost_interval: tuple[float, float] | None = None
    reward_interval: tuple[float, float] | None = None
    backtest: BacktestRecord | None = None
    reason: str
    warnings: list[str] = []
    candidates: list[Candidate] = []


class AlertCalibration(Record):
    """For each kind of alert, the highest score in each undisturbed episode within the limit.

    With `window_steps`, the log had too few episodes, and the scores are of windows of that length.
    """

    optional = ("window_steps",)

    source: Literal["model", "simulator", "episodes"]
    scores: dict[str, list[float]]
    window_steps: PositiveInt | None = None


class KickGrades(Record):
    """The shares of states after a kick that V_c flagged, by the cost that then followed."""

    dangerous_flagged: float | None
    safe_flagged: float | None


class Usual(Record):
    """An undisturbed step's mean cost, and its mean V_c."""

    cost: NonNegativeFloat
    cost_value: NonNegativeFloat


class ShieldTrial(Record):
    """The same episodes, without the shield and with it."""

    episodes: int
    over_limit: tuple[int, int]
    mean_reward: tuple[float, float]

    def harm(self, episodes: str, max_loss: float = SHIELD_MAX_REWARD_LOSS) -> str | None:
        """Say how much reward the shield lost, or return None if that is within its share.

        Args:
            episodes: Which episodes these were, such as "disturbed episodes in the simulator".
            max_loss: That share.
        """
        without, shielded = self.mean_reward
        if without - shielded <= max_loss * abs(without):
            return None
        return (
            f"in {self.episodes} {episodes}, it took the mean reward from {number(without)} to "
            f"{number(shielded)}, a loss of over {100 * max_loss:g}%"
        )


class MonitorRecord(Record):
    """How the exported V_c was fitted, and how it and the shield did in trials.

    `distrust` says why V_c cannot be trusted, and `no_shield` why the bundle has no shield, so that
    its recovery action is just its action. `harmful_shield` says why that of an older bundle should
    stay off. `shield` is a trial on disturbed episodes. With named costs, `usual_by_cost` replaces
    `usual`.
    """

    optional = (
        *("kicks", "distrust", "usual", "usual_by_cost", "flagged_share"),
        *("shield", "undisturbed_shield", "harmful_shield", "no_shield"),
    )

    source: Literal["model", "simulator", "episodes"]
    method: str
    episodes: int
    risk_steps: int
    alerts: AlertCalibration
    kicks: KickGrades | None = None
    distrust: str | None = None
    usual: Usual | None = None
    usual_by_cost: dict[str, Usual] = {}
    flagged_share: float | None = None  # Of undisturbed steps.
    shield: ShieldTrial | None = None
    undisturbed_shield: ShieldTrial | None = None
    harmful_shield: str | None = None
    no_shield: str | None = None

    def usual_of(self, cost: str) -> Usual | None:
        """Return what is usual for the cost with this name, if that is known."""
        return self.usual_by_cost.get(cost, self.usual)

    def shield_harm(self) -> str | None:
        """Say why the shield should stay off, or return None if no trial found it harmful."""
        if (mark := self.no_shield or self.harmful_shield) or self.shield is None:
            return mark
        # A bundle from an earlier release has this trial's figures, and no mark.
        return self.shield.harm("disturbed episodes in the simulator")

    def findings(self) -> list[str]:
        """Return what the trials of V_c and of the shield showed, in sentences."""
        found = []
        if self.flagged_share is not None:
            found.append(f"V_c flags {percent(self.flagged_share)} of undisturbed steps.")
        if kicks := self.kicks:
            dangerous = percent(kicks.dangerous_flagged)
            safe = percent(kicks.safe_flagged)
            found.append(
                f"After kicks, V_c flags dangerous states: {dangerous}; safe ones: {safe}."
            )
        for kind, trial in (("disturbed", self.shield), ("undisturbed", self.undisturbed_shield)):
            if trial is None:
                continue
            (over, fewer) = trial.over_limit
            (reward, less) = map(number, trial.mean_reward)
            found.append(
                f"Of {trial.episodes} {kind} episodes, {over} went over the limit, and {fewer} "
                f"with the shield. Their mean reward was {reward}, and {less} with it."
            )
        return found

    def warnings(self, shielded: bool = True) -> list[str]:
        """Return the reasons to distrust V_c or the shield. `shielded` is whether it is on."""
        found = []
        if self.distrust:
            fix = "on more episodes" if self.source == "simulator" else "in a simulator"
            found.append(f"V_c cannot be trusted: {self.distrust}. Calibrate it {fix}.")
        if self.flagged_share and self.flagged_share > MOST_FLAGGED:
            found.append(
                f"V_c flags {self.flagged_share:.0%} of undisturbed steps, too many for a robot to "
                "stop at each. Act on the alerts, or train under a lower limit with the same kappa."
            )
        if self.no_shield:
            found.append(f"It has no shield, since {self.no_shield}.")
        elif harm := self.shield_harm():
            found.append(f"The shield is marked as harmful: {harm}. Leave it off.")
        elif (
            shielded and self.shield and 0 < self.shield.over_limit[0] <= self.shield.over_limit[1]
        ):
            found.append("The shield did not help in calibration. Leave it off.")
        return found


class Manifest(Record):
    """All that is known of a policy besides its graph.

    Attributes:
        revision: Counts its calibrations, from 1.
        variant: "p", "m" or "t"; or `NO_ACTOR`.
        action_dim: It may be 0 for a bundle with no actor, which then watches the sensors alone.
        action_low: The least of each action value, in the log's units. `action_high` is the most.
        observation_spread: Each observation's standard deviation in the log.
        history_size: How many values of the recent past the policy sees, or None if its action
            depends on the observation alone.
        has_linear_response: Whether its graph has the linear response model.
        rate_limits: The most that each action value changes in a step, or None where it is free.
            It is empty if all are.
        episode_steps: The length of the training episodes.
        step_seconds: The usual time between the log's actions, where it had a clock.
        largest_step_cost: The most that any logged step cost.
        ending_cost: What training added to a step that ends its episode early.
        kappa: The bound on V_c, which is discounted.
        cost_limit: The bound on an episode's mean total cost, which is not.
        costs: Each cost with its limit and kappa, if they have names or a limit is on a share of
            episodes. The three fields `largest_step_cost`, `kappa` and `cost_limit` are then those
            of the cost that training found nearest to its limit. Read it as `all_costs`.
        gamma: The discount.
        monitor_parameters: What decides its alerts and its shield. Read it as `parameters`.
        files: The SHA-256 of each other file in the bundle.
    """

    optional = (
        "observation_names",
        "action_names",
        "ending_cost",
        "step_seconds",
        "monitor_parameters",
        "history_size",
        "has_linear_response",
        "rate_limits",
        "costs",
    )

    format_version: PositiveInt = 1
    revision: PositiveInt = 1
    task: str | None = None
    env: str | None = None
    variant: str
    observation_dim: PositiveInt
    action_dim: NonNegativeInt
    action_low: list[float]
    action_high: list[float]
    observation_spread: list[float]
    observation_names: list[str] = []
    action_names: list[str] = []
    history_size: PositiveInt | None = None
    has_linear_response: Literal[True] | None = None
    rate_limits: list[PositiveFloat | None] = []
    episode_steps: PositiveInt
    step_seconds: PositiveFloat | None = None
    largest_step_cost: NonNegativeFloat
    ending_cost: NonNegativeFloat | None = None
    kappa: NonNegativeFloat
    cost_limit: NonNegativeFloat
    costs: list[CostRecord] = []
    gamma: float = Field(gt=0, lt=1)
    hyperparameters: dict[str, Any] = {}
    dataset: DatasetRecord | None = None
    evaluation: Evaluation | None = None
    monitor: MonitorRecord | None = None
    monitor_parameters: MonitorParameters | None = None
    files: dict[str, str] = {}

    @model_validator(mode="after")
    def _sizes_agree(self) -> Self:
        if not len(self.action_low) == len(self.action_high) == self.action_dim:
            raise ValueError("action_low and action_high must each hold action_dim numbers")
        if len(self.observation_spread) != self.observation_dim:
            raise ValueError("observation_spread must hold observation_dim numbers")
        if self.history_size and self.format_version < 2:
            raise ValueError("history_size needs format_version 2")
        if (self.costs or self.rate_limits) and self.format_version < 3:
            raise ValueError("costs and rate_limits need format_version 3")
        if (self.has_linear_response or not self.has_actor) and self.format_version < 4:
            raise ValueError("has_linear_response and a bundle with no actor need format_version 4")
        if self.has_actor and not self.action_dim:
            raise ValueError("action_dim must be at least 1")
        if len(self.rate_limits) not in (0, self.action_dim):
            raise ValueError("rate_limits must hold action_dim values")
        costs = self.cost_names
        if costs != ("",) and tuple(by_cost_name(dict.fromkeys(costs))) != costs:
            raise ValueError("each of the costs needs a name of its own, in lower case")
        for names, size in zip(self.names, (self.observation_dim, self.action_dim), strict=True):
            if names and not len(names) == len(set(names)) == size:
                raise ValueError("observation_names and action_names must name each value once")
        return self

    def shield_refusal(self, policy: str) -> str | None:
        """Return the message that refuses to turn its shield on, if that is harmful or absent."""
        if not self.has_actor:  # It is never shielded, so the setting is for the other policies.
            return None
        harm = self.monitor.shield_harm() if self.monitor else None
        if not self.has_shield:
            return f"{policy} has no shield, since {harm}. Leave the shield off."
        return harm and (
            f"The shield of {policy} is marked as harmful: {harm}. Leave the shield off, or start "
            "the server with --allow-harmful-shield."
        )

    def describe_rate_limits(self) -> str:
        """Return a phrase such as "speed by 0.1 in a step", or "" if it has no rate limit."""
        names = self.action_names or [f"action {index}" for index in range(self.action_dim)]
        each = zip(names, self.rate_limits, strict=False)
        return ", ".join(f"{name} by {change:g} in a step" for name, change in each if change)

    @property
    def has_actor(self) -> bool:
        """Whether it gives actions. If not, it hands back the robot's own."""
        return self.variant != NO_ACTOR

    @property
    def has_cost(self) -> bool:
        """Whether it watches a cost. If not, V_c is always 0, and only faults raise alerts."""
        return self.cost_limit < NO_LIMIT

    @property
    def has_shield(self) -> bool:
        """Whether it has a recovery actor of its own."""
        return self.has_actor and not (self.monitor and self.monitor.no_shield)

    @property
    def all_costs(self) -> list[CostRecord]:
        """The bundle's `costs`, or else its lone cost, which has no name."""
        lone = CostRecord(
            limit=CostLimit(total=self.cost_limit),
            kappa=self.kappa,
            largest_step_cost=self.largest_step_cost,
        )
        return self.costs or [lone]

    @property
    def limits(self) -> tuple[CostLimit, ...]:
        """The limit on each cost."""
        return tuple(cost.limit for cost in self.all_costs)

    @property
    def value_weights(self) -> list[float]:
        """What each cost's V_c is multiplied by, so that its kappa becomes the manifest's own."""
        return [max(self.kappa, TINY) / max(cost.kappa, TINY) for cost in self.all_costs]

    @property
    def cost_names(self) -> tuple[str, ...]:
        """The name of each cost; only "" for a lone cost with none."""
        return tuple(cost.limit.name for cost in self.costs) or ("",)

    @property
    def needs_memory(self) -> bool:
        """Whether its action depends on earlier steps, through a history or a rate limit."""
        return bool(self.history_size or self.rate_limits)

    @property
    def parameters(self) -> MonitorParameters:
        """The bundle's `monitor_parameters`, or the defaults if it has none."""
        return self.monitor_parameters or DEFAULT_PARAMETERS

    @property
    def names(self) -> Names:
        """The names of the observation's and the action's values; empty where there are none."""
        return Names(tuple(self.observation_names), tuple(self.action_names))
