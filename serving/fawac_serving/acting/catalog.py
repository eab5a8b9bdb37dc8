"""The loaded policies, and how new versions replace them."""

import contextlib
import copy
import logging
from collections.abc import Sequence
from pathlib import Path

from fawac.bundle import MANIFEST_FILE, SHIPPED_BUNDLES, read_bundle
from fawac.bundle.runtime import Runtime, SingleRowRuntime
from fawac.errors import BundleError, ConfigError, NotFoundError
from fawac.monitor.scores import (
    bundle_warnings,
    calibrated_kind_count,
    describe_rate,
    episodes_needed,
    expected_rate,
)
from fawac.monitor.settings import MonitorSettings
from fawac.names import listed
from fawac_serving.config import ServeConfig
from fawac_serving.store.outcome import OVERRIDDEN
from fawac_serving.watch.alerts import KINDS
from fawac_serving.watch.metrics import Metrics, StepCounts

log = logging.getLogger(__name__)


class LoadedPolicy(Runtime):
    """One version of one policy, ready to answer.

    Args:
        folder: Its bundle.
        alert_rate: The share of safe episodes that may alert.
        compiles: Whether single steps run the graph as compiled C.

    Attributes:
        dimensions: The sizes of an observation and of an action.
        has_named_costs: Whether its costs have names.
        asked_by_name: Whether any robot has given its observation by name.
        shield_refusal: Why its shield may not be turned on, or None if it may.
        single_row: Runs one observation, more quickly than a batch of one.
        counts: Its metrics, which all versions of the policy share.

    Raises:
        BundleError: The bundle is missing, corrupt, or does not run.
    """

    def __init__(self, folder: Path, alert_rate: float, compiles: bool = False) -> None:
        bundle = read_bundle(folder)
        super().__init__(bundle)
        # For robots to fetch: the bytes that were verified, whatever the folder holds by then.
        self.graph = bundle.graph
        self.manifest_json = bundle.manifest_alone()
        self.observation_dim = self.manifest.observation_dim
        self.dimensions = (self.observation_dim, self.manifest.action_dim)
        self.names = self.manifest.names
        self.asked_by_name = False
        self.settings = MonitorSettings.of(self.manifest, alert_rate)
        self.kappa = self.settings.kappa
        self.has_named_costs = bool(self.settings.kappa_of)
        self.is_rate_limited = bool(self.manifest.rate_limits)
        self.shield_refusal = self.manifest.shield_refusal(self.name)
        # On a copy: a reference cycle would keep a replaced version until a full collection.
        self.single_row = SingleRowRuntime(copy.copy(self))
        if compiles:
            from fawac.c_export.native import CompiledRuntime  # It needs the `export` extra.

            self.single_row = CompiledRuntime(copy.copy(self), bundle)
            log.info("%s runs as compiled C.", self.name)
        self.counts = StepCounts()

    def incompatibility_with(self, other: "LoadedPolicy") -> str | None:
        """Say why `other` could not answer this one's robots, or return None if it could."""
        if other.dimensions != self.dimensions:
            return f"it has {other.dimensions} observations and actions, not {self.dimensions}"
        if self.asked_by_name and not other.names.observation:
            return "its values have no names, and robots give theirs by name"
        if set(other.settings.kappa_of) != set(self.settings.kappa_of):
            theirs, ours = (listed(each.settings.kappa_of) or "none" for each in (other, self))
            return f"its named costs are {theirs}, not {ours}"
        return self.names.conflict(other.names)


