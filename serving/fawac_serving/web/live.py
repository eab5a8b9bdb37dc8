"""The live page."""

import heapq
import time
from itertools import islice
from typing import Any

from fawac_serving.acting.episode import Episode
from fawac_serving.experiments.present import tables_of
from fawac_serving.service import Service

MOST_ROWS = 100


def _urgency(episode: Episode) -> tuple[int, float]:
    return len(episode.alerts), episode.cost_value - episode.policy.kappa


async def snapshot(service: Service) -> dict[str, Any]:
    """Taken on the event loop, which owns this state; rendering then happens off it."""
    now, report, experiment = (
        time.monotonic(),
        service.experiments.latest,
        service.router.experiment,
    )
    robots = [
        {
            "name": each.robot_id or each.episode_id,
            "policy": each.policy.name,
            "steps": each.pilot.tally.steps,
            "cost_value": each.cost_value,
            "kappa": each.policy.kappa,
            "cost": each.pilot.tally.cost if each.pilot.tally.cost_reports > 0 else None,
            "cost_limit": each.pilot.cost_limit,
            "alerts": ", ".join(each.alerts),
            "silence": now - each.seen,
        }
        for each in heapq.nlargest(MOST_ROWS, service.fleet.episodes(), key=_urgency)
    ]
    return {
        "policies": list(service.catalog.policies.values()),
        "robots": robots,
        "robot_count": len(service.fleet),
        "alerts": list(islice(reversed(service.alerts.open.values()), MOST_ROWS)),
        "alert_count": len(service.alerts.open),
        "now": time.time(),
        "summary": experiment.summary() if experiment else None,
        "report": report,
        "tables": tables_of(report) if report else [],
        "shadow": service.shadow.summary() if service.shadow else None,
    }
