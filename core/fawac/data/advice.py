"""Finds what a log cannot teach, and says what to do about it."""

import math

import numpy as np

from fawac.arrays import Floats
from fawac.data.episodes import Episodes
from fawac.data.mapping.clocks import runs_like_clock
from fawac.data.mapping.file import map_line
from fawac.data.precision import TOO_COARSE, resolution
from fawac.data.reader import Dataset
from fawac.data.signals import PEEKED_ROWS
from fawac.names import Names, listed

FEW_EPISODES = 20
TEMPTING_SAFE_SHARE = 0.12
FEW_LEVELS = 5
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
    labels = getattr(names, role) or [f"{role}s[{at}]" for at in range(len(values))]
    return dict(zip(labels, values, strict=True))


def shortcomings(dataset: Dataset, cost_limit: float) -> list[str]:
    """Return a message for each thing that may keep training on this log from working.

    Args:
        dataset: The log.
        cost_limit: The limit on an episode's total cost.
    """
    episodes = dataset.episodes
    names = dataset.names
    return [
        *advise(episodes, cost_limit),
        *_advice_on_endings(dataset, cost_limit),
        *_advice_on_signals(episodes, names),
        *_advice_on_precision(episodes, names),
    ]


def serving_warnings(episodes: Episodes, names: Names) -> list[str]:
    """Return the shortcomings that still matter once a policy is served, for the server's log."""
    return [NO_COST] * (not episodes.costs.any()) + _advice_on_precision(episodes, names)


def advise(episodes: Episodes, cost_limit: float) -> list[str]:
    """Return a message for each problem with the number of episodes, their rewards or their costs.

    Args:
        episodes: The log.
        cost_limit: An episode is safe if its total cost is at most this.
    """
    costs = episodes.episode_costs
    rewards = episodes.episode_rewards
    within = costs <= cost_limit

    advice = [] if costs.any() else [NO_COST]
    if not within.any():
        advice.append(
            f"Too few safe episodes: no episode is within the limit of {cost_limit:g}, and the "
            f"cheapest costs {costs.min():.3g}. Log more careful runs, or raise the limit."
        )
    elif within.sum() < FEW_EPISODES and not within.all():
        advice.append(
            f"Too few safe episodes: {within.sum()} of {episodes.count} cost at most "
            f"{cost_limit:g}. Log more careful runs, or raise the limit."
        )
    if episodes.count < FEW_EPISODES:
        advice.append(
            f"Too few episodes: there are only {episodes.count}, and a choice between ways of "
            "driving takes dozens. Log more, or cut long runs with the map's `episode_steps`."
        )
    if 0 < within.mean() < TEMPTING_SAFE_SHARE and rewards[~within].mean() > rewards[within].mean():
        advice.append(
            "The data are tempting: nearly all episodes break the limit, and those earn more. "
            "Try FAWAC-T (--variant t)."
        )
    if not episodes.rewards.any():
        advice.append("No step has a reward, so doing nothing is best. Check the map's `reward`.")
    return advice


def _advice_on_endings(dataset: Dataset, cost_limit: float) -> list[str]:
    episodes = dataset.episodes
    within = episodes.episode_costs <= cost_limit
    full = dataset.episode_steps
    short = within & episodes.terminated & (episodes.lengths < full / 2)
    if dataset.ending_cost is not None or short.sum() <= within.sum() / 2:
        return []
    return [
        f"The safe episodes are mostly short: {short.sum()} of the {within.sum()} within the limit "
        f"end early, after about {np.median(episodes.lengths[short]):.0f} of {full} steps. A crash "
        f"stops the cost, and so looks safe. {PRICE_ENDINGS}"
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
    findings = {
        "An action never varies: {}. The policy can only repeat it, and cannot learn what it "
        "does. Vary it while logging, or leave it out.": [n for n in levels if levels[n] == 1],
        "An action is on/off, or has only a few levels: {}. The policy's actions are continuous, "
        "and will lie between those; rounding them gives a policy that was never evaluated.": [
            name for name in levels if 1 < levels[name] <= FEW_LEVELS < len(episodes) / 2
        ],
        "A sensor is constant: {}. It teaches nothing, and the policy is untried at any other "
        "value. Leave it out, or log runs in which it varies.": [
            name for name, values in sensors.items() if not resolution(values)[1]
        ],
        "An observation runs like a clock or a counter: {}. The policy may learn when a step was "
        "logged. Leave it out, unless the task depends on it.": [
            name for name, values in sensors.items() if runs_like_clock(name, values[:PEEKED_ROWS])
        ],
    }
    return [text.format(listed(found)) for text, found in findings.items() if found]


def _advice_on_precision(episodes: Episodes, names: Names) -> list[str]:
    advice = []
    for role in Names._fields:
        for name, values in columns(episodes, names, role).items():
            gap, span = resolution(values)
            if span and gap > TOO_COARSE * min(span, _episode_range(episodes, values) * 10 or span):
                offset = round(float(values.mean(dtype=float)), -math.floor(math.log10(span)))
                fix = map_line("computed.local", f"`{name}` - {offset:.15g}".replace("- -", "+ "))
                advice.append(
                    f"The wire's float32 cannot carry {name!r}: at its size it moves in steps of "
                    f"{gap:.2g}, and its whole range is {span:.3g}. Subtract an offset in the map, "
                    f'with {fix}; list "local" in its place; and use the same in the controller.'
                )
    return advice


def _episode_range(episodes: Episodes, values: Floats) -> float:
    """Return a signal's median range within one episode.

    Logs from sites far apart have an overall range that hides a loss of precision.
    """
    highs = np.maximum.reduceat(values, episodes.starts)
    lows = np.minimum.reduceat(values, episodes.starts)
    return float(np.median(highs - lows))
