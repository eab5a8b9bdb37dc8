"""Works out from Apprise's log why a page failed. Its result says only that it did."""

import re
from collections.abc import Iterable

from fawac_serving.watch.pagers.outbox import UndeliveredError

STATUS = re.compile(r"error=(\d{3})\b")
NO_CONNECTION = re.compile(r"connection error", re.IGNORECASE)
# Slack's Web API refuses with status 200, and gives the reason in the body.
SLACK_ERROR = re.compile(r'Response Details:.*"ok": ?false.*?"error": ?"([a-z_]{1,60})"', re.DOTALL)
RETRYABLE_SLACK_ERRORS = (
    "fatal_error",
    "internal_error",
    "org_login_required",
    "rate_limited",
    "ratelimited",
    "request_timeout",
    "service_unavailable",
    "team_added_to_org",
)


def failure_in(logs: Iterable[tuple[str, str]]) -> UndeliveredError:
    """Return the error that describes a failed call to Apprise.

    Args:
        logs: The level's name and the message of each entry that the call logged, down to DEBUG.

    Returns:
        An error that quotes no URL or token. One URL can name several channels, and the error is
        final only if each one that failed was refused for good.
    """
    failures: list[UndeliveredError] = []
    last_status = 0
    for level, message in logs:
        if level == "DEBUG":  # These also quote the page, so they may hold a robot's own text.
            if last_status == 200 and (found := SLACK_ERROR.match(message)):
                failures[-1] = UndeliveredError(f"it answered {found[1]}")
                failures[-1].is_final = found[1] not in RETRYABLE_SLACK_ERRORS
            last_status = 0
        elif found := STATUS.search(message):
            last_status = int(found[1])
            failures.append(UndeliveredError("", last_status))
        elif NO_CONNECTION.search(message):
            failures.append(UndeliveredError("no connection"))

    retryable = [failure for failure in failures if not failure.is_final]
    if retryable:
        return retryable[0]
    return failures[0] if failures else UndeliveredError("it was not taken")
