"""The settings of the search for a good actor, which is ours and not the paper's."""

from pydantic import Field, PositiveInt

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
