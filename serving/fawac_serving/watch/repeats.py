"""Finds the incident that an alert repeats, so that one fault on one robot is one incident."""

import time
from collections import OrderedDict
from collections.abc import Iterable

from fawac_serving.store.incident import Incident

MOST_FAULTS = 100_000
# A robot's backlog and its live alerts arrive mixed, and may each be adding to an incident.
MOST_INCIDENTS_OF_A_FAULT = 3

# An incident's kind, its robot, and the named costs that it is about.
Fault = tuple[str, ...]


def fault_of(incident: Incident) -> Fault | None:
    """Return what an incident's repeats have in common with it; None if it is about no robot."""
    robot = incident.robot_id or incident.episode_id
    return (incident.kind, robot, *incident.costs) if robot else None


class RecentIncidents:
    """The incidents, of any replica, that a robot's next alert could repeat.

    Args:
        seconds: An alert repeats an incident that is open, or that ended at most this long before.
            With 0, none repeats another.
    """

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        # With the monotonic time at which each was last noted, the oldest first.
        self._by_fault: OrderedDict[Fault, tuple[float, list[Incident]]] = OrderedDict()

    def repeated_by(self, new: Incident) -> Incident | None:
        """Return the incident that a new one, of a single alert, is a repeat of; or None."""
        fault = fault_of(new)
        if fault not in self._by_fault or fault is None:
            return None
        for known in reversed(self._by_fault[fault][1]):
            end = new.fired_at if known.resolved_at is None else known.resolved_at
            if known.fired_at - self.seconds <= new.fired_at <= end + self.seconds:
                return known
        return None

    def note(self, incident: Incident) -> None:
        """Remember an incident that has just changed."""
        fault = fault_of(incident)
        if fault is None or not self.seconds:
            return
        _, known = self._by_fault.pop(fault, (0.0, []))
        others = [each for each in known if each.id != incident.id]
        self._by_fault[fault] = time.monotonic(), [*others, incident][-MOST_INCIDENTS_OF_A_FAULT:]
        if len(self._by_fault) > MOST_FAULTS:
            self._by_fault.popitem(last=False)

    def forget(self, incident: Incident) -> None:
        """See that the next alert of this incident's fault is no repeat."""
        self._by_fault.pop(fault_of(incident) or (), None)

    def note_stored(self, incidents: Iterable[Incident]) -> None:
        """Remember what other servers have stored, unless this one has seen a later repeat."""
        for stored in incidents:
            _, known = self._by_fault.get(fault_of(stored) or (), (0.0, []))
            if not any(x.id == stored.id and x.last_fired_at > stored.last_fired_at for x in known):
                self.note(stored)

    def sweep(self, most: int = 100) -> None:
        """Forget some of the incidents that ended too long ago to be repeated."""
        now = time.monotonic()
        for _ in range(min(most, len(self._by_fault))):
            fault, (noted_at, known) = next(iter(self._by_fault.items()))
            if now < noted_at + self.seconds:
                return
            del self._by_fault[fault]
            if still_open := [each for each in known if each.resolved_at is None]:
                self._by_fault[fault] = now, still_open
