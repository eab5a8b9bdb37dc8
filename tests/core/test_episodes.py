import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fawac.bundle import SHIPPED_BUNDLES, read_bundle
from fawac.bundle.manifest import AlertCalibration
from fawac.data.advice import shortcomings
from fawac.data.reader import Dataset, Map, read_arrays, read_dataset
from fawac.data.summary import advise, tempting
from fawac.monitor.budget import cost_ahead
from fawac.monitor.scores import episodes_needed, thresholds
from fawac.monitor.settings import MonitorSettings
from tests.support import random_episodes


@given(st.lists(st.integers(1, 15), min_size=1, max_size=5), st.floats(0.1, 0.999))
def test_returns_equal_their_definition(lengths, gamma):
    episodes = random_episodes(lengths, [False] * len(lengths))
    tails = [episodes.costs[t : s.stop] for s in episodes.spans() for t in range(s.start, s.stop)]
    expected = [tail @ gamma ** np.arange(len(tail)) for tail in tails]
    assert episodes.discounted_costs(gamma) == pytest.approx(expected)
    assert episodes.cost_within(3).tolist() == [tail[:3].any() for tail in tails]


def test_the_tempting_version_keeps_a_tenth_of_the_cheap_episodes_and_all_the_rest():
    episodes = read_dataset(["sample"]).episodes
    thinned, cheap = tempting(episodes, seed=0), (episodes.episode_costs <= 30).sum()
    assert (thinned.episode_costs <= 30).sum() == np.ceil(cheap / 10)
    assert (thinned.episode_costs > 30).sum() == episodes.count - cheap
    assert advise(episodes, 20) == []
    assert "Too few safe episodes" in advise(thinned, 20)[0]
    assert "FAWAC-T" in advise(thinned, 10)[1]


def calibrated_on(scores):
    manifest = read_bundle(SHIPPED_BUNDLES[0]).manifest
    kinds = dict(zip(manifest.monitor.alerts.scores, scores.T.tolist(), strict=False))
    alerts = AlertCalibration(source="simulator", scores=kinds)
    monitor = manifest.monitor.model_copy(update={"alerts": alerts})
    # With no ceiling on the budget's threshold, which test_false_alerts.py covers.
    return manifest.model_copy(update={"monitor": monitor, "monitor_parameters": None})


@pytest.mark.parametrize("rate", [0.05, 0.2])
def test_conformal_thresholds_keep_the_chosen_rate_and_use_most_of_it(rate):
    rng, alerted = np.random.default_rng(0), []
    for _ in range(200):
        scores = 100 + rng.exponential(size=(1159, 4))
        settings = MonitorSettings.of(calibrated_on(scores[:159]), rate)
        assert settings.rate_guaranteed
        alerted.append(
            (scores[159:] > [*settings.thresholds, settings.surprise_bound]).any(1).mean()
        )
    assert 0.8 * rate < np.mean(alerted) <= rate + 3 * np.std(alerted) / np.sqrt(200)


def test_too_few_episodes_give_no_guarantee_but_never_silence():
    enough = episodes_needed(0.05)
    assert thresholds(calibrated_on(np.full((enough, 3), 50.0)), 0.05) == ((50, 50, 50), True)
    assert thresholds(calibrated_on(np.full((enough - 1, 3), 50.0)), 0.05) == ((50, 50, 50), False)


def test_the_cost_ahead_undoes_the_discount_of_an_even_cost():
    manifest = read_bundle(SHIPPED_BUNDLES[0]).manifest.model_copy(update={"monitor": None})
    value = sum(0.1 * 0.99**t for t in range(150))
    assert cost_ahead(manifest, value, step=50) == pytest.approx(15)
    assert cost_ahead(manifest, 50, step=198) == 2


def test_safe_episodes_that_are_mostly_short_are_called_out_until_endings_have_a_cost():
    falls = Dataset(
        "falls", random_episodes([3] * 30 + [40] * 30, [True] * 30 + [False] * 30), None
    )

    def warned(dataset, limit):
        return any("mostly short" in each for each in shortcomings(dataset, limit))

    assert warned(falls, 5)
    assert not warned(falls, 100) and not warned(falls.with_ending_cost(0), 5)


def test_an_ending_cost_in_the_map_is_charged_once_and_a_later_one_replaces_it():
    episodes = random_episodes()
    priced = read_arrays(episodes.arrays(), map_file=Map(ending_cost=50))
    assert (priced.episodes.episode_costs - episodes.episode_costs).tolist() == [0, 50, 0]
    assert priced.with_ending_cost(None) is priced
    again = priced.with_ending_cost(8).episodes
    assert (again.episode_costs - episodes.episode_costs).tolist() == [0, 8, 0]
