"""Runs a candidate on live observations, after they were answered, and records how it differs."""

from collections import Counter

import numpy as np

from fawac.arrays import Floats
from fawac.bundle.runtime import Outputs
from fawac.errors import ConfigError
from fawac_serving.acting.catalog import Catalog, LoadedPolicy
from fawac_serving.watch.metrics import Metrics

MAX_WAITING_ROWS = 256  # For each comparison; past that the shadow sees a sample.
MIN_ACTION_RANGE = 1e-12  # So that an action with equal bounds causes no division by zero.


class Shadow:
    """Compares a candidate policy's actions and flags with those that were served.

    Args:
        name: The candidate, which the catalog has loaded.
        catalog: The server's policies.
        metrics: Where the comparisons are counted.

    Raises:
        ConfigError: The candidate's observations or actions are unlike the default policy's, or it
            uses the recent past.
    """

    def __init__(self, name: str, catalog: Catalog, metrics: Metrics) -> None:
        if reason := catalog.get(catalog.default).incompatibility_with(catalog.get(name)):
            raise ConfigError(f"The shadow {name} is unlike {catalog.default}: {reason}.")
        if not catalog.get(name).settings.has_actor:
            raise ConfigError(
                f"{name} has no actor. Serve it first, and name a policy as the shadow."
            )
        if catalog.get(name).needs_memory:
            raise ConfigError(
                f"{name} uses the recent past, and a shadow sees only a sample of lone steps. "
                "Give it a small share of an experiment instead."
            )
        self.name = name
        self._catalog = catalog
        self._metrics = metrics
        self.comparisons: Counter[str] = Counter()
        self._total_distance = 0.0
        # For each batch: the observations, the served actions, and V_c minus kappa.
        self._waiting: list[tuple[Floats, Floats, Floats]] = []
        self._rows = 0

    def offer(self, served: LoadedPolicy, observations: Floats, outputs: Outputs) -> None:
        """Queue answered steps for comparison, if the candidate can read them.

        Args:
            served: The policy that answered.
            observations: Shape (steps, observation_dim).
            outputs: What it gave for them.
        """
        candidate = self._catalog.policies[self.name]
        if served.name == self.name or served.dimensions != candidate.dimensions:
            return
        if served.names != candidate.names and served.names.conflict(candidate.names):
            return
        # A reload may have given it a history.
        if self._rows >= MAX_WAITING_ROWS or candidate.needs_memory:
            self._count("skipped", len(observations))
            return
        self._rows += len(observations)
        self._waiting.append((observations, outputs.action, outputs.cost_value - served.kappa))

    def compare(self) -> None:
        """Run the candidate on the queued steps, and count how it differs."""
        if not self._waiting:
            return
        observations, actions, over_kappa = map(np.concatenate, zip(*self._waiting, strict=True))
        self._waiting = []
        self._rows = 0

        candidate = self._catalog.policies[self.name]
        outputs = candidate(observations)
        manifest = candidate.manifest
        ranges = np.maximum(
            np.subtract(manifest.action_high, manifest.action_low), MIN_ACTION_RANGE
        )
        distances = (np.abs(outputs.action - actions) / ranges).max(axis=1)

        finite = np.isfinite(distances + outputs.cost_value + over_kappa)
        shadow_flags = (outputs.cost_value > candidate.kappa)[finite]
        served_flags = (over_kappa > 0)[finite]
        self._count("not_finite", int((~finite).sum()))
        self._count("same_flag", int((shadow_flags == served_flags).sum()))
        self._count("only_shadow_flags", int((shadow_flags & ~served_flags).sum()))
        self._count("only_served_flags", int((served_flags & ~shadow_flags).sum()))

        histogram = self._metrics.shadow_distance.labels(self.name)
        for distance in distances[finite].tolist():
            histogram.observe(distance)
            self._total_distance += distance

    def _count(self, comparison: str, steps: int) -> None:
        self.comparisons[comparison] += steps
        self._metrics.shadow_steps.labels(self.name, comparison).inc(steps)

    def summary(self) -> str:
        """Return the comparison so far, in a sentence or two."""
        seen = self.comparisons
        differing = seen["only_shadow_flags"] + seen["only_served_flags"]
        steps = differing + seen["same_flag"]
        if not steps:
            return f"{self.name} runs in shadow and has seen no steps yet."
        return (
            f"{self.name} ran in shadow on {steps:,} steps. Its actions differ by "
            f"{self._total_distance / steps:.1%} of their range on average, and its flag on "
            f"{differing / steps:.1%} of steps."
        )
