import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fawac.monitor.history import CostHistory


@given(st.lists(st.sampled_from([0, 0, 0, 1, 2.5]), max_size=200), st.integers(1, 30))
def test_the_latest_cost_is_the_sum_of_the_latest_steps(costs, length):
    history = CostHistory(length)
    for step in range(len(costs) + 1):
        history.note(step, sum(costs[:step]))
        for count in (length, length // 2):
            assert history.latest(count) == pytest.approx(sum(costs[max(step - count, 0) : step]))


def test_unseen_steps_share_their_cost_and_a_step_may_come_twice():
    history = CostHistory(100)
    history.note(1000, 50)
    assert history.latest(100) == pytest.approx(5)
    for total in (90, 52):
        history.note(1001, total)
    assert history.latest(1) == 2


def test_a_long_window_is_nearly_exact_in_bounded_memory():
    costs = np.random.default_rng(0).random(60_000)
    history = CostHistory(10_000)
    for step, total in enumerate(costs.cumsum().tolist(), start=1):
        history.note(step, total)
    assert history.latest(10_000) == pytest.approx(costs[-10_000:].sum(), rel=1e-3)
    assert len(history._steps) < 2100
