"""Fills the C templates from a bundle's graph, and from the tables that Python's monitor reads."""

from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path

import jinja2
import numpy as np

from fawac.bundle import Bundle, memory
from fawac.bundle.manifest import TINY, Manifest
from fawac.bundle.runtime import NOVELTY_BOUND, RISK_STEPS
from fawac.c_export import literals
from fawac.c_export.graph import CompiledGraph
from fawac.errors import ConfigError
from fawac.files import write_atomically
from fawac.monitor.alert_rules import ALERT_RULES, BUDGET_AT_RISK, KINDS
from fawac.monitor.faults import LARGEST_SIGNAL, observation_fault
from fawac.monitor.history import MOST_MARKS
from fawac.monitor.overrides import OVERRIDE_SHARE
from fawac.monitor.safety import SafetyMonitor
from fawac.monitor.settings import DEFAULT_ALERT_RATE, MonitorSettings

FILES = ("fawac_policy.h", "fawac_policy.c")
TEMPLATES = files("fawac.c_export") / "templates"
# The fields of `Signals` that `update_alerts` in monitor.c computes.
SIGNALS = ("cost_value", "novelty", "surprise", "cost_forecast", "limit_used", "faults")


def fallback_action(manifest: Manifest, given: Sequence[float] | None = None) -> list[float]:
    """Return the given action, or else the one nearest to 0. Raise ConfigError if it is bad."""
    if given is None:
        return [float(x) for x in np.clip(0, manifest.action_low, manifest.action_high)]
    if len(given) != manifest.action_dim or observation_fault(list(given)):
        raise ConfigError(f"The fallback must be an action: {manifest.action_dim} finite numbers.")
    return list(given)


def c_sources(
    bundle: Bundle, fallback: Sequence[float] | None = None, alert_rate: float = DEFAULT_ALERT_RATE
) -> dict[str, str]:
    """Return the text of each of FILES.

    Args:
        bundle: A policy, or a monitor with no actor.
        fallback: The action for a step with an unusable value; by default, the one nearest to 0.
        alert_rate: The share of safe episodes that may alert, as for a server.

    Raises:
        BundleError: Its graph has something that fawac never writes.
        ConfigError: The fallback is no action.
    """
    manifest = bundle.manifest
    settings = MonitorSettings.of(manifest, alert_rate)
    monitor = SafetyMonitor(settings)
    graph = CompiledGraph(bundle)
    if unknown := [rule.kind for rule in ALERT_RULES if rule.signal not in SIGNALS]:
        raise NotImplementedError(f"monitor.c does not compute the signal of {unknown}.")

    parts = memory.parts(manifest.observation_dim, manifest.action_dim)
    linear_size = memory.LINEAR_SUMS * (manifest.observation_dim + manifest.action_dim)
    length = manifest.episode_steps
    values = {
        "name": bundle.name,
        "version": bundle.version,
        "manifest": manifest,
        "parameters": manifest.parameters,
        "settings": settings,
        "graph": graph,
        "rules": ALERT_RULES,
        "signals": SIGNALS,
        "thresholds": monitor.threshold_of,
        "budgets": monitor.budgets,
        "shield_steps": 0 if manifest.shield_refusal(bundle.name) else monitor.shield_steps,
        "fallback": fallback_action(manifest, fallback),
        "action_slots": max(manifest.action_dim, 1),
        "signal_names": [*memory.signal_names(manifest), memory.ALL_TOGETHER],
        "memory": memory,
        "most_suspects": memory.MOST_SUSPECTS,
        "evidence_start": sum(parts[: memory.EVIDENCE_PART]),
        "linear_start": graph.memory_size - bool(manifest.rate_limits) - linear_size,
        # A window has at most a mark for each step, or two for each spacing.
        "mark_count": min(length, 2 * MOST_MARKS) + 4,
        "mark_spacing": length // MOST_MARKS,
        "largest_signal": LARGEST_SIGNAL,
        "novelty_bound": NOVELTY_BOUND,
        "risk_steps": RISK_STEPS,
        "tiny": TINY,
        "override_share": OVERRIDE_SHARE,
        "forecast_rule": KINDS.index(BUDGET_AT_RISK),
    }

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("fawac.c_export"),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    for literal in (literals.c_double, literals.c_float, literals.c_floats, literals.c_string):
        environment.filters[literal.__name__] = literal
    return {name: environment.get_template(name).render(values) for name in FILES}


def write_sources(sources: dict[str, str], folder: Path) -> None:
    """Write what `c_sources` returned into a folder, which is made if need be."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in sources.items():
        write_atomically(folder / name, text)
