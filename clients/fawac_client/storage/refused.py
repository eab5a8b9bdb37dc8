"""Reports that the server will never take are set aside, so that they hold up no others."""

import contextlib
import logging
import time
from pathlib import Path

from google.protobuf.message import DecodeError

from fawac import MAX_MESSAGE_BYTES
from fawac.files import write_atomically
from fawac.v1.on_robot_pb2 import Report
from fawac.v1.policy_pb2 import EndEpisodeRequest

MAX_REPORT_BYTES = MAX_MESSAGE_BYTES - 1024  # Leaves room for the request around it.
MOST_REFUSALS = 3  # Of one report, before it is set aside.
REFUSED_FOLDER = "refused"
KEPT_FILES = 10

log = logging.getLogger(__name__)


class RefusedReports:
    """Counts and logs them, and keeps the latest few as files.

    Args:
        state_dir: The robot's folder, or None to keep no files.
    """

    def __init__(self, state_dir: Path | None) -> None:
        self._folder = state_dir and state_dir / REFUSED_FOLDER
        self.count = 0

    def add(self, body: bytes, why: str) -> None:
        """Set aside one serialized `Report`."""
        self.count += 1
        where = f" in {self._folder}" if self._folder else ""
        log.error("A report was set aside%s, and will not be sent again. %s", where, why)
        if self._folder is None:
            return
        with contextlib.suppress(OSError):
            write_atomically(self._folder / f"{time.time_ns()}.pb", body)
            for path in sorted(self._folder.glob("*.pb"))[:-KEPT_FILES]:
                path.unlink()

    def parse(self, body: bytes) -> Report | None:
        """Return a stored report in a form that can be sent, or set it aside and return None.

        One that is too large loses its observations first, so that its outcome or alert arrives.
        """
        try:
            report = Report.FromString(body)
        except DecodeError:
            self.add(body, "It is damaged.")
            return None
        if len(body) <= MAX_REPORT_BYTES:
            return report

        _remove_observations(report)
        if report.ByteSize() > MAX_REPORT_BYTES:
            self.add(body, f"It is over the limit of {MAX_MESSAGE_BYTES >> 20} MiB.")
            return None
        log.warning("A report of %d bytes is too large, so it goes without its steps.", len(body))
        return report


def remove_final_observation(ending: EndEpisodeRequest) -> None:
    """Clear an outcome's final observation, in both of its forms."""
    ending.ClearField("final_observation")
    ending.ClearField("named_final_observation")


def _remove_observations(report: Report) -> None:
    if report.HasField("ending"):
        remove_final_observation(report.ending)
    else:
        report.progress.ClearField("clips")
        report.progress.new_steps.ClearField("rows")
