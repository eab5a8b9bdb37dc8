"""An experiment as its owner states it."""

import re
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, field_validator, model_validator
from typing_extensions import Self

from fawac.settings import Settings

MAX_ARMS = 8
MAX_WEIGHT = 1e9

Weight = Annotated[float, Field(ge=0, le=MAX_WEIGHT)]
Total = Annotated[float, Field(ge=-1e30, le=1e30)]
UnitName = Annotated[Literal["robot", "episode"], BeforeValidator(lambda value: str(value).lower())]


class Plan(Settings):
    """An experiment's settings.

    Attributes:
        name: It also salts the hash that assigns units to arms.
        arms: Each policy's weight. The first is the control.
        unit: What is randomized.
        reward_range: The lowest and the highest total reward of an episode.
        largest_cost: The highest total cost of an episode.
        margin: Mean rewards within this of each other are a tie.
    """

    name: str = ""
    arms: dict[str, Weight] = Field(min_length=1, max_length=MAX_ARMS)
    unit: UnitName = "robot"
    # By default, all three follow from the arms' bundles.
    reward_range: tuple[Total, Total] | None = None
    largest_cost: Annotated[Total, Field(gt=0)] | None = None
    margin: Annotated[Total, Field(ge=0)] | None = None

    @field_validator("name")
    @classmethod
    def _plain_name(cls, name: str) -> str:
        if not re.fullmatch(r"[\w.-]{0,100}", name):
            raise ValueError("a name has at most 100 letters, digits, dots, dashes or underscores")
        return name

    @model_validator(mode="after")
    def _some_weight(self) -> Self:
        if not any(self.arms.values()):
            raise ValueError("at least one arm needs a weight above 0")
        if self.reward_range and self.reward_range[0] >= self.reward_range[1]:
            raise ValueError("reward_range is the lowest reward, then a higher one")
        return self

    @property
    def title(self) -> str:
        """The stated name, or else one made of the arms' names."""
        suffix = "-by-episode" if self.unit == "episode" else ""
        return self.name or "-vs-".join(sorted(self.arms))[:100] + suffix
