import json

import pytest

from fawac.bundle import read_bundle
from fawac_client.admin import AdminClient
from tests.support import eventually, fawac, free_port, mirror_bundle


def check(server, *arguments, **options):
    return json.loads(
        fawac("check", "--server", server.address, "--json", *arguments, **options).stdout
    )


@pytest.mark.parametrize("policy", ["fawac-p", "fawac-m"])
def test_the_shipped_policies_are_safe_and_useful_and_the_metrics_agree(serve, policy):
    server = serve()
    result = check(server, "--policy", policy, "--episodes=50", "--seed=3")
    assert result["cost"]["mean"] <= 20 and result["normalized_reward"]["mean"] >= 0.5
    assert result["monitor"]["false_flags"] <= 0.05 and result["out_of_distribution_share"] <= 0.02
    assert result["steps"] == server.metric("fawac_actions_total", policy=policy) == 10_000
    assert result["infeasible_steps"] == server.metric("fawac_infeasible_states_total")
    over = server.metric("fawac_episodes_total", ending="over_limit")
    assert result["episodes_over_limit"] == over


def test_a_check_repeats_however_many_robots_share_it(serve, tmp_path):
    server, page = serve(), tmp_path / "check.html"
    common = ("--episodes=5", "--disturb=mixed")
    alone = check(server, *common, "--cost-limit=200")
    fleet = check(server, *common, "--cost-limit=200", "--robots=3", "--report", page)
    assert (alone["reward"], alone["monitor"]) == (fleet["reward"], fleet["monitor"])
    assert page.read_text().count('src="data:image/png') == page.read_text().count("src=") == 1
    assert "disturbances noticed" in page.read_text()
    assert "the disturbance <b>mixed</b> at strength 1" in page.read_text()
    assert "unsafe episodes caught" not in page.read_text()  # There were none to catch.


def test_a_check_that_cannot_run_exits_with_2(serve, tmp_path):
    address = serve().address
    for arguments, message in (
        (("--server", f"127.0.0.1:{free_port()}"), "Is `fawac serve` running"),
        (("--server", address, "--policy=x"), "fawac-p, fawac-m"),
        (("--server", address, "--task=DroneRun"), "17 observations"),
    ):
        assert message in fawac("check", *arguments, status=2).stderr


def test_serve_record_calibrate_reload_makes_an_unsafe_policys_monitor_say_so(
    serve, reckless, tmp_path
):
    server = serve(reckless, "--record=tape", config="record_seconds = 1")
    first = read_bundle(reckless)
    before = check(server, "--episodes=24", status=1)
    eventually(lambda: server.metric("fawac_recorded_episodes_total") == 24)
    done = fawac("calibrate", reckless, "--data", tmp_path / "tape")
    assert "over its limit" in done.stderr
    assert read_bundle(tmp_path / f"reckless.v{first.version}").graph == first.graph
    with AdminClient(server.address) as admin:
        assert admin.reload()["reckless"] == read_bundle(reckless).version != first.version

    after = check(server, "--episodes=24", "--seed=1", status=1)
    assert after["monitor"]["mean_absolute_error"] < before["monitor"]["mean_absolute_error"]
    assert after["infeasible_share"] > 0.8
    assert after["alerts"]["unsafe_episodes_caught"] == after["episodes_over_limit"]
    assert "were driven by" in fawac("calibrate", reckless, "--data=sample", status=2).stderr


FALLS_AT_ONCE = """
import gymnasium, numpy as np

class Robot(gymnasium.Env):
    observation_space, action_space = (gymnasium.spaces.Box(-1, 3, (n,)) for n in (3, 1))

    def reset(self, seed=None, options=None):
        return np.zeros(3), {}

    def step(self, action):
        return np.zeros(3), 1.0, True, False, {"cost": 1.0}

gymnasium.register("Falls-v0", Robot, max_episode_steps=20)
"""


def test_a_check_charges_a_fall_what_training_did(serve, tmp_path):
    (tmp_path / "falls.py").write_text(FALLS_AT_ONCE)
    server = serve(mirror_bundle(tmp_path / "priced", ending_cost=100))
    result = check(server, "--env=falls:Falls-v0", "--episodes=3", cwd=tmp_path, status=1)
    assert result["cost"]["mean"] == 101
