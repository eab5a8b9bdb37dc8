"""The size of each stage's networks, and how they are optimized."""

from typing import Annotated

from pydantic import Field, PositiveFloat, PositiveInt

from fawac.settings import Settings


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


class HistoryConfig(Settings):
    """What the networks see of the past, where `history` is on.

    Attributes:
        observation_lags: How many of each observed signal's latest changes.
        action_lags: How many of the latest applied actions. It should cover the plant's dead time.
        rates: For each slow average of both, the weight of the newest step.
    """

    observation_lags: int = Field(3, ge=1, le=32)
    action_lags: int = Field(8, ge=1, le=64)
    rates: tuple[Annotated[float, Field(gt=0, lt=1)], ...] = Field(
        (0.3, 0.1, 0.03), min_length=1, max_length=8
    )
