"""What a bundle says of its own V_c and its shield."""

import numpy as np
import pytest

from fawac.bundle import SHIPPED_BUNDLES, read_bundle
from fawac.bundle.manifest import BacktestRecord, ShieldTrial, Usual
from fawac.data.episodes import join, one_episode
from fawac.monitor.budget import cost_ahead
from fawac_training.monitor.grades import grade_kicks
from fawac_training.monitor.offline import monitor_distrust
from fawac_training.monitor.value import Experience
from tests.support import mirror_bundle

SHIPPED = read_bundle(SHIPPED_BUNDLES[0]).manifest
TOO_FEW = "it flagged only 60% of the dangerous states"


@pytest.mark.parametrize(
    ("caught", "missed", "tolerance", "said"),
    [(40, 0, 1, None), (3, 2, 1, None), (30, 20, 1, TOO_FEW), (3, 2, 0, TOO_FEW)],
)
def test_kicks_are_graded_by_the_cost_that_followed_within_a_tolerance(
    caught, missed, tolerance, said
):
    def kick(value, cost):
        steps = np.zeros(60)
        return one_episode(np.full((61, 1), value), steps[:, None], steps, steps + cost, False)

    episodes = join([kick(9, 1)] * caught + [kick(0, 1)] * missed + [kick(9, 0)] + [kick(0, 0)] * 4)
    kicked = Experience(episodes, steps_since=episodes.step_numbers - 5)
    manifest = SHIPPED.model_copy(update={"kappa": 7})  # Between the values of 0 and 9.
    grades, shortfall = grade_kicks(lambda seen: seen[:, 0], kicked, manifest, tolerance)
    assert (grades.dangerous_flagged, grades.safe_flagged) == (caught / (caught + missed), 0.2)
    assert shortfall == said


def test_poor_grades_or_useless_dynamics_are_distrusted():
    errors = {"dynamics_error": 80, "lookalikes_error": 9, "constant_error": 9}
    good, useless = (
        BacktestRecord(estimator=each, episodes=99, groups=6, **errors)
        for each in ("dynamics", "lookalikes")
    )
    assert monitor_distrust(good, None) is None and monitor_distrust(good, "it erred").endswith(
        "it erred"
    )
    assert "missed the cost of hidden episodes by 80" in monitor_distrust(useless, None)


def test_the_cost_ahead_is_the_usual_and_half_of_what_the_value_adds():
    monitor = SHIPPED.monitor.model_copy(update={"usual": Usual(cost=0.05, cost_value=4)})
    manifest = SHIPPED.model_copy(update={"monitor": monitor})
    ahead = [cost_ahead(manifest, value, step) for value, step in ((4, 100), (10, 100), (99, 198))]
    assert ahead == pytest.approx([5, 8, 2])


def test_a_server_that_shields_says_so_if_that_did_not_help(serve, tmp_path):
    def bundle(name, over):
        trial = ShieldTrial(episodes=50, over_limit=over, mean_reward=(1, 1))
        return mirror_bundle(
            tmp_path / name, monitor=SHIPPED.monitor.model_copy(update={"shield": trial})
        )

    log = serve(bundle("good", (9, 3)), bundle("bad", (9, 9)), "--shield").log.read_text()
    assert "bad: The shield did not help" in log and "good: The shield" not in log


@pytest.mark.parametrize(
    ("rewards", "is_harmful"),
    [((24.5, -24.6), True), ((100, 89), True), ((100, 91), False), ((-100, -105), False),
     ((-100, -120), True), ((0, 0), False), ((0, -1), True), ((10, 30), False)],
)  # fmt: skip
def test_a_shield_that_loses_over_a_tenth_of_the_reward_is_harmful(rewards, is_harmful):
    trial = ShieldTrial(episodes=50, over_limit=(9, 3), mean_reward=rewards)
    monitor = SHIPPED.monitor.model_copy(update={"shield": trial})
    assert bool(monitor.shield_harm()) == is_harmful
    assert any("shield" in warning for warning in monitor.warnings(shielded=False)) == is_harmful
