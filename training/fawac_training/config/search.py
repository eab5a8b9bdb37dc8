"""The settings of the search for a good actor, which is ours and not the paper's."""

from typing import Annotated, NamedTuple

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from fawac.settings import Settings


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


class Weighting(NamedTuple):
    """The paper's weights for one candidate, on advantages with a standard deviation of 1.

    Attributes:
        temperature: The paper's lambda.
        penalty: The paper's nu. FAWAC-T has none.
        threshold: The V_c above which the penalty applies, as a share of kappa.
    """

    temperature: PositiveFloat
    penalty: NonNegativeFloat = 0.0
    threshold: NonNegativeFloat = 0.0


class GridRow(NamedTuple):
    """One prior, and the candidates that learn from it.

    Attributes:
        cost: The most that its episodes are expected to cost, as a multiple of the limit.
        top: The share of those that it keeps, by expected reward.
        weightings: One for each candidate.
    """

    cost: NonNegativeFloat
    top: Annotated[float, Field(gt=0, le=1)]
    weightings: Annotated[tuple[Weighting, ...], Field(min_length=1)]


_HIGH_TEMPERATURE = Weighting(3.0, 0.8, 0.25)
_LOW_PENALTY = Weighting(1.0, 0.7, 0.25)
_HIGH_PENALTY = Weighting(1.0, 1.5, 0.1)
_LOW_TEMPERATURE = Weighting(0.6, 1.1, 0.1)
_HIGHEST_PENALTY = Weighting(0.7, 3.0, 0.1)
_GRID = (
    GridRow(0.2, 0.1, (_LOW_PENALTY,)),
    GridRow(0.6, 0.1, (_HIGH_TEMPERATURE, _LOW_PENALTY)),
    GridRow(0.6, 0.4, (_HIGH_PENALTY,)),
    GridRow(1.0, 0.05, (_HIGH_TEMPERATURE, _LOW_PENALTY, _HIGH_PENALTY)),
    GridRow(1.0, 0.3, (_LOW_PENALTY, _LOW_TEMPERATURE)),
    GridRow(1.5, 0.05, (_HIGH_PENALTY,)),
    GridRow(1.5, 0.3, (_LOW_PENALTY, _LOW_TEMPERATURE)),
    GridRow(2.0, 0.1, (_LOW_PENALTY, _HIGHEST_PENALTY)),
    GridRow(3.0, 1.0, (_HIGHEST_PENALTY,)),
)
_TEMPTING_GRID = (
    GridRow(0.0, 0.5, (Weighting(4.0),)),
    GridRow(1.0, 0.3, (Weighting(8.0), Weighting(2.0))),
    GridRow(1.0, 1.0, (Weighting(8.0), Weighting(2.0))),
    GridRow(1.5, 0.3, (Weighting(4.0), Weighting(1.5))),
    GridRow(2.0, 0.3, (Weighting(2.0), Weighting(1.0))),
    GridRow(3.0, 0.3, (Weighting(1.0), Weighting(0.5))),
)


class CandidatesConfig(Settings):
    """Which actors the search trains.

    Attributes:
        grid: For FAWAC-P and -M. A TOML row is [cost, top, [[temperature, penalty, threshold]]].
        tempting_grid: For FAWAC-T. Tempting data hold few safe episodes, so it uses unsafe ones.
        weight_cap: The largest weight of a step. A prior keeps few episodes, so the paper's cap of
            200 would leave an actor only a handful of their steps.
        state_noise: Where the state is hidden and there is no history, noise with this standard
            deviation is added to the standardized states. Without it, an actor learns to echo the
            sensor that follows its own command, and the two can sink to rest together.
    """

    grid: tuple[GridRow, ...] = Field(_GRID, min_length=1)
    tempting_grid: tuple[GridRow, ...] = _TEMPTING_GRID
    weight_cap: float = Field(20.0, ge=1)
    state_noise: NonNegativeFloat = 0.1


class WorldModelConfig(Settings):
    """What the world model learns from. `DynamicsConfig` has its size.

    Attributes:
        good_episode_weight: How many times as often the better-earning half of the episodes is
            drawn. Candidates imitate those, so that is where the model must be right.
        stored_steps: The most logged steps that are kept to correct its rollouts.
    """

    good_episode_weight: int = Field(4, ge=1, le=16)
    stored_steps: int = Field(400_000, ge=1000)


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


class ImprovementConfig(Settings):
    """The rounds of FAWAC's update in the learned dynamics. `TrainConfig.rounds` counts them.

    Attributes:
        updates: Updates in each round, after which the holdout model judges the actor.
        rollouts: Rollouts for each update, in each member of the ensemble.
        logged_share: The share of those that begin at a logged step, in mid-episode.
        max_steps: The most steps in one of them.
        horizon_divisor: An advantage looks this many times less far ahead than gamma does.
        step_size: How far the first update moves an action, as a share of half of its range. It
            grows after a round that earns more, and shrinks after any other.
        max_step_size: The most that it grows to.
        patience: The rounds end after this many in a row that are not kept.
        threshold: The V_c above which the penalty applies, as a share of kappa.
        free_disagreement: Up to this disagreement among the members, an action is free to leave the
            log. 90% of logged steps are under 1.
        pessimism: How hard it is pulled back beyond that. An action settles at most
            1 / (pessimism * (disagreement - free_disagreement)) half ranges from where it began.
        opening_steps: Where episodes can end early, the actions of an episode's first steps are
            left as they were: this many, and at most a tenth of the episode.
        aim: Where the top of the cost's interval is steered to, as a share of the limit.
        regression_steps: Gradient steps of the weighted regression in each update.
    """

    updates: PositiveInt = 4
    rollouts: int = Field(24, ge=2)
    logged_share: float = Field(0.25, ge=0, le=0.5)
    max_steps: PositiveInt = 200
    horizon_divisor: PositiveInt = 5
    step_size: float = Field(0.04, gt=0, le=1)
    max_step_size: float = Field(0.15, gt=0, le=1)
    patience: PositiveInt = 3
    threshold: NonNegativeFloat = 0.02
    free_disagreement: NonNegativeFloat = 0.4
    pessimism: NonNegativeFloat = 10.0
    opening_steps: int = Field(25, ge=0)
    aim: float = Field(0.9, gt=0, le=1)
    regression_steps: PositiveInt = 200
