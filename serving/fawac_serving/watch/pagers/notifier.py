"""Pages through Apprise: Slack, PagerDuty and the rest. Robots with one fault share a page."""

import logging
import math
import re
import time
from functools import partial

import apprise

from fawac.errors import ConfigError
from fawac_serving.watch.alerts import TICKETS, Alert, Links
from fawac_serving.watch.metrics import Metrics
from fawac_serving.watch.pagers.apprise_failure import failure_in
from fawac_serving.watch.pagers.outbox import Outbox
from fawac_serving.watch.pagers.plain_text import as_text
from fawac_serving.watch.timeline import format_time

GATHERING_SECONDS = 1.0
SECONDS_BETWEEN_PAGES = 5.0
MAX_PAGE_LENGTH = 900  # PagerDuty takes 1,024 characters, with the title.


def page_of(alerts: list[Alert], links: Links) -> tuple[str, str]:
    """Return the title and the body of one page, for alerts of one kind and policy.

    The body lists each robot's latest alert, with its link, for as many robots as fit.
    """
    latest_by_robot = {alert.robot_id or alert.episode_id: alert for alert in alerts}
    names = [as_text(name) for name in latest_by_robot]
    latest = list(latest_by_robot.values())
    first = latest[0]

    who = f"{len(names):,} robots" if len(names) > 1 else names[0][:60]
    policy = as_text(first.policy)[:40]
    subject = f"{who} on {policy}" if who else policy
    title = f"fawac: {first.kind}, {subject}"

    message = as_text(first.message)[:250]
    lines = [f"{format_time(first.unix_time)}. {message}"]
    longest_footer = f"and {len(names):,} more: {links.base}"
    for listed, (name, alert) in enumerate(zip(names, latest, strict=True)):
        line = f"{name[:200]} {links.incident(alert)}".strip()
        length = sum(len(each) + 1 for each in (*lines, line, longest_footer))
        if listed > 0 and length > MAX_PAGE_LENGTH:
            lines.append(f"and {len(names) - listed:,} more: {links.base}")
            break
        lines.append(line)
    return title, "\n".join(lines)


class Notifier(Outbox):
    """Sends pages to one Apprise URL. It raises ConfigError if Apprise cannot use the URL."""

    repeat_after_seconds = math.inf  # It hears of no endings, so its one page stands.

    def __init__(self, url: str, metrics: Metrics, links: Links) -> None:
        quiet = logging.getLogger("apprise")  # Its messages can hold a URL's token.
        quiet.addHandler(logging.NullHandler())
        quiet.propagate = False
        quiet.setLevel(logging.DEBUG)  # Only at this level does it give Slack's reason to refuse.
        self._apprise = apprise.Apprise()
        self._links = links
        self._paged_at = 0.0
        if not self._apprise.add(url):
            scheme = re.match(r"\w+(?=://)", url)
            raise ConfigError(
                f"Apprise cannot use the {scheme[0] + ' ' if scheme else ''}URL given to --notify. "
                "Write it as Apprise does, such as slack://TOKEN_A/TOKEN_B/TOKEN_C."
            )
        super().__init__(str(self._apprise[0].service_name), metrics.page_counter("notify"))

    def send(self, alert: Alert) -> None:
        """Queue an alert that fires. Resolutions, and kinds that page nobody, are left out."""
        if alert.firing and alert.kind not in TICKETS:
            super().send(alert)

    def _work(self) -> None:
        if not (alerts := self._dequeue()):
            return
        until_next_page = self._paged_at + SECONDS_BETWEEN_PAGES - time.monotonic()
        self._closing.wait(max(GATHERING_SECONDS, until_next_page))

        groups: dict[tuple[str, str], list[Alert]] = {}
        for alert in alerts + self._dequeue(timeout_seconds=0):
            groups.setdefault((alert.kind, alert.policy), []).append(alert)
        for group in groups.values():
            self._send_with_retries(partial(self._notify, *page_of(group, self._links)), len(group))
        self._paged_at = time.monotonic()

    def _notify(self, title: str, body: str) -> None:
        kind = apprise.NotifyType.FAILURE
        with self._apprise.notify(body, title, kind, "text", log_level=logging.DEBUG) as result:
            if not result:
                raise failure_in((entry.level, entry.message) for entry in result.logs())
