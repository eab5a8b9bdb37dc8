"""When a live value is stale, on a clock that the test turns."""

from dataclasses import dataclass

import numpy as np
import pytest

from fawac.data.mapping.file import Map
from fawac.data.signals import SECOND
from fawac_client.ros.topic_cache import TopicCache

MILLISECOND = SECOND // 1000


@dataclass
class Reading:
    data: float


@pytest.mark.parametrize(
    ("limits", "step_period", "oldest"),
    [({}, 10, 100), ({}, 300, 300), ({"/heat": 2}, 10, 2000), ({"/heat": 0.03}, 300, 30)],
    ids=["five periods", "a slower step", "a longer limit", "a shorter limit"],
)
def test_a_value_sent_every_20_ms_is_fresh_up_to_its_limit(limits, step_period, oldest):
    cache = TopicCache(Map(stale_seconds=limits))
    for sent in range(-200, 1, 20):
        cache.record("/heat", Reading(45.0), sent * MILLISECOND)
    field = cache.fields["/heat.data"]
    for age, value in ((oldest, 45), (oldest + 1, np.nan)):
        clock = age * MILLISECOND, step_period * MILLISECOND
        np.testing.assert_equal(field.at(*clock).values, [value])
        assert field.is_stale(*clock) == (age > oldest)


@dataclass
class Joints:
    name: list[str]
    position: np.ndarray


LIVE, LATCHED = False, True


@pytest.mark.parametrize(
    ("deliveries", "newest"),
    [
        ([(1, LIVE), (2, LIVE), (1, LIVE)], 2),
        ([(2, LIVE), (1, LIVE), (2, LIVE)], 2),
        ([(1, LATCHED), (2, LATCHED), (1, LIVE)], 2),
        ([(2, LIVE), (1, LATCHED)], 2),
        ([(2, LATCHED), (1, LATCHED)], 2),
        ([(1, LIVE), (2, LATCHED)], 2),
        ([(9, LIVE), (1, LATCHED), (1, LIVE)], 1),
    ],
    ids=[
        "a late copy",
        "a lost message that is sent again",
        "a late copy of a latched message",
        "an old latched value",
        "two latched values",
        "a new latched value",
        "a publisher whose clock is behind",
    ],
)
def test_the_newest_value_stays(deliveries, newest):
    cache = TopicCache(Map())
    for sent, is_latched in deliveries:
        cache.record("/heat", Reading(sent), 0, sent, is_latched)
    assert cache.fields["/heat.data"].at(0, SECOND).values == [newest]


def test_an_old_latched_message_still_gives_the_joints_that_only_it_has():
    cache = TopicCache(Map())
    cache.record("/joints", Joints(["arm"], np.array([9.0])), 0, 9, LIVE)
    for sent in (1, 2):
        cache.record("/joints", Joints(["arm", "grip"], np.full(2, sent)), 0, sent, LATCHED)
    assert cache.fields["/joints.position"].at(0, SECOND).values.tolist() == [[9, 2]]


def test_copies_of_a_message_do_not_shorten_its_period():
    cache = TopicCache(Map())
    for sent in range(100, 1001, 100):
        for delay, is_latched in enumerate((LIVE, LATCHED, LIVE, LATCHED)):
            cache.record("/heat", Reading(45.0), (sent + delay) * MILLISECOND, sent, is_latched)
    field = cache.fields["/heat.data"]
    assert not field.is_stale(1500 * MILLISECOND, MILLISECOND)
    assert field.is_stale(1501 * MILLISECOND, MILLISECOND)
