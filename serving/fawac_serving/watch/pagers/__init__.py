"""The pagers that the settings name."""

from fawac_serving.config import ServeConfig
from fawac_serving.watch.alerts import Alert, Links
from fawac_serving.watch.metrics import Metrics
from fawac_serving.watch.pagers.alertmanager import Alertmanager
from fawac_serving.watch.pagers.outbox import Outbox
from fawac_serving.watch.pagers.webhook import Webhook


class Pagers:
    """Starts a thread for each pager in the settings."""

    def __init__(self, config: ServeConfig, metrics: Metrics) -> None:
        self.links = Links(str(config.public_url or ""))
        managers = [Alertmanager(str(url), metrics, self.links) for url in config.alertmanager]
        metrics.alertmanager_up.set_function(lambda: any(each.is_up for each in managers))
        self._outboxes: list[Outbox] = [*managers]
        if config.webhook:
            self._outboxes.append(Webhook(str(config.webhook), metrics))
        if config.notify:
            from fawac_serving.watch.pagers.notifier import Notifier  # Apprise is slow to load.

            self._outboxes += [Notifier(url, metrics, self.links) for url in config.notify]

    def send(self, alert: Alert) -> None:
        """Queue an alert for each, without waiting."""
        for outbox in self._outboxes:
            outbox.send(alert)

    def close(self) -> None:
        """Give each a moment to send what it has, and stop it."""
        for outbox in self._outboxes:
            outbox.close()
