"""Ours: notices that a policy's episodes alert more often than its calibration allows.

It is Page's cumulative sum test, on whether each episode raised an alert about the plant. One
episode's alert pages someone about one robot. This adds them up, and raises one ticket for all.
"""

import math
from collections import Counter
from collections.abc import Sequence

from fawac.bundle.memory import describe_suspects, signal_names
from fawac.costs.binomial import upper_bound
from fawac.monitor.alert_rules import ALERT_RULES
from fawac.monitor.scores import describe_share
from fawac.monitor.settings import MonitorSettings
from fawac_serving.watch.alerts import DRIFT, Alert, Alerts

# The alerts that say that the plant has changed, whatever that costs.
PLANT_KINDS = tuple(rule.kind for rule in ALERT_RULES if rule.suspects)
ODDS_RATIO = 4  # The test is quickest for a drift that multiplies the odds of an alert by this.
# The chance of a false ticket within n episodes is at most n / exp(THRESHOLD): 5% in 2,000.
THRESHOLD = math.log(2000 / 0.05)
MOST_EVIDENCE = 2 * THRESHOLD  # So that a ticket ends soon after a repair.
MOST_ROBOTS = 1000  # That are counted for the message.
NAMED_SHARE = 0.5  # A signal is named if it has this share of the mentions of the first.


def usual_share(settings: MonitorSettings) -> float:
    """Return a bound on the share of healthy episodes, or windows, that alert about the plant.

    It allows for calibration's own luck, which a long test would otherwise mistake for drift.
    """
    manifest = settings.manifest
    if manifest.monitor is None:
        return 1.0
    calibration = manifest.monitor.alerts
    share = 0.0
    for kind in PLANT_KINDS:
        if (scores := calibration.scores.get(kind)) is not None:
            over = sum(score > settings.threshold_of[kind] for score in scores)
            share += upper_bound(over, len(scores))
    return min(share, 1)


class DriftTest:
    """The test of one version of a policy.

    Args:
        settings: That version's.
    """

    def __init__(self, settings: MonitorSettings) -> None:
        self._manifest = settings.manifest
        self._usual = usual_share(settings)
        self._evidence = 0.0
        self._forget()

    def _forget(self) -> None:
        self._episodes = 0
        self._alerted = 0
        self._robots: set[str] = set()
        self._mentions: Counter[str] = Counter()

    def add(self, robot_id: str, messages: Sequence[str], steps: int = 0) -> None:
        """Take in an ended episode, with the message of each alert about the plant that it raised.

        For a monitor that was calibrated on short windows, its `steps` count as several trials.
        """
        monitor = self._manifest.monitor
        window_steps = monitor.alerts.window_steps if monitor else None
        trials = max(steps / window_steps, 1) if window_steps else 1
        hits = min(len(messages), trials)
        said = " ".join(messages)
        log_ratio = hits * math.log(ODDS_RATIO) - trials * math.log1p(
            (ODDS_RATIO - 1) * self._usual
        )
        self._evidence = min(self._evidence + log_ratio, MOST_EVIDENCE)
        if self._evidence <= 0:
            self._evidence = 0.0
            self._forget()
            return

        self._episodes += 1
        if said:
            self._alerted += 1
            if len(self._robots) < MOST_ROBOTS:
                self._robots.add(robot_id)
            # From the words, since a robot that acts by itself reports nothing else of an alert.
            names = signal_names(self._manifest)
            self._mentions.update(
                n for n in names if describe_suspects(self._manifest, [n]) in said
            )

    @property
    def has_drifted(self) -> bool:
        """Whether the evidence is over its threshold."""
        return self._evidence > THRESHOLD

    @property
    def is_clear(self) -> bool:
        """Whether no evidence is left."""
        return self._evidence == 0

    def message(self) -> str:
        """Say what the episodes since the evidence began to grow have shown."""
        robots = len(self._robots)
        said = (
            f"{self._alerted} of the last {self._episodes} episodes, on {robots} "
            f"robot{'s' * (robots != 1)}, raised {' or '.join(PLANT_KINDS)}. Calibration allows "
            f"{describe_share(self._manifest, round(self._usual, 2))}."
        )
        if ranked := self._mentions.most_common():
            names = [name for name, count in ranked if count >= NAMED_SHARE * ranked[0][1]]
            said += f" Look at {describe_suspects(self._manifest, names)}."
        return said


class DriftWatch:
    """Runs each policy's test, and raises and resolves its ticket.

    Args:
        alerts: Where it does so.
    """

    def __init__(self, alerts: Alerts) -> None:
        self._alerts = alerts
        self._tests: dict[str, tuple[str, DriftTest]] = {}  # By policy, with its version.
        self._tickets: dict[str, Alert] = {}

    def add(
        self,
        policy: str,
        version: str,
        settings: MonitorSettings,
        robot_id: str,
        messages: Sequence[str],
        steps: int,
    ) -> None:
        """Take in an ended episode of a policy's present version. A new version starts afresh."""
        tested_version, test = self._tests.get(policy, ("", None))
        if test is None or tested_version != version:
            test = DriftTest(settings)
            self._tests[policy] = version, test
            self._resolve(policy, f"{policy} has a new version.")

        test.add(robot_id, messages, steps)
        if test.has_drifted and policy not in self._tickets:
            self._tickets[policy] = Alert(DRIFT, policy, test.message())
            self._alerts.fire(self._tickets[policy])
        elif test.is_clear:
            self._resolve(policy, "Its episodes alert no more often than they did in calibration.")

    def _resolve(self, policy: str, why: str) -> None:
        if ticket := self._tickets.pop(policy, None):
            self._alerts.resolve(ticket, why)
