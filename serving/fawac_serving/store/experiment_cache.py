"""A local copy of the current experiment, for a server that starts while its database is down."""

import hashlib
import logging
from pathlib import Path
from typing import Literal

from pydantic import BaseModel

from fawac.files import state_home, write_atomically
from fawac_serving.store.experiment import Experiment

log = logging.getLogger(__name__)


class CachedExperiment(BaseModel):
    """The file's contents. `experiment` is None if the server had none."""

    format_version: Literal[1] = 1
    experiment: Experiment | None


class ExperimentCache:
    """One file under the user's state folder.

    Args:
        identity: What tells this server's file from another's: its database and its settings.
    """

    def __init__(self, identity: str) -> None:
        digest = hashlib.sha256(identity.encode(errors="replace")).hexdigest()[:16]
        self.path: Path = state_home() / f"server-{digest}.json"
        self._last: CachedExperiment | None = None

    def read(self) -> CachedExperiment | None:
        """Return the copy, or None if there is none that can be read."""
        try:
            return CachedExperiment.model_validate_json(self.path.read_bytes())
        except (OSError, ValueError):
            return None

    def write(self, experiment: Experiment | None) -> None:
        """Replace the copy if the experiment has changed. This blocks, and never raises."""
        cached = CachedExperiment(experiment=experiment)
        if cached == self._last:
            return
        self._last = cached
        try:
            # First, so that a disk too full for the new copy does not keep an outdated one.
            self.path.unlink(missing_ok=True)
            write_atomically(self.path, cached.model_dump_json())
        except OSError as error:
            log.warning("This server cannot restart while its database is down: %s", error)
