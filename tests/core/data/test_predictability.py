"""The warnings of hidden state and of no exploration, on a plant whose delay and leak are known."""

import pytest

from benchmarks import new_plants
from fawac.data.advice import shortcomings, stall_warnings
from fawac.data.episodes import join
from fawac.data.predictability import predictability
from fawac.data.reader import Dataset
from tests.training import tank


def warns(log, words):
    return any(words in each for each in shortcomings(log, cost_limit=50))


@pytest.mark.parametrize(
    ("delay", "largest_leak", "is_hidden"), [(0, 0, False), (3, 0, True), (3, 0.6, True)]
)
def test_dead_time_is_hidden_state(delay, largest_leak, is_hidden):
    log = tank.logged(delay=delay, largest_leak=largest_leak)
    assert warns(log, "hides part of the state") == is_hidden


@pytest.mark.slow
def test_a_lag_is_hidden_state_though_the_present_action_also_tells_much():
    found = predictability(new_plants.record("Cruise", new_plants.cruise_controller))
    assert found.has_hidden_state and found.error < found.error_without_action - 0.05


def test_one_controller_with_no_noise_does_not_explore():
    assert warns(tank.logged(noise=0, variety=0), "no exploration: 'actions[0]'")
    assert not warns(tank.logged(), "no exploration")


def test_a_log_that_is_too_small_is_not_judged():
    assert predictability(tank.logged(episodes=5).episodes) is None


def test_only_a_fixed_controller_with_a_state_of_its_own_brings_a_warning_of_stalls():
    (warning,) = stall_warnings(tank.logged(noise=0, variety=0))
    assert "may stop dead" in warning and "'actions[0]'" in warning
    assert not stall_warnings(tank.logged())

    runs = [tank.run(tank.Tank(), lambda level: -0.6 * level, seed) for seed in range(120)]
    proportional = Dataset("tank", join(runs), None)
    assert warns(proportional, "no exploration") and not stall_warnings(proportional)
