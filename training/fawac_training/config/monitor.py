"""The settings of the models that watch the actor, which are ours and not the paper's."""

from pydantic import Field, PositiveFloat, PositiveInt, model_validator
from typing_extensions import Self

from fawac.settings import Settings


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
