"""When a live value is stale, on a clock that the test turns."""

from dataclasses import dataclass

import numpy as np
import pytest

from fawac.data.mapping.file import Map
from fawac.data.signals import SECOND
from fawac_client.ros.senses import Senses

MILLISECOND = SECOND // 1000


@dataclass
class Reading:
    data: float


@pytest.mark.parametrize(
    ("limits", "pace", "oldest"),
    [({}, 10, 100), ({}, 300, 300), ({"/heat": 2}, 10, 2000), ({"/heat": 0.03}, 300, 30)],
    ids=["five periods", "a slower step", "a longer limit", "a shorter limit"],
)
def test_a_value_sent_every_20_ms_is_fresh_up_to_its_limit(limits, pace, oldest):
    senses = Senses(Map(stale_seconds=limits))
    for sent in range(-200, 1, 20):
        senses.hear("/heat", Reading(45.0), sent * MILLISECOND)
    field = senses.fields["/heat.data"]
    for age, value in ((oldest, 45), (oldest + 1, np.nan)):
        clock = age * MILLISECOND, pace * MILLISECOND
        np.testing.assert_equal(field.at(*clock).values, [value])
        assert field.is_stale(*clock) == (age > oldest)
