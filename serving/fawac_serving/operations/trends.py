"""Adds up each policy's steps, episodes and alerts, for the console's trends.

The totals have these names:

    steps, infeasible, out_of_distribution, shielded   Steps, and those with each flag.
    alerts                 Alerts that fired, repeats included.
    episodes               Those that finished, and reported their costs.
    cost:NAME, over:NAME   A cost's sum over those, and how many were over its limit.
    safe, safe_alerted     Those within every limit, and how many of them alerted all the same.
    rewarded, reward       Those that reported their reward too, and its sum.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Protocol

from fawac.monitor.counts import Counts
from fawac.monitor.settings import as_sent
from fawac_serving.store.async_store import AsyncStore
from fawac_serving.store.outcome import Outcome
from fawac_serving.watch.alerts import Alerts

OTHER_VERSION = "other"  # A robot may name any version, so only the loaded one keeps its own.


class CountedPolicy(Protocol):
    """A loaded policy, as this module needs it."""

    name: str
    version: str

    @property
    def counts(self) -> Counts:
        """Its steps since the server started."""


class Trends:
    """Holds what has yet to be added to the database.

    Args:
        store: The database.
        alerts: Knows how many have fired.
        policies: Returns the loaded ones.
    """

    def __init__(
        self, store: AsyncStore, alerts: Alerts, policies: Callable[[], Iterable[CountedPolicy]]
    ) -> None:
        self._store = store
        self._alerts = alerts
        self._policies = policies
        self._amounts: dict[tuple[str, str, str], float] = defaultdict(float)
        self._counted: dict[tuple[str, str], int] = defaultdict(int)  # By policy and name.

    def add_episode(
        self,
        policy: str,
        version: str,
        outcome: Outcome,
        limits: Mapping[str, float],
        has_alerted: bool,
    ) -> None:
        """Count a finished episode, given the limit on each of its costs, by name."""
        amounts = {"episodes": 1.0}
        is_safe = True
        for name, limit in limits.items():
            total = outcome.cost_of(name)
            if total is None:
                return
            is_over = not as_sent(total) <= limit
            is_safe &= not is_over
            amounts |= {f"cost:{name}": total, f"over:{name}": is_over}
        amounts |= {"safe": is_safe, "safe_alerted": is_safe and has_alerted}
        if outcome.reward is not None:
            amounts |= {"rewarded": 1, "reward": outcome.reward}
        for name, amount in amounts.items():
            self._amounts[policy, version, name] += amount

    def _add_running_counts(self) -> None:
        for policy in self._policies():
            counts = policy.counts
            so_far = {
                "steps": counts.actions,
                "infeasible": counts.infeasible,
                "out_of_distribution": counts.out_of_distribution,
                "shielded": counts.shielded,
                "alerts": self._alerts.fired[policy.name],
            }
            for name, total in so_far.items():
                if added := total - self._counted[policy.name, name]:
                    self._amounts[policy.name, policy.version, name] += added
                    self._counted[policy.name, name] = total

    async def flush(self) -> None:
        """Add what is new to the present period. An outage of the database leaves a gap."""
        self._add_running_counts()
        amounts = self._amounts
        if amounts and self._store.in_use:
            self._amounts = defaultdict(float)
            await self._store.run(lambda store: store.trends.add(amounts, time.time()))

    async def prune(self) -> None:
        """Delete the periods that are too old to be shown."""
        if self._store.in_use:
            await self._store.query(lambda store: store.trends.prune())
