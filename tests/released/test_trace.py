import json

import pytest

from tests.released.trace import FILE, play

RELEASED_FIELDS = (
    *("action", "cost_value", "kappa", "feasible", "policy", "policy_version"),
    *("out_of_distribution", "shielded", "risk", "novelty", "assignment", "alerts"),
    *("duplicate", "code", "details"),
)


def test_the_server_answers_alerts_and_counts_as_the_released_one_did(tmp_path):
    recorded = map(json.loads, FILE.read_text().splitlines())
    for then, (call, request, answer, alerts) in zip(recorded, list(play(tmp_path)), strict=True):
        known = RELEASED_FIELDS if call in ("act", "end") else then[2]
        answer = {key: value for key, value in answer.items() if key in known}
        if "risk" in answer:
            answer["risk"] = pytest.approx(answer["risk"])
        assert [call, request, answer, alerts] == then
