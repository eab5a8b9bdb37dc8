"""The limit on each cost: on an episode's mean total, or on the share of episodes over a total."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, NonNegativeFloat

from fawac.arrays import Flags, Floats
from fawac.costs.binomial import episodes_to_show, upper_bound
from fawac.display.wording import number
from fawac.errors import ConfigError
from fawac.names import listed, suggestion

LEAST_SHARE = 1e-6  # It takes three million clean episodes to show.

# A setting for a lone cost with no name, or one for each cost by its name.
PerCost = float | Mapping[str, float]


def as_share(value: Any) -> float:
    """Read "1%" as 0.01, and refuse a number that is no share."""
    try:
        is_percentage = isinstance(value, str) and value.strip().endswith("%")
        share = float(value.strip()[:-1]) / 100 if is_percentage else float(value)
    except (TypeError, ValueError):
        share = 0
    if not LEAST_SHARE <= share < 1:
        raise ValueError(
            f"{value!r:.40} is not a share; give one from {LEAST_SHARE:.4%} to under 100%, such as "
            '"1%" or 0.01'
        )
    return share


Share = Annotated[float, BeforeValidator(as_share)]


class CostLimit(BaseModel):
    """The limit on one cost.

    Attributes:
        name: The cost's. It is empty for a lone cost with no name.
        total: The limit on an episode's undiscounted total.
        max_share: The share of episodes that may be over `total`. With None, it is the mean over
            episodes that must be within it.
    """

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    name: str = ""
    total: NonNegativeFloat
    max_share: float | None = Field(default=None, gt=0, lt=1)

    @property
    def label(self) -> str:
        """What to call the cost in a sentence or a table."""
        return self.name or "cost"

    @property
    def bound(self) -> float:
        """What the mean of `measure` must not pass."""
        return self.total if self.max_share is None else self.max_share

    def measure(self, totals: Floats | float) -> Floats:
        """Return what episodes with these totals count as: the total, or 1 if it is over."""
        if self.max_share is None:
            return np.asarray(totals, float)
        return self.is_exceeded_by(totals).astype(float)

    def is_exceeded_by(self, totals: Floats | float) -> Flags:
        """Return whether each of these totals is over `total`. A NaN is."""
        # In float32, as the wire has them, so that a total of just the limit is not over it.
        return np.asarray(~(np.float32(totals) <= np.float32(self.total)))

    def format(self, mean: float | None) -> str:
        """Format a mean of `measure`: a total, or a percentage."""
        if self.max_share is None or mean is None:
            return number(mean)
        return f"{number(100 * mean)}%"

    @property
    def violation(self) -> str:
        """What an episode has that is over `total`, such as "any tip" or "cost over 3"."""
        return f"{self.label} over {self.total:g}" if self.total else f"any {self.label}"

    @property
    def quantity(self) -> str:
        """What the limit bounds, such as "mean cost" or "share of episodes with any tip"."""
        return (
            f"share of episodes with {self.violation}" if self.max_share else f"mean {self.label}"
        )

    def __str__(self) -> str:
        if self.max_share is not None:
            return f"{self.format(self.max_share)} of episodes with {self.violation}"
        return f"{self.total:g} on {self.name}" if self.name else f"{self.total:g}"

    def describe_count(self, over: int, episodes: int) -> str:
        """Say what a count of episodes over `total` shows, and what it would take to show more."""
        assert self.max_share is not None
        bound = upper_bound(over, episodes)
        said = (
            f"{over:,} of {episodes:,} episodes had {self.violation}, which shows a share of at "
            f"most {self.format(bound)} (an exact binomial bound, at 95%)."
        )
        if bound <= self.max_share:
            return said
        if 0 < over <= self.max_share * episodes:
            needed = f"{episodes_to_show(self.max_share, over):,} episodes with no more of those"
        else:
            needed = f"{episodes_to_show(self.max_share):,} episodes with none"
        return f"{said} It takes {needed} to show {self.format(self.max_share)}."


def limits_for(
    names: Sequence[str], totals: PerCost, shares: PerCost | None = None
) -> tuple[CostLimit, ...]:
    """Match the limits that a user gave with the costs of a log or a policy.

    Args:
        names: The costs' names; only "" for a lone cost with none.
        totals: The limit on each one's total. A cost with a share and no total may have none of it.
        shares: The share of episodes that may be over that, for the costs that are limited so.

    Returns:
        A limit for each of `names`, in their order.

    Raises:
        ConfigError: A limit names no cost, or a cost has no limit.
    """
    total_of = by_name(totals)
    share_of = by_name(shares)
    given = list(total_of | share_of)

    if unknown := [name for name in given if name and name not in names]:
        if not any(names):
            raise ConfigError(
                f"There is a limit on {listed(unknown)}, but the only cost has no name. Give the "
                f'limit with no name, or name the costs in the map: cost.{unknown[0]} = "a signal".'
            )
        raise ConfigError(
            f"There is a limit on {listed(unknown)}, but the costs are {listed(names)}."
            f"{suggestion(unknown[0], names)}"
        )
    if unlimited := [name for name in names if name not in given]:
        example = " ".join(
            f"--cost-limit {name}=N" if name else "--cost-limit N" for name in unlimited
        )
        raise ConfigError(f"There is no limit on {listed(unlimited)}. Give {example}.")
    if "" in share_of and any(names):
        raise ConfigError(f"Say which cost the share is for, as in --max-share {names[0]}=1%.")
    if "" in total_of and any(names):
        raise ConfigError(f"Say which cost the limit is for, as in --cost-limit {names[0]}=N.")

    return tuple(
        CostLimit(name=name, total=total_of.get(name, 0), max_share=share_of.get(name))
        for name in names
    )


def by_name(setting: PerCost | None) -> dict[str, float]:
    """Return a setting by the costs' names. A plain number is for the name ""."""
    if setting is None:
        return {}
    return dict(setting) if isinstance(setting, Mapping) else {"": setting}


def describe_limits(limits: Sequence[CostLimit]) -> str:
    """Return a phrase such as "the limit of 20", or "the limits of 0.3 on tip and 1 on current"."""
    *others, last = map(str, limits)
    return f"the limits of {', '.join(others)} and {last}" if others else f"the limit of {last}"