class Catalog:
    """The loaded policies. It loads those of the settings, or raises FawacError.

    Attributes:
        policies: By name. The dict is replaced and never changed, so other threads may read it.
        default: The name of the first that is not the shadow.
    """

    def __init__(self, config: ServeConfig, metrics: Metrics) -> None:
        self._config = config
        self._metrics = metrics
        self.policies: dict[str, LoadedPolicy] = {}
        folders = config.bundles or SHIPPED_BUNDLES
        loaded = [self._load(folder) for folder in folders]
        names = [policy.name for policy in loaded]
        if duplicates := {name for name in names if names.count(name) > 1}:
            raise ConfigError(f"Two bundles are named {duplicates.pop()!r}. Rename one's folder.")
        self.install(loaded)

        acting = [name for name in names if name != config.shadow]
        if not acting:
            raise ConfigError("The shadow never acts. Load another bundle beside it.")
        self.default = acting[0]

    def _load(self, folder: Path) -> LoadedPolicy:
        policy = LoadedPolicy(folder, self._config.alert_rate, self._config.compile)
        if self._config.allow_harmful_shield:
            policy.shield_refusal = None
        if self._config.shield and policy.shield_refusal:
            raise BundleError(policy.shield_refusal)
        return policy

    def get(self, name: str) -> LoadedPolicy:
        """Return a loaded policy, or raise NotFoundError."""
        if name not in self.policies:
            known = ", ".join(self.policies)
            raise NotFoundError(f"Unknown policy {name[:128]!r}. The policies are: {known}.")
        return self.policies[name]

    def is_current(self, name: str, version: str) -> bool:
        """Return whether this version of a loaded policy is the one that is served."""
        return self.policies[name].version == version

    def prepare(self, names: Sequence[str]) -> list[LoadedPolicy]:
        """Load new versions of these policies, or of all, and change nothing. This blocks.

        Raises:
            BundleError: One is bad, or no longer fits the robots of the version that it replaces.
            NotFoundError: A name is neither loaded nor in `bundle_folders`.
        """
        wanted = dict.fromkeys(names or list(self.policies))
        loaded = [self._load(self._folder_of(name)) for name in wanted]
        for new in loaded:
            old = self.policies.get(new.name)
            if old and (reason := old.incompatibility_with(new)):
                raise BundleError(
                    f"{new.folder} has changed what robots rely on: {reason}. Serve it under "
                    "another name."
                )
        return loaded

    def find(self, name: str) -> Path | None:
        """Return the folder of a loaded policy, or of one in `bundle_folders`; else None."""
        if name in self.policies:
            return self.policies[name].folder
        # A name is only ever compared with what the configured folders hold, never joined.
        for root in self._config.bundle_folders:
            for manifest in root.glob(f"[!.]*/{MANIFEST_FILE}"):
                folder = manifest.parent
                if folder.name == name and folder.resolve().is_relative_to(root.resolve()):
                    return folder
        return None

    def _folder_of(self, name: str) -> Path:
        return self.find(name) or self.get(name).folder

    def install(self, loaded: Sequence[LoadedPolicy]) -> None:
        """Serve these versions from now on."""
        for new in loaded:
            old = self.policies.get(new.name)
            if old and old.version == new.version:
                continue
            if old:
                self._metrics.versions.remove(old.name, old.version)
                new.asked_by_name = old.asked_by_name

            new.counts = self._metrics.steps.setdefault(new.name, new.counts)
            new.counts.fit_buckets(new.kappa)
            self.policies = self.policies | {new.name: new}  # Other threads may be reading it.
            self._export_metrics(new)
            self._announce(new)

    def _export_metrics(self, policy: LoadedPolicy) -> None:
        metrics = self._metrics
        metrics.versions.labels(policy.name, policy.version).set(1)
        metrics.kappa.labels(policy.name).set(policy.kappa)
        metrics.cost_limit.labels(policy.name).set(policy.manifest.cost_limit)

        # Each series starts at 0, since one that first appears at 1 shows no increase.
        for kind in KINDS:
            metrics.alerts.labels(policy.name, kind)
            metrics.open_alerts.labels(policy.name, kind)
        for ending in ("within_limit", "over_limit", "unreported", "abandoned", OVERRIDDEN):
            metrics.episodes.labels(policy.name, ending)

        for cost in policy.settings.costs:
            labels = (policy.name, cost.limit.name)
            if cost.limit.max_share:
                metrics.max_share.labels(*labels).set(cost.limit.max_share)
            else:  # The version before may have had one.
                with contextlib.suppress(KeyError):
                    metrics.max_share.remove(*labels)
            if cost.limit.name:
                metrics.named_kappa.labels(*labels).set(cost.kappa)
                metrics.named_limit.labels(*labels).set(cost.limit.total)
                metrics.named_cost.labels(*labels)
                metrics.named_episodes.labels(*labels, "within_limit")
                metrics.named_episodes.labels(*labels, "over_limit")
                policy.counts.infeasible_by_cost[cost.limit.name] += 0

    def _announce(self, policy: LoadedPolicy) -> None:
        """Log that a policy was loaded, with its bundle's warnings."""
        manifest = policy.manifest
        rate = self._config.alert_rate
        log.info("Loaded %s %s (kappa %.3g).", policy.name, policy.version, policy.kappa)

        for warning in bundle_warnings(manifest, rate, self._config.shield):
            log.warning("%s: %s", policy.name, warning)
        if self._config.shield and manifest.has_shield and manifest.shield_refusal(policy.name):
            log.warning("%s: --allow-harmful-shield has turned that shield on.", policy.name)

        stated = describe_rate(manifest, expected_rate(manifest, rate))
        if policy.settings.rate_guaranteed:
            log.info("%s: false alerts should be at most %s.", policy.name, stated)
        elif not manifest.has_actor:
            log.warning(
                "%s: its log was too small for a guarantee. Expect false alerts in %s.",
                policy.name,
                stated,
            )
        else:
            log.warning(
                "%s: the alert rate of %g is not guaranteed. That takes `fawac calibrate`, with "
                "%d safe episodes held out, or twice as many in a recording.",
                policy.name,
                rate,
                episodes_needed(rate, calibrated_kind_count(manifest)),
            )
