"""The node's status on /diagnostics."""

import math
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue

from fawac.data.signals import SECOND
from fawac_client.ros.controller import ERROR, Status

REPEAT_SECONDS = 0.5  # A status that changes goes at once.
FLAGS = ("feasible", "out_of_distribution", "shielded")
SHOWN = ("source", "policy", "policy_version", "cost_value", "kappa", "risk")


class Diagnostics:
    def __init__(self, node: Any, robot_id: str) -> None:
        self._node, self._robot_id = node, robot_id
        self._publisher = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._last, self._at = Status(-1, ""), -math.inf

    def report(self, status: Status) -> None:
        now, (level, text, decision) = self._node.get_clock().now(), status
        is_new = status[:2] != self._last[:2]
        if not is_new and abs(now.nanoseconds - self._at) < REPEAT_SECONDS * SECOND:
            return
        if is_new and level == ERROR:
            self._node.get_logger().error(text, throttle_duration_sec=1)
        self._last, self._at = status, now.nanoseconds
        values = {name: str(bool(decision and getattr(decision, name))) for name in FLAGS}
        if decision:
            values |= {name: str(getattr(decision, name)) for name in SHOWN}
            values["alerts"] = ", ".join(decision.alerts)
        entry = DiagnosticStatus(
            level=bytes([level]),
            name=f"{self._node.get_name()}: policy",
            message=text,
            hardware_id=self._robot_id,
            values=[KeyValue(key=key, value=value) for key, value in values.items()],
        )
        message = DiagnosticArray(status=[entry])
        message.header.stamp = now.to_msg()
        self._publisher.publish(message)
