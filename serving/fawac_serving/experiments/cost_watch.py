"""Detects that a promoted policy's mean cost has gone over its limit, whenever that begins.

It is fawac's own change detector, built from the bets of `statistics/sequences.py`. Each episode
starts new bettors, who bet that the mean cost is over the limit from there on, so a long safe past
hides nothing. After the n-th episode, the wealth of the bettors with stake s is

    W_n = (W_(n-1) + 1 / (n (n + 1))) * (1 + s * (cost - limit) / limit).

The new bettors' wealth sums to 1 over all n. While each episode's expected cost is within the
limit, the total wealth thus ever reaches 1 / ALPHA with a chance of at most ALPHA (Ville's
inequality), however long the policy runs.

Each of a policy's limits has its own bettors, and an equal part of ALPHA. Under a limit on a share,
an episode's cost is 1 if it is over the total, and the limit is that share.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from pydantic import TypeAdapter

from fawac.arrays import Floats
from fawac.costs.limits import CostLimit
from fawac_serving.experiments.statistics.evidence import ALPHA
from fawac_serving.experiments.statistics.sequences import MIN_DIVISOR, STAKE_WEIGHTS, STAKES
from fawac_serving.store.experiment import Experiment

if TYPE_CHECKING:
    from fawac_serving.store.sql.aggregator import Batch, OutcomeAggregator

SHOWN_EPISODES = 10  # A message gives the mean cost of this many of the latest.
KEPT_VERSIONS = 4


@dataclass
class CostWatch:
    """The evidence against one version of a policy. It is kept in the database as JSON."""

    episodes: int = 0
    log_wealth: list[float] = field(default_factory=list)  # For each stake.
    latest_costs: list[float] = field(default_factory=list)

    def add(self, cost: float, limit: float) -> None:
        """Update the wealth with one finished episode's cost."""
        self.episodes += 1
        log_new_wealth = -math.log(self.episodes * (self.episodes + 1))
        log_wealth = np.logaddexp(self.log_wealth or -np.inf, log_new_wealth)
        self.log_wealth = (log_wealth + _log_payoff(cost, limit)).tolist()
        self.latest_costs = [*self.latest_costs, cost][-SHOWN_EPISODES:]

    def is_over(self, limit: float, running: int = 0, alpha: float = ALPHA) -> bool:
        """Return whether the mean cost is shown to be over the limit.

        Args:
            limit: The one that `add` was given.
            running: How many episodes have begun and not ended. They are taken to cost nothing,
                since crashes end first and would otherwise be all that is seen of a large fleet.
            alpha: The chance of ever being wrong.
        """
        if not self.episodes:
            return False
        log_wealth = self.log_wealth + running * _log_payoff(0.0, limit)
        log_total_wealth = np.logaddexp.reduce(log_wealth + np.log(STAKE_WEIGHTS))
        return bool(log_total_wealth >= -math.log(alpha))

    def describe(self, limit: CostLimit) -> str:
        """Say in a sentence what the latest episodes cost."""
        latest = self.latest_costs
        if limit.max_share:
            said = f"{sum(latest):.0f} of its last {len(latest)} episodes had {limit.violation}"
        else:
            of = f" of {limit.name}" if limit.name else ""
            mean = limit.format(sum(latest) / len(latest))
            said = f"Its last {len(latest)} episodes cost {mean}{of} on average"
        return f"{said}, against a limit of {limit.format(limit.bound)}."


_BY_VERSION = TypeAdapter(dict[str, CostWatch])


def _log_payoff(cost: float, limit: float) -> Floats:
    """Return the logarithm of what one episode multiplies each stake's wealth by."""
    payoff: Floats = np.log1p(STAKES * (cost - limit) / max(limit, MIN_DIVISOR))
    return payoff


def _key(version: str, limit: CostLimit) -> str:
    return f"{version} {limit.name}" if limit.name else version


def exceeded_limits(watches: Mapping[CostLimit, CostWatch], running: int) -> list[CostLimit]:
    """Return the limits that a policy is shown to be over, given what `update_watch` returned."""
    alpha = ALPHA / len(watches)
    return [limit for limit, watch in watches.items() if watch.is_over(limit.bound, running, alpha)]


def update_watch(
    aggregator: "OutcomeAggregator",
    experiment: Experiment,
    version: str,
    limits: Sequence[CostLimit],
    abandon_seconds: float,
) -> tuple[dict[CostLimit, CostWatch], int]:
    """Count the chosen policy's new outcomes. This blocks, so it runs off the event loop.

    Args:
        aggregator: The database's outcomes.
        experiment: One that has ended, by a promotion or a rollback.
        version: The chosen policy's loaded version.
        limits: Its limits.
        abandon_seconds: After this long without a word, an episode no longer counts as running.

    Returns:
        That version's watch for each limit, and how many of its episodes are still running.
    """

    def add(batch: "Batch") -> None:
        watches = _BY_VERSION.validate_json(batch.summary or "{}")
        for row, _ in batch.rows:
            for limit in limits:
                if row.status == "finished" and (total := row.cost_of(limit.name)) is not None:
                    # Moved to the end, so that the least recently used versions are dropped.
                    key = _key(row.policy_version, limit)
                    watch = watches[key] = watches.pop(key, CostWatch())
                    watch.add(float(limit.measure(total)), limit.bound)
        kept = list(watches.items())[-KEPT_VERSIONS * len(limits) :]
        batch.summary = _BY_VERSION.dump_json(dict(kept)).decode()

    # Episodes after the choice are stored as an experiment of their own.
    outcomes = experiment.model_copy(update={"name": experiment.watch_name, "unit": "episode"})
    aggregator.abandon_stale(outcomes.name, abandon_seconds)
    aggregator.count(outcomes, add)

    stored, running = aggregator.read(outcomes)
    watches = _BY_VERSION.validate_json(stored or "{}")
    own = {limit: watches.get(_key(version, limit), CostWatch()) for limit in limits}
    return own, sum(each.episodes for each in running if each.policy_version == version)
