"""The page of policies: what each promised, beside what it does now."""

import contextlib
import time
from typing import NamedTuple

from starlette.responses import Response

from fawac.bundle.manifest import Manifest
from fawac.costs.binomial import lower_bound
from fawac.costs.limits import CostLimit
from fawac.display.wording import number, percent
from fawac.monitor.scores import bundle_warnings, expected_rate
from fawac_serving.store.sql.trend_store import HOUR, Totals
from fawac_serving.web.link import NoAnswerError
from fawac_serving.web.pages.trends import measure, ratio
from fawac_serving.web.visit import Visit

RECENT_HOURS = 24


class Comparison(NamedTuple):
    """One figure of a policy's, as text. `concern` says what is wrong with it now, if anything."""

    name: str
    limit: str
    promised: str
    now: str
    concern: str = ""


def manifests_of(visit: Visit) -> dict[str, Manifest]:
    """Return the loaded policies' manifests; none, if the server has yet to give them."""
    with contextlib.suppress(NoAnswerError):
        versions = visit.status.versions
        return {name: visit.console.manifest(name, version) for name, version in versions.items()}
    return {}


def warnings_of(visit: Visit, manifest: Manifest) -> list[str]:
    """Return what is doubtful about a bundle, under this server's settings."""
    config = visit.console.config
    return bundle_warnings(manifest, config.alert_rate, config.shield)


def _cost(manifest: Manifest, index: int, limit: CostLimit, totals: Totals) -> Comparison:
    promised = "n/a"
    interval = None
    if evaluation := manifest.evaluation:
        own = evaluation.chosen.costs[index] if evaluation.chosen.costs else None
        interval = own.interval if own else evaluation.cost_interval
        promised = limit.format(own.mean if own else evaluation.chosen.cost)
    if interval:
        promised += f" ({limit.format(interval[0])} to {limit.format(interval[1])})"

    now = measure(totals, limit)
    concern = ""
    if now is not None and now > limit.bound:
        concern = "over the limit"
    elif now is not None and interval and now > interval[1]:
        concern = "more than promised"
    return Comparison(
        limit.quantity, limit.format(limit.bound), promised, limit.format(now), concern
    )


def _reward(manifest: Manifest, totals: Totals) -> Comparison:
    evaluation = manifest.evaluation
    now = ratio(totals, "reward", "rewarded")
    promised = number(evaluation.chosen.reward if evaluation else None)
    concern = ""
    if evaluation and evaluation.reward_interval:
        low, high = evaluation.reward_interval
        promised += f" ({number(low)} to {number(high)})"
        concern = "less than promised" if now is not None and now < low else ""
    return Comparison("mean reward", "", promised, number(now), concern)


def _comparisons(manifest: Manifest, totals: Totals, alert_rate: float) -> list[Comparison]:
    limits = manifest.limits if manifest.has_cost else ()
    flagged = manifest.monitor.flagged_share if manifest.monitor else None
    rate = expected_rate(manifest, alert_rate) if manifest.monitor else None
    alerted = ratio(totals, "safe_alerted", "safe")
    least_alerted = lower_bound(int(totals["safe_alerted"]), int(totals["safe"])) if alerted else 0
    return [
        *(_cost(manifest, index, limit, totals) for index, limit in enumerate(limits)),
        _reward(manifest, totals),
        Comparison(
            "steps flagged", "", percent(flagged), percent(ratio(totals, "infeasible", "steps"))
        ),
        Comparison(
            "safe episodes that alerted",
            "",
            "n/a" if rate is None else f"at most {percent(rate)}",
            percent(alerted),
            "more than promised" if rate and least_alerted > rate else "",
        ),
    ]


def policies_page(visit: Visit) -> Response:
    """Show each of this replica's policies."""
    since = (time.time() // HOUR - RECENT_HOURS + 1) * HOUR
    by_version = visit.shared("totals", 5, lambda: visit.store.trends.by_version(since))
    policies = []
    for name, manifest in manifests_of(visit).items():
        totals = by_version.get((name, visit.status.versions[name]), {})
        policies.append(
            {
                "name": name,
                "manifest": manifest,
                "episodes": int(totals.get("episodes", 0)),
                "steps": int(totals.get("steps", 0)),
                "comparisons": _comparisons(manifest, totals, visit.console.config.alert_rate),
                "warnings": warnings_of(visit, manifest),
            }
        )
    return visit.page("policies", policies=policies, hours=RECENT_HOURS)
