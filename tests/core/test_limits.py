"""Limits by name, and the exact binomial bounds that a limit on a share is judged by."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from fawac.costs.binomial import episodes_to_show, lower_bound, upper_bound
from fawac.costs.limits import CostLimit, describe_limits, limits_for
from fawac.errors import ConfigError


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.integers(1, 5_000_000), st.floats(0, 1))
def test_the_bounds_are_those_of_scipys_exact_test(episodes, share):
    count = round(share**3 * episodes)
    low, high = stats.binomtest(count, episodes).proportion_ci(0.9)
    assert lower_bound(count, episodes) == pytest.approx(low, abs=1e-8)
    assert upper_bound(count, episodes) == pytest.approx(high, abs=1e-8)


@pytest.mark.parametrize(
    ("share", "count", "needed"), [(0.01, 0, 299), (0.05, 0, 59), (0.01, 1, 473), (0.001, 0, 2995)]
)
def test_the_episodes_that_show_a_share_are_the_fewest_that_do(share, count, needed):
    assert episodes_to_show(share, count) == needed
    assert upper_bound(count, needed) <= share < upper_bound(count, needed - 1)


def test_a_count_says_what_it_shows_and_what_is_still_needed():
    limit = CostLimit(name="tip", total=0, max_share=0.01)
    assert limit.describe_count(0, 20).startswith("0 of 20 episodes had any tip, which shows a")
    assert "at most 13.9%" in limit.describe_count(0, 20)
    assert limit.describe_count(0, 20).endswith("It takes 299 episodes with none to show 1%.")
    assert "It takes 473 episodes with no more of those" in limit.describe_count(1, 200)
    assert "It takes" not in limit.describe_count(0, 299)


def test_each_cost_gets_its_own_limit_in_the_logs_order():
    limits = limits_for(
        ["tip", "current", "jerk"], {"jerk": 3, "current": 1}, {"tip": 0.01, "jerk": 0.1}
    )
    assert describe_limits(limits) == (
        "the limits of 1% of episodes with any tip, 1 on current and "
        "10% of episodes with jerk over 3"
    )
    assert [limit.measure([0, 3, 4]).tolist() for limit in limits] == [
        [0, 1, 1],
        [0, 3, 4],
        [0, 0, 1],
    ]


@pytest.mark.parametrize(
    ("names", "totals", "shares", "said"),
    [
        (["tip", "current"], {"tips": 1, "current": 1}, None, "on 'tips', .* Did you mean 'tip'"),
        (
            ["tip", "current"],
            {"tip": 1},
            None,
            "no limit on 'current'. Give --cost-limit current=N",
        ),
        (["tip", "current"], 20, None, "no limit on 'tip', 'current'"),
        (["tip"], {"tip": 0}, 0.01, "which cost the share is for"),
        ([""], {"tip": 1}, None, "the only cost has no name"),
        ([""], 0, {"tip": 0.01}, "the only cost has no name"),
    ],
)
def test_limits_that_do_not_match_the_costs_are_named(names, totals, shares, said):
    with pytest.raises(ConfigError, match=said):
        limits_for(names, totals, shares)


def test_a_total_with_no_name_is_refused_beside_a_named_share():
    with pytest.raises(ConfigError, match="Say which cost the limit is for"):
        limits_for(["tip"], 3, {"tip": 0.05})
