"""The pages of experiments."""

from typing import Any

from starlette.responses import Response

from fawac_serving.experiments.counting import read_count
from fawac_serving.experiments.design import with_missing_bounds
from fawac_serving.experiments.present import page_values
from fawac_serving.experiments.statistics.verdict import report_of
from fawac_serving.store.experiment import Experiment
from fawac_serving.web.pages.policies import manifests_of
from fawac_serving.web.visit import Visit


def _report_values(visit: Visit, experiment: Experiment) -> dict[str, Any]:
    """Analyse what the servers have counted so far, and return the report's page values."""
    manifests = manifests_of(visit)
    arms = {name: manifests[name] for name in experiment.weights if name in manifests}
    is_running = experiment.state == "running"
    loaded = {name: visit.status.versions[name] for name in arms if is_running}
    counted = read_count(visit.store.aggregator, with_missing_bounds(experiment, arms), loaded)
    return page_values(report_of(counted.evidence, counted.looks))


def _page(visit: Visit, template: str, experiment: Experiment | None, **values: Any) -> Response:
    if experiment is not None:
        key = ("report", experiment.name, experiment.epoch)
        values |= visit.shared(key, 3, lambda: _report_values(visit, experiment))
    return visit.page(template, experiment=experiment, **values)


def list_page(visit: Visit) -> Response:
    """Show the current experiment, the earlier ones, and the form that starts another."""
    experiments = visit.store.experiments()[::-1]
    current = next((each for each in experiments if each.name == visit.status.experiment), None)
    earlier = [each for each in experiments if each is not current]
    return _page(visit, "experiments", current, earlier=earlier)


def experiment_page(visit: Visit) -> Response:
    """Show one experiment, whether or not it is the current one."""
    return _page(visit, "experiment", visit.store.get(visit.text("id")))
