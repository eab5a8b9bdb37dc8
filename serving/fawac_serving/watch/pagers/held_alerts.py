"""Which alerts Alertmanager should hold as firing, and when each of them may end."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from fawac_serving.watch.alerts import Alert

MAX_SOURCES = 50_000
MAX_PUSHED_PER_SOURCE = 5
MAX_KEPT_PER_SOURCE = 100

# An alert's kind, policy and robot. The robot is empty for an alert about the server or a policy.
Source = tuple[str, str, str]


def robot_of(alert: Alert) -> str:
    """Return the id of the alert's robot, or else of its episode, or else an empty string."""
    return alert.robot_id or alert.episode_id


@dataclass(eq=False)
class HeldAlert:
    """One incident that is firing in Alertmanager, or is waiting to be pushed there.

    Attributes:
        alert: The alert as it fired.
        is_resolved: Whether the incident is over.
        pushed_at: The monotonic time of its first push, in seconds; infinite until then.
    """

    alert: Alert
    is_resolved: bool = False
    pushed_at: float = math.inf

    @property
    def is_waiting(self) -> bool:
        """Whether it has yet to be pushed."""
        return math.isinf(self.pushed_at)


def _count_waiting(incidents: list[HeldAlert]) -> int:
    return sum(held.is_waiting for held in incidents)


def _to_hold(incidents: list[HeldAlert]) -> list[HeldAlert]:
    """Return those of one source's incidents that belong in Alertmanager now."""
    urgent = [held for held in incidents if held.alert.is_urgent]
    others = [held for held in incidents if not held.alert.is_urgent]
    others.sort(key=lambda held: (held.is_waiting, held.is_resolved))
    return urgent + others[:MAX_PUSHED_PER_SOURCE]


def _worth_keeping(incidents: list[HeldAlert]) -> list[HeldAlert]:
    """Return one source's incidents, without the resolved ones that there is no room for."""
    to_hold = _to_hold(incidents)
    kept = [held for held in incidents if held in to_hold or not held.is_resolved]
    return kept[-MAX_KEPT_PER_SOURCE:]


class HeldAlerts:
    """The incidents to keep firing in Alertmanager, a bounded number for each source.

    A flapping robot has at most `MAX_PUSHED_PER_SOURCE` incidents of one kind there, besides
    urgent ones. Of the rest, the latest and those still open are kept, and pushed as others end.

    Args:
        count: Called with `dropped` or `merged`, and a number of alerts that will not be pushed.
    """

    def __init__(self, count: Callable[[str, int], None]) -> None:
        self._count = count
        self._incidents: dict[Source, list[HeldAlert]] = {}
        self.to_push: set[Source] = set()

    def record(self, alert: Alert) -> None:
        """Take in `alert`, which has just fired or resolved."""
        source = (alert.kind, alert.policy, robot_of(alert))
        incidents = self._incidents.get(source, [])
        for held in incidents:
            if held.alert.incident == alert.incident:
                held.is_resolved = not alert.firing
                return
        if not alert.firing:
            return
        if not incidents and len(self._incidents) >= MAX_SOURCES:
            self._count("dropped", 1)
            return

        # With no robot, every incident has the same labels, so Alertmanager can hold only one.
        kept = _worth_keeping(incidents) if robot_of(alert) else []
        self._count("merged", _count_waiting(incidents) - _count_waiting(kept))
        self._incidents[source] = [*kept, HeldAlert(alert)]
        self.to_push.add(source)

    def renew_all(self) -> None:
        """Put every source in `to_push`."""
        self.to_push = set(self._incidents)

    def firing(self, sources: Iterable[Source]) -> list[HeldAlert]:
        """Return the incidents of `sources` that Alertmanager should hold now."""
        return [held for source in sources for held in _to_hold(self._incidents[source])]

    def pop_ended(self, pushed_before: float) -> list[Alert]:
        """Remove and return the resolved incidents first pushed before that monotonic time."""
        ended = []
        for source, incidents in list(self._incidents.items()):
            for held in list(incidents):
                if held.is_resolved and held.pushed_at < pushed_before:
                    incidents.remove(held)
                    ended.append(held.alert)
                    self.to_push.add(source)
            if not incidents:
                del self._incidents[source]
                self.to_push.discard(source)
        return ended
