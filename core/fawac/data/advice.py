"""Finds what a log cannot teach, and says what to do about it."""

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from fawac.arrays import Floats
from fawac.costs.limits import CostLimit, describe_limits
from fawac.data.episodes import Episodes
from fawac.data.mapping.clocks import runs_like_clock
from fawac.data.mapping.file import map_line
from fawac.data.precision import WARNING_SHARE_OF_RANGE, resolution
from fawac.data.reader import Dataset
from fawac.data.signals import PEEKED_ROWS
from fawac.names import Names, listed

FEW_EPISODES = 20
TEMPTING_SAFE_SHARE = 0.12  # Of the episodes.
FEW_LEVELS = 5
EPISODE_RANGES_COMPARED = 10  # Precision is judged on at most this many times an episode's range.

PRICE_ENDINGS = (
    "Say what an early ending costs with `ending_cost`, in the map or the settings: more than the "
    "limit for a crash, 0 for a task done."
)
NO_COST = (
    "No step has a cost, so the monitor cannot learn what danger looks like, and will stay silent. "
    "Check the map's `cost`, or log runs that come to harm."
)


def columns(episodes: Episodes, names: Names, role: str) -> dict[str, Floats]:
    """Return each signal's values, shape [steps], by its name or else by its position.

    Args:
        episodes: The log.
        names: Its signals' names, which may be empty.
        role: "observation" or "action".
    """
    values = getattr(episodes, f"{role}s").T
    labels = getattr(names, role) or [f"{role}s[{index}]" for index in range(len(values))]
    return dict(zip(labels, values, strict=True))


def _as_limits(cost_limit: float | Sequence[CostLimit]) -> Sequence[CostLimit]:
    return cost_limit if isinstance(cost_limit, Sequence) else [CostLimit(total=cost_limit)]


def shortcomings(dataset: Dataset, cost_limit: float | Sequence[CostLimit]) -> list[str]:
    """Return a message for each thing that may keep training on this log from working.

    Args:
        dataset: The log.
        cost_limit: The limit on an episode's total cost, or one for each cost.
    """
    episodes = dataset.episodes
    names = dataset.names
    return [
        *advise(episodes, cost_limit),
        *_advice_on_endings(dataset, _as_limits(cost_limit)),
        *_advice_on_signals(episodes, names),
        *_advice_on_precision(episodes, names),
        *_advice_on_predictability(dataset),
    ]


def serving_warnings(episodes: Episodes, names: Names) -> list[str]:
    """Return the shortcomings that still matter once a policy is served, for the server's log."""
    return _advice_on_absent_costs(episodes) + _advice_on_precision(episodes, names)


def _advice_on_absent_costs(episodes: Episodes) -> list[str]:
    if not episodes.costs.any():
        return [NO_COST]
    return [
        f"No step has any {name}, so the monitor cannot foresee it. Check the map's `cost.{name}`."
        for name, costs in episodes.named_costs.items()
        if not costs.any()
    ]


def stall_warnings(dataset: Dataset) -> list[str]:
    """Return a warning for a policy with no history, if the log's controller kept a state.

    Such a policy takes a measured signal for its last command. In a closed loop each then follows
    the other, and both can sink to rest. Learned dynamics do not show that, since the two never
    part in the log.
    """
    found = dataset.predictability
    if found is None or not found.remembered_actions.size:
        return []
    actions = list(columns(dataset.episodes, dataset.names, "action"))
    remembered = listed(actions[index] for index in found.remembered_actions)
    return [
        f"The policy may stop dead, or drift, in a few episodes. The log's controller set "
        f"{remembered} from a state of its own, such as a ramp or an integrator, and the policy "
        "has only the sensors to guess that by. Add that state to the observation, or log runs "
        "with a little noise in the action. Until then, try it on a few hundred episodes, under "
        "the lightest and the heaviest loads."
    ]


def advise(episodes: Episodes, cost_limit: float | Sequence[CostLimit]) -> list[str]:
    """Return a message for each problem with the number of episodes, their rewards or their costs.

    Args:
        episodes: The log.
        cost_limit: An episode is safe if its total cost is at most this; or if it is within each
            cost's own limit.
    """
    limits = _as_limits(cost_limit)
    rewards = episodes.episode_rewards
    is_safe = episodes.within(limits)

    advice = _advice_on_absent_costs(episodes)
    if not is_safe.any():
        advice.append(
            f"Too few safe episodes: {_why_none_is_safe(episodes, limits)}. Log more careful "
            "runs, or raise the limit."
        )
    elif is_safe.sum() < FEW_EPISODES and not is_safe.all():
        totals = " and ".join(map(str, _on_totals(limits)))
        advice.append(
            f"Too few safe episodes: {is_safe.sum()} of {episodes.count} cost at most {totals}. "
            "Log more careful runs, or raise the limit."
        )
    if episodes.count < FEW_EPISODES:
        advice.append(
            f"Too few episodes: there are only {episodes.count}, and a choice between ways of "
            "driving takes dozens. Log more, or cut long runs with the map's `episode_steps`."
        )
    if (
        0 < is_safe.mean() < TEMPTING_SAFE_SHARE
        and rewards[~is_safe].mean() > rewards[is_safe].mean()
    ):
        advice.append(
            "The data are tempting: nearly all episodes break the limit, and those earn more. "
            "Try FAWAC-T (--variant t)."
        )
    if not episodes.rewards.any():
        advice.append("No step has a reward, so doing nothing is best. Check the map's `reward`.")
    return advice


def _on_totals(limits: Sequence[CostLimit]) -> list[CostLimit]:
    """Return the limits without their shares, as they apply to a single episode."""
    return [CostLimit(name=limit.name, total=limit.total) for limit in limits]


