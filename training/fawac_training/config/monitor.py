"""The settings of the models that watch the actor, which are ours and not the paper's."""

from typing import Annotated

from pydantic import Field, PositiveFloat, PositiveInt, model_validator
from typing_extensions import Self

from fawac.settings import Settings
from fawac_training.config.networks import MonitorConfig

Share = Annotated[float, Field(gt=0, lt=1)]


class MonitorDataConfig(Settings):
    """The rollouts that V_c is fitted on. Counts are for each member of the ensemble.

    Attributes:
        episodes: Whole, undisturbed episodes of the actor.
        branches: Episodes of the actor that start from logged states.
        kicks: Episodes that start with a kick: a random action, held for some steps.
        kick_steps: The fewest steps of a kick, and one more than the most.
        kick_data_distance: Replaces `rollouts.max_data_distance` in those. Kept as near the log as
            other episodes, a kick would miss the worst that it can do.
        kick_residual_share: The share of each step's residual that is added in those. A residual
            is partly the model's own error, which adds up to a drift where the actor is far from
            its usual states.
        crash_distance: Where episodes can end early, a kicked one does so at this distance from the
            log. The model would lead a tumbling robot back, and charge it for steps it never takes.
        latest_kick: The share of an episode within which a kick begins.
        followed_horizons: A kicked episode is followed for this many times 1 / (1 - gamma) steps.
            Cost further ahead hardly counts.
        fitted_steps: The steps after a kick that V_c is fitted on. Later ones are undisturbed.
        shield_trials: Undisturbed episodes that are run with and without the shield.
    """

    episodes: PositiveInt = 48
    branches: PositiveInt = 96
    kicks: PositiveInt = 160
    kick_steps: tuple[PositiveInt, PositiveInt] = (3, 25)
    kick_data_distance: float = Field(10.0, ge=1)
    kick_residual_share: float = Field(0.5, ge=0, le=1)
    crash_distance: float = Field(3.0, ge=1)
    latest_kick: float = Field(0.6, ge=0, le=1)
    followed_horizons: PositiveFloat = 3.0
    fitted_steps: PositiveInt = 40
    shield_trials: PositiveInt = 24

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
        disagreement_weight: The weight of the members' disagreement past half of the usual. It
            keeps the recovery actor near the log, where the model knows what is lost.
        max_far_growth: A blend may have this much more of its steps far from the log than the
            served actor has.
        reward_weight: The weight of the share of reward that is lost.
        evaluation_starts: Takeovers in each member of the ensemble, on which the blends of the
            recovery actor with the served one are compared.
        blends: The recovery actor's share in each of those blends.
        latest_takeover: The share of an undisturbed episode within which a takeover begins.
        steps_after_kick: A takeover after a kick begins within this many steps of its end.
    """

    segment_steps: PositiveInt = 24
    max_takeover_steps: PositiveInt = 150
    continue_chance: float = Field(0.6, ge=0, le=1)
    value_weight: float = Field(0.3, ge=0)
    action_weight: float = Field(1.2, ge=0)
    disagreement_weight: float = Field(0.3, ge=0)
    max_far_growth: float = Field(0.05, ge=0, le=1)
    reward_weight: float = Field(30.0, ge=0)
    evaluation_starts: int = Field(48, ge=2)
    blends: tuple[Share, ...] = Field((0.25, 0.5, 0.75), min_length=1)
    latest_takeover: float = Field(0.5, ge=0, le=1)
    steps_after_kick: PositiveInt = 15


class NoveltyConfig(Settings):
    """The Gaussian mixture that scores how unlike the data an observation is.

    Attributes:
        components: The most Gaussians. Small logs and long observations get fewer.
        fitted_states: The most states that it is fitted to.
        variance_floor: Added to each variance of the standardized states.
        max_weights: Bounds the mixture's size, to keep a step quick where observations are long.
        max_offset: A signal whose mean is more standard deviations than this from zero is left out
            of the observation's size, which it would swamp.
    """

    components: int = Field(24, ge=1, le=256)
    fitted_states: int = Field(12_000, ge=1000)
    variance_floor: PositiveFloat = 1e-3
    max_weights: PositiveInt = 40_000
    max_offset: PositiveFloat = 5.0


class ResponseConfig(Settings):
    """The response model, whose surprise is the largest of three kinds of decaying sum.

    The kinds are each signal's errors over a few steps (quick), each sensor's errors over many
    (slow), and each sensor's repeats of the very same value.

    Attributes:
        decays: The share of the quick, the slow and the repeats' sum that a step keeps.
        least_sums: What each must reach for a surprise of 1, whatever the log's did. Noisy logged
            actions average out a network's own error, which a steady policy lets add up.
        quiet_share: Each sum is scaled to stay under 1 in this share of the episodes.
        coarse_sensor: The share of repeats in the log past which a sensor's are not counted. It
            may rest for long under a steadier policy.
        crash_steps: Steps before an early ending that do not set the scale. An alert there is due.
        good_episode_weight: How much more the better episodes near or within the limit count.
        similar_share: The share of the episodes, those most like the policy's, that set the scale.
        similar_episodes: The fewest and the most of those.
    """

    decays: tuple[Share, Share, Share] = (0.7, 0.96, 0.9)
    least_sums: tuple[PositiveFloat, PositiveFloat, PositiveFloat] = (0.3, 1.25, 1.5)
    quiet_share: Share = 0.97
    coarse_sensor: Share = 0.02
    crash_steps: int = Field(30, ge=0)
    good_episode_weight: PositiveInt = 4
    similar_share: Share = 0.3
    similar_episodes: tuple[PositiveInt, PositiveInt] = (360, 600)

    @model_validator(mode="after")
    def _similar_episodes_are_a_range(self) -> Self:
        if self.similar_episodes[0] > self.similar_episodes[1]:
            raise ValueError("the first of similar_episodes must be at most the second")
        return self


class CalibrationConfig(Settings):
    """How calibration spends its episodes. The `fawac calibrate` command uses these defaults.

    The episodes that the shares leave set the alert thresholds.

    Attributes:
        undisturbed: The share of simulated episodes that V_c is fitted on as they are.
        mixed: The share that it is fitted on after a fault of each kind in turn.
        kicked: The share that it is fitted on after a kick.
        graded: The share of kicks that only grade it.
        shield: The share that are run with and without the shield.
        strengths: The range of the faults' strength, where 1 is that of `fawac check`.
        fitted_steps: The steps after a kick that count twice in the fit.
        fit: It is gentle: a longer one overfits the few real kicks, and forgets training's many.
    """

    undisturbed: Share = 0.1
    mixed: Share = 0.1
    kicked: Share = 0.35
    graded: Share = 0.1
    shield: Share = 0.1
    strengths: tuple[PositiveFloat, PositiveFloat] = (0.5, 2.0)
    fitted_steps: PositiveInt = 40
    fit: MonitorConfig = MonitorConfig(steps=1500, learning_rate=1e-3)
