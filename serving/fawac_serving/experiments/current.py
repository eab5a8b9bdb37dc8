"""Finds the stored experiment that a server must follow, and loads the policies that it needs."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from fawac.bundle.manifest import Manifest
from fawac.errors import ConfigError, FawacError, StorageError
from fawac.names import listed
from fawac_serving.config import ServeConfig
from fawac_serving.store.async_store import AsyncStore
from fawac_serving.store.experiment import SETTINGS, Experiment
from fawac_serving.store.experiment_cache import ExperimentCache

if TYPE_CHECKING:
    from fawac_serving.store.sql.store import Store

LOAD_RETRY_SECONDS = 30.0

# Loads policies from `bundle_folders` by name, or raises FawacError.
LoadPolicies = Callable[[Sequence[str]], Awaitable[None]]

log = logging.getLogger(__name__)


class ArmPolicy(Protocol):
    """What an experiment needs to know of one loaded policy."""

    name: str
    version: str
    manifest: Manifest

    def incompatibility_with(self, other: Any) -> str | None:
        """Say why the other policy could not answer the same robots, or return None."""


class Catalog(Protocol):
    """What an experiment needs to know of the loaded policies."""

    @property
    def policies(self) -> Mapping[str, ArmPolicy]:
        """The loaded policies, by name."""

    @property
    def default(self) -> str:
        """The name of the policy that answers when no experiment routes."""

    def get(self, name: str) -> ArmPolicy:
        """Return the loaded policy of this name."""

    def find(self, name: str) -> Path | None:
        """Return the bundle of this name in `bundle_folders`, or None."""


class CurrentExperiment:
    """Reads the newest experiment that binds this server, whether or not its arms are loaded.

    Args:
        config: The server's settings.
        catalog: Its policies.
        store: Its database.
        declared: The experiment in its settings, if any. It is stored at the first read.
        load: Loads an arm that is not loaded yet. Without it, none is.
    """

    def __init__(
        self,
        config: ServeConfig,
        catalog: Catalog,
        store: AsyncStore,
        declared: Experiment | None,
        load: LoadPolicies | None,
    ) -> None:
        self._catalog = catalog
        self._store = store
        self._declared = declared
        self._load = load
        self._registered = False
        self._load_again_at: dict[str, float] = {}
        declared_name = declared.name if declared else ""
        self._cache = ExperimentCache(f"{config.database} {declared_name} {catalog.default}")

    def _register(self, store: "Store", declared: Experiment) -> None:
        """Store the declared experiment, or update its weights if it is stored already."""
        if store.create(declared.recording(SETTINGS, "started it")):
            return
        stored = store.get(declared.name)
        if (stored.weights.keys(), stored.unit) != (declared.weights.keys(), declared.unit):
            raise ConfigError(f"{stored.summary()} Give the changed experiment a new name.")
        store.change(declared.name, lambda old: old.redeclared(declared.weights))

    def _current(self, store: "Store") -> Experiment | None:
        """Return the newest experiment that binds this server."""
        if self._declared and not self._registered:
            self._register(store, self._declared)
            self._registered = True
        experiment = self._newest_binding(store.experiments())
        if not store.is_local:
            self._cache.write(experiment)
        return experiment

    def _newest_binding(self, experiments: list[Experiment]) -> Experiment | None:
        """Of these, the oldest first, return the last that shares a policy with this server.

        The arms of each such experiment become this server's too, since a later one may have only
        those. An experiment with no shared policy is another machine's, in the same database.
        """
        own_policies = set(self._catalog.policies)
        newest = None
        for experiment in filter(self._may_bind, experiments):
            if own_policies & {*experiment.weights, experiment.default_policy}:
                own_policies.update(experiment.weights)
                newest = experiment
        return newest

    def _may_bind(self, experiment: Experiment) -> bool:
        """Return whether it can apply here. One declared in other settings usually does not."""
        if experiment.declared is None:
            return True
        if self._declared:
            return experiment.name == self._declared.name
        # Taking its settings away ends a declared experiment, but undoes no decision.
        return experiment.is_decided

    def missing_policies(self, experiment: Experiment | None) -> str | None:
        """Say which policies it routes to that are not loaded here, or return None."""
        if experiment is None:
            return None
        missing = [name for name in experiment.shares if name not in self._catalog.policies]
        if not missing:
            return None
        verb = "are" if len(missing) > 1 else "is"
        return f"{experiment.summary()} But {listed(missing)} {verb} not loaded on this server."

    async def _load_arms(self, experiment: Experiment | None) -> None:
        """Load its arms from `bundle_folders`, as another replica or an earlier run did."""
        if experiment is None or self._load is None:
            return
        open_arms = experiment.weights.keys() - experiment.stopped
        for name in open_arms - self._catalog.policies.keys():
            if time.monotonic() < self._load_again_at.get(name, 0):
                continue
            if await asyncio.to_thread(self._catalog.find, name):
                self._load_again_at[name] = time.monotonic() + LOAD_RETRY_SECONDS
                with contextlib.suppress(FawacError):  # The reload has logged and counted it.
                    await self._load([name])

    async def read(self) -> Experiment | None:
        """Return the experiment to follow, with its arms loaded where they can be."""
        if not (self._declared or self._store.in_use):
            return None
        experiment = await self._store.run(self._current)
        await self._load_arms(experiment)
        return experiment

    async def read_at_start(self) -> Experiment | None:
        """Return the experiment to follow, with all its promotions, rollbacks and stops.

        Raises:
            ConfigError: It routes to a policy that cannot be loaded.
            StorageError: The database cannot be read, and there is no local copy.
        """
        if not (self._declared or self._store.in_use):
            return None
        try:
            await self._store.prepare()
            experiment = await self._store.run(self._current)
        except StorageError as error:
            experiment = self._cached(error)
        await self._load_arms(experiment)
        if missing := self.missing_policies(experiment):
            raise ConfigError(
                f"{missing} Add that bundle to the command or to bundle_folders. To go on without "
                f"it, start with --split {self._catalog.default}=1, and make that last with "
                f"`fawac experiment promote {self._catalog.default}`. Or give another --database."
            )
        return experiment

    def _cached(self, outage: StorageError) -> Experiment | None:
        """Return the local copy of the experiment during an outage, or raise StorageError."""
        if not self._store.is_remote:  # A file that cannot be read is a mistake, not an outage.
            raise outage
        cached = self._cache.read()
        if cached is None:
            raise StorageError(
                f"{outage} Without it, this server cannot know which policies were promoted or "
                "stopped. Start it again once the database answers."
            )
        log.warning("%s Until it is back, routing follows %s.", outage, self._cache.path)
        return cached.experiment
