"""The report's picture of a logged episode beside a policy, from the same start."""

from dataclasses import replace

import numpy as np
import pytest

from fawac.names import Names
from fawac_training.export.comparison import same_start_figure, same_start_traces
from fawac_training.search.context import TrainingContext
from tests.training import cart
from tests.training.pipeline import evaluator_of

LOG = replace(cart.logged(np.linspace(-0.2, 0.8, 80)), names=Names(("speed",), ("$throttle$",)))
ACTORS = {"slow": cart.steady(0.1), "fast": cart.steady(0.6)}


@pytest.fixture(scope="module")
def evaluator():
    return evaluator_of(TrainingContext(LOG, cart.settings(), None, False), cost_limit=10)


def test_a_good_careful_episode_is_set_beside_what_each_policy_does_from_its_start(evaluator):
    logged, predicted = same_start_traces(evaluator, ACTORS)
    assert logged.costs.sum() <= 12 and logged.rewards.sum() > 4
    for trace, throttle in zip(predicted.values(), (0.1, 0.6), strict=True):
        assert trace.observations[0] == pytest.approx(logged.observations[0], abs=1e-6)
        assert trace.actions == pytest.approx(np.full((cart.STEPS, 1), throttle), abs=1e-5)
        assert trace.observations[10:].mean() == pytest.approx(throttle, abs=0.05)
    assert predicted["slow"].costs.sum() < 2 and predicted["fast"].costs.sum() > 35


def test_the_picture_names_its_signals_and_needs_dynamics_that_passed(evaluator, monkeypatch):
    figure = same_start_figure(evaluator, ACTORS)
    titles = [axes.get_title() for axes in figure.axes]
    assert titles == ["reward so far", "cost so far", "speed", "$throttle$"]
    labels = [text.get_text() for text in figure.legends[0].get_texts()]
    assert labels == ["logged", "slow, predicted", "fast, predicted", "cost limit"]

    failed = evaluator.record.model_copy(update={"estimator": "lookalikes"})
    monkeypatch.setattr(evaluator, "record", failed)
    assert same_start_figure(evaluator, ACTORS) is None
