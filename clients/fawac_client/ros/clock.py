"""Notices a simulated clock that stands still, which stops every timer of the node."""

from typing import Any

# Counted in checks and not in seconds, so that a pause of this process does not look like one.
STALLED_AFTER_CHECKS = 4


class ClockWatchdog:
    """Watches a node's clock.

    Args:
        clock: The rclpy clock, which follows /clock if `use_sim_time` is set.
    """

    def __init__(self, clock: Any) -> None:
        self._clock = clock
        self._last_time = 0
        self._checks_unchanged = 0

    @property
    def is_stalled(self) -> bool:
        """Whether the clock has stood still over the last checks."""
        return self._checks_unchanged >= STALLED_AFTER_CHECKS

    def check(self) -> str | None:
        """Return what is wrong with the clock, or None. Call it regularly, by wall time."""
        now = self._clock.now().nanoseconds
        self._checks_unchanged = self._checks_unchanged + 1 if now == self._last_time else 0
        self._last_time = now

        if not self.is_stalled:
            return None
        if now == 0:
            return (
                "use_sim_time is set, but no time has come on /clock. Start the simulator, or "
                "leave use_sim_time out."
            )
        return "use_sim_time is set, but /clock has stopped."
