"""The node's status on /diagnostics."""

import math
import time
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue

from fawac_client.ros.controller import ERROR, Status

REPEAT_SECONDS = 0.5  # A status that changes goes at once.
LOG_SECONDS = 1.0  # The least time between two errors in the log.
FLAGS = ("feasible", "out_of_distribution", "shielded")
SHOWN = ("source", "policy", "policy_version", "cost_value", "kappa", "risk")


class Diagnostics:
    """Publishes one robot's status, and logs its errors."""

    def __init__(self, node: Any, robot_id: str) -> None:
        self._node = node
        self._robot_id = robot_id
        self._publisher = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._last = Status(-1, "")
        self._published_at = -math.inf
        self._logged = ""
        self._logged_at = -math.inf

    def report(self, status: Status) -> None:
        """Publish the status if it changed, or if `REPEAT_SECONDS` have passed."""
        level, text, decision = status
        now = time.monotonic()  # The node's own clock may be a simulator's, and stand still.
        if status[:2] == self._last[:2] and now - self._published_at < REPEAT_SECONDS:
            return
        self._last = status
        self._published_at = now

        if level != ERROR:
            self._logged = ""
        elif text != self._logged and now - self._logged_at >= LOG_SECONDS:
            self._node.get_logger().error(text)
            self._logged = text
            self._logged_at = now

        values = {name: str(bool(decision and getattr(decision, name))) for name in FLAGS}
        if decision:
            values |= {name: str(getattr(decision, name)) for name in SHOWN}
            for name, cost in decision.costs.items():
                values |= {f"cost_value.{name}": str(cost.value), f"kappa.{name}": str(cost.kappa)}
            values["alerts"] = ", ".join(decision.alerts)
        entry = DiagnosticStatus(
            level=bytes([level]),
            name=f"{self._node.get_name()}: policy",
            message=text,
            hardware_id=self._robot_id,
            values=[KeyValue(key=key, value=value) for key, value in values.items()],
        )
        message = DiagnosticArray(status=[entry])
        message.header.stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(message)
