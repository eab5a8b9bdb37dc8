"""The pages of incidents and of silences, and their CSV files."""

import csv
import io
from collections.abc import Iterator
from datetime import datetime, timezone

from starlette.responses import Response, StreamingResponse

from fawac.display.times import iso_time
from fawac.errors import InvalidRequestError, NotFoundError
from fawac_serving.store.incident import STATES, Incident, IncidentFilter
from fawac_serving.store.sql.incident_store import IncidentStore
from fawac_serving.watch import timeline
from fawac_serving.watch.alerts import KINDS
from fawac_serving.web.visit import Visit

INCIDENTS_A_PAGE = 50
CSV_ROWS_AT_ONCE = 1000
LISTED_ACTIONS = 50
FILTERS = ("robot", "kind", "policy", "state", "since", "until")
CSV_TIMES = ("fired_at", "last_fired_at", "resolved_at", "acknowledged_at", "false_alarm_at")
CSV_COLUMNS = (
    *("id", "kind", "robot_id", "policy", "episode_id", "count", "message", "ending", "resolution"),
    *CSV_TIMES,
    *("acknowledged_by", "false_alarm_by", "note"),
)


def _moment(visit: Visit, name: str) -> datetime | None:
    """Read a field as an ISO 8601 time, which is in UTC unless it says otherwise."""
    if not (text := visit.text(name).strip()):
        return None
    try:
        moment = datetime.fromisoformat(text.upper().replace("Z", "+00:00"))
        return moment.replace(tzinfo=moment.tzinfo or timezone.utc).astimezone(timezone.utc)
    except (ValueError, OverflowError):
        raise InvalidRequestError(f"{name} is no time. Write it as 2026-12-31T08:30Z.") from None


def _filter_of(visit: Visit) -> IncidentFilter:
    before = None
    if last_id := visit.text("before_id"):
        before = visit.number("before", 0, most=1e12), last_id
    since = _moment(visit, "since")
    until = _moment(visit, "until")
    return IncidentFilter(
        robot_id=visit.text("robot"),
        kind=visit.choice("kind", KINDS),
        policy=visit.text("policy"),
        state=visit.choice("state", STATES),
        since=since.timestamp() if since else None,
        until=until.timestamp() if until else None,
        before=before,
    )


def _for_input(moment: datetime | None) -> str:
    """Return a time as a datetime-local input takes it."""
    return moment.replace(tzinfo=None).isoformat(timespec="minutes") if moment else ""


def list_page(visit: Visit) -> Response:
    """Show a page of the incidents that match the filters, and each kind's false alarms."""
    wanted = _filter_of(visit)
    found = visit.store.incidents.matching(wanted, INCIDENTS_A_PAGE + 1)
    counts, false_alarms = visit.shared("kinds", 10, visit.store.incidents.count_by_kind)
    return visit.page(
        "incidents",
        incidents=found[:INCIDENTS_A_PAGE],
        has_more=len(found) > INCIDENTS_A_PAGE,
        wanted=wanted,
        filters={name: visit.text(name) for name in FILTERS},
        times={name: _for_input(_moment(visit, name)) for name in ("since", "until")},
        states=STATES,
        counts=counts,
        false_alarms=false_alarms,
    )


def _cell(incident: Incident, column: str) -> str:
    value = getattr(incident, column)
    if value is None:
        return ""
    return iso_time(value) if column in CSV_TIMES else timeline.escape_formula(str(value))


def _csv_pieces(
    store: IncidentStore, wanted: IncidentFilter, first: list[Incident]
) -> Iterator[str]:
    yield ",".join(CSV_COLUMNS) + "\r\n"
    batch = first
    while batch:
        text = io.StringIO()
        csv.writer(text).writerows([_cell(each, name) for name in CSV_COLUMNS] for each in batch)
        yield text.getvalue()
        rest = wanted._replace(before=(batch[-1].fired_at, batch[-1].id))
        batch = store.matching(rest, CSV_ROWS_AT_ONCE)


def _as_file(name: str) -> dict[str, str]:
    return {"Content-Disposition": f'attachment; filename="{name}"'}


def list_csv(visit: Visit) -> Response:
    """Send all the incidents that match the filters."""
    wanted = _filter_of(visit)
    store = visit.store.incidents
    first = store.matching(wanted, CSV_ROWS_AT_ONCE)  # Now, so that an outage gets its own page.
    pieces = _csv_pieces(store, wanted, first)
    return StreamingResponse(pieces, headers=_as_file("incidents.csv"), media_type="text/csv")


def _incident_of(visit: Visit) -> Incident:
    key = visit.text("id").strip().lower()
    if incident := visit.store.incidents.get(key):
        return incident
    raise NotFoundError(f"There is no incident {key!r}. It may have been deleted for its age.")


def incident_page(visit: Visit) -> Response:
    """Show what happened in one incident, and what can be done about it."""
    incident = _incident_of(visit)
    actions = visit.store.actions
    return visit.page(
        "incident",
        **timeline.page_values(incident),
        silences=[x for x in actions.silences() if x.covers(incident.robot_id, incident.kind)],
        record=actions.record(LISTED_ACTIONS, incident_id=incident.id),
    )


def steps_csv(visit: Visit) -> Response:
    """Send an incident's black box, as a log that fawac can read."""
    incident = _incident_of(visit)
    if not incident.columns():
        raise NotFoundError(f"No steps were kept for the incident {incident.id}.")
    headers = _as_file(f"incident-{incident.id}.csv")
    return Response(timeline.csv_of(incident), headers=headers, media_type="text/csv")


def silences_page(visit: Visit) -> Response:
    """Show the silences in force, and the latest that operators have done."""
    actions = visit.store.actions
    return visit.page(
        "silences", silences=actions.silences(), record=actions.record(LISTED_ACTIONS)
    )