def _why_none_is_safe(episodes: Episodes, limits: Sequence[CostLimit]) -> str:
    """Name the fewest limits that no episode meets together."""
    subsets = (
        subset
        for size in range(1, len(limits) + 1)
        for subset in combinations(_on_totals(limits), size)
    )
    unmet = next(subset for subset in subsets if not episodes.within(subset).any())
    said = f"no episode is within {describe_limits(unmet)}"
    if len(unmet) > 1:
        return f"{said} together, though some are within each"
    cheapest = episodes.only_cost(unmet[0].name).episode_costs.min()
    return f"{said}, and the cheapest costs {cheapest:.3g}"


def _advice_on_endings(dataset: Dataset, limits: Sequence[CostLimit]) -> list[str]:
    episodes = dataset.episodes
    is_safe = episodes.within(limits)
    episode_steps = dataset.episode_steps
    is_short = is_safe & episodes.terminated & (episodes.lengths < episode_steps / 2)
    if dataset.ending_cost is not None or is_short.sum() <= is_safe.sum() / 2:
        return []
    return [
        f"The safe episodes are mostly short: {is_short.sum()} of the {is_safe.sum()} within the "
        f"limit end early, after about {np.median(episodes.lengths[is_short]):.0f} of "
        f"{episode_steps} steps. A crash stops the cost, and so looks safe. {PRICE_ENDINGS}"
    ]


def _count_levels(values: Floats) -> int:
    """Count the distinct values. Past FEW_LEVELS, the count may be too low."""
    if len(np.unique(values[:: 1 + len(values) // PEEKED_ROWS])) > FEW_LEVELS:
        return FEW_LEVELS + 1
    return len(np.unique(values))


def _advice_on_signals(episodes: Episodes, names: Names) -> list[str]:
    sensors = columns(episodes, names, "observation")
    actions = columns(episodes, names, "action")
    levels = {name: _count_levels(values) for name, values in actions.items()}
    has_many_steps = len(episodes) > 2 * FEW_LEVELS
    advice = []

    if constant := [name for name, count in levels.items() if count == 1]:
        advice.append(
            f"An action never varies: {listed(constant)}. The policy can only repeat it, and "
            "cannot learn what it does. Vary it while logging, or leave it out."
        )

    discrete = [name for name, count in levels.items() if 1 < count <= FEW_LEVELS]
    if discrete and has_many_steps:
        advice.append(
            f"An action is on/off, or has only a few levels: {listed(discrete)}. The policy's "
            "actions are continuous, and will lie between those; rounding them gives a policy "
            "that was never evaluated."
        )

    if constant := [name for name, values in sensors.items() if not resolution(values).span]:
        advice.append(
            f"A sensor is constant: {listed(constant)}. It teaches nothing, and the policy is "
            "untried at any other value. Leave it out, or log runs in which it varies."
        )

    clocks = [name for name in sensors if runs_like_clock(name, sensors[name][:PEEKED_ROWS])]
    if clocks:
        advice.append(
            f"An observation runs like a clock or a counter: {listed(clocks)}. The policy may "
            "learn when a step was logged. Leave it out, unless the task depends on it."
        )
    return advice


def _advice_on_precision(episodes: Episodes, names: Names) -> list[str]:
    advice = []
    for role in Names._fields:
        for name, values in columns(episodes, names, role).items():
            gap, span = resolution(values)
            if not span:
                continue

            local_span = EPISODE_RANGES_COMPARED * _episode_range(episodes, values)
            if gap > WARNING_SHARE_OF_RANGE * min(span, local_span or span):
                fix = _offset_line(name, values, span)
                advice.append(
                    f"The wire's float32 cannot carry {name!r}: at its size it moves in steps of "
                    f"{gap:.2g}, and its whole range is {span:.3g}. Subtract an offset in the map, "
                    f'with {fix}; list "local" in its place; and use the same in the controller.'
                )
    return advice


def _offset_line(name: str, values: Floats, span: float) -> str:
    """Return the map line that subtracts a signal's mean, rounded to its range's first digit."""
    digits = -math.floor(math.log10(span))
    offset = round(float(values.mean(dtype=float)), digits)
    formula = f"`{name}` - {offset:.15g}".replace("- -", "+ ")
    return map_line("computed.local", formula)


def _episode_range(episodes: Episodes, values: Floats) -> float:
    """Return a signal's median range within one episode.

    Logs from sites far apart have an overall range that hides a loss of precision.
    """
    highs = np.maximum.reduceat(values, episodes.starts)
    lows = np.minimum.reduceat(values, episodes.starts)
    return float(np.median(highs - lows))


def _advice_on_predictability(dataset: Dataset) -> list[str]:
    found = dataset.predictability
    if found is None:
        return []

    advice = []
    if found.has_hidden_state:
        remedy = "So training gives the policy a history, unless it has --history off."
        if found.unexplored_actions.size:
            remedy = "A history is hard to learn with no exploration, so it takes --history on."
        advice.append(
            "The observation hides part of the state, as with dead time or a missing sensor: "
            f"knowing the last few steps removes {found.past_gain:.0%} of the error in predicting "
            f"the next. {remedy}"
        )
    actions = list(columns(dataset.episodes, dataset.names, "action"))
    if unexplored := [actions[index] for index in found.unexplored_actions]:
        advice.append(
            f"The log has no exploration: {listed(unexplored)} followed from what was observed "
            "almost exactly, so it does not show what other actions would do. A policy can do "
            "little more than imitate it. Log runs with other tunings, or with a little noise."
        )
    return advice
