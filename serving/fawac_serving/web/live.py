"""The live page."""

import asyncio
import heapq
import time
from itertools import islice
from typing import Any

from fawac.display.wording import number
from fawac.errors import StorageError
from fawac.monitor.faults import printable
from fawac_serving.acting.episode import Episode
from fawac_serving.experiments.present import remarks_on, tables_of
from fawac_serving.service import Service
from fawac_serving.store.incident import Incident
from fawac_serving.watch.timeline import format_duration, format_time

MAX_ROWS = 100
RECENT_INCIDENTS = 10
DATABASE_SECONDS = 2.0  # The rest of the page must show without it.


def _urgency(episode: Episode) -> tuple[int, float]:
    return len(episode.alerts), episode.cost_value - episode.policy.kappa


def _costs_and_limits(episode: Episode) -> str:
    is_reported = episode.monitor.totals.cost_reports > 0
    return ", ".join(
        f"{each.name} {number(each.spent if is_reported else None)} / {number(each.limit)}".strip()
        for each in episode.monitor.budgets
    )


async def snapshot(service: Service) -> dict[str, Any]:
    """Return the live page's values. Run it on the event loop, which owns them; render off it."""
    recent: list[Incident] | None
    try:
        listing = service.incidents.listing(robot_id="", only_open=False, most=RECENT_INCIDENTS)
        recent = await asyncio.wait_for(listing, DATABASE_SECONDS)
    except (StorageError, asyncio.TimeoutError):
        recent = None

    now = time.monotonic()
    report = service.experiments.latest
    experiment = service.router.experiment
    robots = [
        {
            "name": each.robot_id or each.episode_id,
            "policy": printable(each.assignment.policy),
            "version": each.version,
            "steps": each.monitor.totals.steps,
            "cost_value": each.cost_value,
            "kappa": each.policy.kappa,
            "costs": _costs_and_limits(each),
            "alerts": ", ".join(each.alerts),
            "silence": now - each.last_seen,
        }
        for each in heapq.nlargest(MAX_ROWS, service.fleet.episodes(), key=_urgency)
    ]
    connections = heapq.nsmallest(
        MAX_ROWS, service.connections.open, key=lambda each: (not each.problems, each.robot_id)
    )
    return {
        "connections": [(each.robot_id, each.policies, each.problems) for each in connections],
        "connection_count": len(service.connections.open),
        "policies": list(service.catalog.policies.values()),
        "robots": robots,
        "robot_count": len(service.fleet),
        "alerts": list(islice(reversed(service.alerts.open.values()), MAX_ROWS)),
        "alert_count": len(service.alerts.open),
        "incidents": recent and [(x, format_time(x.fired_at), format_duration(x)) for x in recent],
        "now": time.time(),
        "summary": experiment.summary() if experiment else None,
        "report": report,
        "remarks": remarks_on(report) if report else [],
        "tables": tables_of(report) if report else [],
        "shadow": service.shadow.summary() if service.shadow else None,
    }
