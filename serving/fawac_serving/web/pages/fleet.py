"""The front page, which says who needs attention, and each robot's own page."""

import time
from collections import defaultdict
from typing import get_args

from starlette.responses import Response

from fawac.errors import NotFoundError
from fawac.monitor.alert_rules import BAD_SIGNAL, UNEXPECTED
from fawac_serving.store.incident import Incident, IncidentFilter
from fawac_serving.store.robot import Robot, State
from fawac_serving.store.sql.robot_store import MOST_ROBOTS, RECENT_SECONDS
from fawac_serving.watch.alerts import SILENT
from fawac_serving.web.pages.policies import manifests_of, warnings_of
from fawac_serving.web.pages.trends import RANGES, trends_of
from fawac_serving.web.visit import Visit

ROBOTS_A_PAGE = 25
CAUSES = (SILENT, BAD_SIGNAL, UNEXPECTED)  # A robot's other alerts often follow from one of these.
LISTED = 20  # Of a robot's incidents, episodes and record, and of the fleet-wide incidents.


def _needing_attention(visit: Visit, robot_ids: list[str], most: int) -> list[Incident]:
    """Return the incidents that are open, or that lately ended with nobody seeing to them."""
    current = visit.store.incidents.current(robot_ids, time.time() - RECENT_SECONDS, most)
    kept = [each for each in current if each.resolved_at is None or not each.is_handled]
    return sorted(
        kept, key=lambda x: (x.is_handled, x.resolved_at is not None, x.kind not in CAUSES)
    )


def _robots_and_why(
    visit: Visit, search: str, state: str, page: int
) -> list[tuple[Robot, list[Incident]]]:
    """Return a page of robots, and one more if another page follows, each with its incidents."""
    skipped = (page - 1) * ROBOTS_A_PAGE
    robots = visit.store.robots.by_urgency(search, state, ROBOTS_A_PAGE + 1, skipped)
    by_robot = defaultdict(list)
    for incident in _needing_attention(visit, [x.robot_id for x in robots], LISTED * ROBOTS_A_PAGE):
        by_robot[incident.robot_id].append(incident)
    return [(robot, by_robot[robot.robot_id]) for robot in robots]


def fleet_page(visit: Visit) -> Response:
    """Show the robots by urgency, what concerns them all, and each policy's trends."""
    search = visit.text("search").strip()
    state = visit.choice("state", get_args(State))
    page = max(int(visit.number("page", 1, MOST_ROBOTS)), 1)
    shown = visit.choice("range", tuple(RANGES)) or "hour"

    store = visit.store
    manifests = manifests_of(visit)
    robots = visit.shared(
        ("robots", search, state, page), 1, lambda: _robots_and_why(visit, search, state, page)
    )
    trends = visit.shared(
        ("trends", shown, *manifests), 5, lambda: trends_of(store.trends, manifests, RANGES[shown])
    )
    return visit.page(
        "fleet",
        robots=robots[:ROBOTS_A_PAGE],
        has_more=len(robots) > ROBOTS_A_PAGE,
        search=search,
        state=state,
        page=page,
        robot_counts=visit.shared("robot counts", 1, store.robots.count_by_state),
        open_count=visit.shared("open count", 1, store.incidents.count_open),
        fleet_wide=_needing_attention(visit, [""], LISTED),
        silences=store.actions.silences(),
        shown=shown,
        ranges=RANGES,
        trends=trends,
        warnings={name: warnings_of(visit, manifest) for name, manifest in manifests.items()},
    )


def robot_page(visit: Visit) -> Response:
    """Show one robot's state, incidents and episodes."""
    robot_id = visit.text("id")
    store = visit.store
    robot = store.robots.get(robot_id)
    incidents = store.incidents.matching(IncidentFilter(robot_id), LISTED) if robot_id else []
    episodes = store.robots.episodes(robot_id, LISTED) if robot_id else []
    # An earlier release kept no list of robots, but their incidents and episodes.
    if not (robot or incidents or episodes):
        raise NotFoundError(f"There is no robot {robot_id!r}. One is known from its first call.")
    return visit.page(
        "robot",
        robot_id=robot_id,
        robot=robot,
        incidents=incidents,
        episodes=episodes,
        silences=[each for each in store.actions.silences() if each.robot_id in ("", robot_id)],
        record=store.actions.record(LISTED, robot_id=robot_id),
    )
