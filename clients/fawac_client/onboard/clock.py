"""Dates reports so that their age is right even if the robot's clock is set in the meantime."""

import hashlib
import os
import time
from pathlib import Path

from fawac.v1.on_robot_pb2 import Progress


def _boot_id() -> int:
    try:
        identity = Path("/proc/sys/kernel/random/boot_id").read_bytes()
    except OSError:
        identity = os.urandom(16)  # Then ages are known only within this process.
    return int.from_bytes(hashlib.sha256(identity).digest()[:8], "big")


BOOT = _boot_id()


def _uptime() -> float:
    """Return seconds on a clock that nobody can set. On Linux it runs while the robot sleeps."""
    if hasattr(time, "CLOCK_BOOTTIME"):
        return time.clock_gettime(time.CLOCK_BOOTTIME)
    return time.monotonic()


def stamp(progress: Progress) -> None:
    """Date a new report."""
    progress.unix_time = time.time()
    progress.boot = BOOT
    progress.uptime = _uptime()


def restamp(progress: Progress, unix_time: float) -> None:
    """Date a report again by the clock as it is now, unless the robot has rebooted since."""
    if progress.boot == BOOT:
        progress.unix_time = unix_time - (_uptime() - progress.uptime)
