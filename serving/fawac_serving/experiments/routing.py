"""The routing that follows from the current experiment."""

from fawac.monitor.routing import Routing, arm_of
from fawac_serving.store.experiment import Experiment

__all__ = ["Router", "arm_of"]


class Router:
    """Holds the current experiment, and the `routing` that follows from it.

    Args:
        default: The policy for requests that no experiment routes.
    """

    def __init__(self, default: str) -> None:
        self._default = default
        self.experiment: Experiment | None = None
        self.routing = Routing(default)

    def follow(self, experiment: Experiment | None) -> None:
        """Route by this experiment from now on; or, with None, to the default policy."""
        default = self._default
        self.experiment = experiment
        if experiment is None:
            self.routing = Routing(default)
            return
        shares = experiment.shares
        name = experiment.name
        unit = experiment.unit
        if experiment.chosen and shares:
            # An experiment of one arm, so that robots of any release report what it costs.
            name = experiment.watch_name
            unit = "episode"
        # Requests with no identity never get an arm that is stopped, retired or weightless.
        if shares and default not in shares:
            default = next(iter(shares))
        self.routing = Routing(default, name, experiment.epoch, unit, shares)
