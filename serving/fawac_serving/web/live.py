"""What the server tells the console, and does for it. These run on the server's event loop."""

import asyncio
import contextlib
from typing import Any

from fawac.errors import StorageError
from fawac.settings import parse
from fawac_serving.plan import Plan
from fawac_serving.service import Service

FLUSH_SECONDS = 0.15  # A page waits this long for what the server has yet to write.
MAX_OPEN_INCIDENTS = 100


async def snapshot(service: Service, flush: bool = False) -> dict[str, Any]:
    """Return the fields of a `ServerStatus`. With `flush`, first write what awaits the database."""
    if flush:
        await asyncio.wait([asyncio.create_task(_flush(service))], timeout=FLUSH_SECONDS)
    experiment = service.router.experiment
    report = service.experiments.latest
    return {
        "has_database": service.has_database,
        "versions": {name: each.version for name, each in service.catalog.policies.items()},
        "default_policy": service.router.routing.default,
        "experiment": experiment.name if experiment else "",
        "experiment_summary": experiment.summary() if experiment else "",
        "verdict": report.sentence if report else "",
        "shadow": service.shadow.summary() if service.shadow else "",
    }


async def _flush(service: Service) -> None:
    with contextlib.suppress(StorageError):
        await service.flush()


async def manifest(service: Service, policy: str) -> str:
    """Return a loaded policy's manifest as JSON."""
    return service.catalog.get(policy).manifest_json.decode()


async def open_incidents(service: Service) -> list[str]:
    """Return this replica's newest open incidents as JSON, for when the database is down."""
    return [each.model_dump_json() for each in service.alerts.open_incidents(MAX_OPEN_INCIDENTS)]


async def forecast(service: Service, plan: dict[str, Any]) -> str:
    """Say how long a plan would take to a verdict."""
    return (await service.experiments.forecast(parse(Plan, plan))).sentence


async def change(service: Service, operator: str, action: str, arguments: dict[str, Any]) -> None:
    """Call a method of `Operator`, in an operator's name."""
    if "plan" in arguments:
        arguments["plan"] = parse(Plan, arguments["plan"])
    await getattr(service.operator.named(operator), action)(**arguments)
