"""Which alerts Alertmanager should hold as firing, and when each of them may end."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from fawac_serving.watch.alerts import Alert

MOST_SOURCES = 50_000
MOST_PUSHED_FOR_A_SOURCE = 5

# An alert's kind, policy and robot. The robot is empty for an alert about the server or a policy.
Source = tuple[str, str, str]


def robot_of(alert: Alert) -> str:
    """Return the id of the alert's robot, or else of its episode, or else an empty string."""
    return alert.robot_id or alert.episode_id


@dataclass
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


class HeldAlerts:
    """The incidents to keep firing in Alertmanager, a bounded number for each source.

    A flapping robot has at most `MOST_PUSHED_FOR_A_SOURCE` incidents of one kind there. Only the
    latest of the rest is kept, and it is pushed when one of those ends.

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
        if not alert.firing:
            if incidents and incidents[-1].alert.incident == alert.incident:
                incidents[-1].is_resolved = True
            return
        if not incidents and len(self._incidents) >= MOST_SOURCES:
            self._count("dropped", 1)
            return

        # With no robot, every incident has the same labels, so Alertmanager can hold only one.
        room = MOST_PUSHED_FOR_A_SOURCE if robot_of(alert) else 0
        self._count("merged", sum(math.isinf(each.pushed_at) for each in incidents[room:]))
        for earlier in incidents:
            earlier.is_resolved = True
        self._incidents[source] = [*incidents[:room], HeldAlert(alert)]
        self.to_push.add(source)

    def renew_all(self) -> None:
        """Put every source in `to_push`."""
        self.to_push = set(self._incidents)

    def firing(self, sources: Iterable[Source]) -> list[HeldAlert]:
        """Return the incidents of `sources` that Alertmanager should hold now."""
        return [
            held
            for source in sources
            for held in self._incidents[source][:MOST_PUSHED_FOR_A_SOURCE]
        ]

    def pop_ended(self, pushed_before: float) -> list[Alert]:
        """Remove and return the resolved incidents first pushed before that monotonic time."""
        ended = []
        for source, incidents in list(self._incidents.items()):
            # They are pushed in order, and only the last can be unresolved.
            while incidents and incidents[0].is_resolved and incidents[0].pushed_at < pushed_before:
                ended.append(incidents.pop(0).alert)
                self.to_push.add(source)
            if not incidents:
                del self._incidents[source]
                self.to_push.discard(source)
        return ended
