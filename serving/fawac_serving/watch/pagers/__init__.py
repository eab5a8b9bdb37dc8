"""The pagers that the settings name."""

from collections.abc import Callable

from fawac_serving.config import ServeConfig
from fawac_serving.watch.alerts import Alert, Links
from fawac_serving.watch.metrics import Metrics
from fawac_serving.watch.pagers.alertmanager import Alertmanager
from fawac_serving.watch.pagers.gate import PageGate
from fawac_serving.watch.pagers.outbox import Outbox
from fawac_serving.watch.pagers.webhook import Webhook


class Pagers:
    """Starts a thread for each pager in the settings. Alerts that are muted reach none."""

    def __init__(
        self,
        config: ServeConfig,
        metrics: Metrics,
        is_muted: Callable[[Alert], bool] = lambda _: False,
    ) -> None:
        self.links = Links(str(config.public_url or ""))
        managers = [Alertmanager(str(url), metrics, self.links) for url in config.alertmanager]
        metrics.alertmanager_up.set_function(lambda: any(each.is_up for each in managers))
        self._outboxes: list[Outbox] = [*managers]
        if config.webhook:
            self._outboxes.append(Webhook(str(config.webhook), metrics))
        if config.notify:
            from fawac_serving.watch.pagers.notifier import Notifier  # Apprise is slow to load.

            self._outboxes += [Notifier(url, metrics, self.links) for url in config.notify]
        self._gates = [PageGate(each, is_muted, config.repeat_seconds) for each in self._outboxes]

    def send(self, alert: Alert) -> None:
        """Queue an alert for each that is to hear of it, without waiting."""
        for gate in self._gates:
            gate.send(alert)

    def review(self) -> None:
        """Page for what is no longer muted, and stop the reminders of what now is."""
        for gate in self._gates:
            gate.review()

    def close(self) -> None:
        """Give each a moment to send what it has, and stop it."""
        for gate in self._gates:
            gate.close()
        for outbox in self._outboxes:
            outbox.close()
