"""What a bundle says of its own V_c and its shield."""

import numpy as np
import pytest

from fawac.bundle import SHIPPED_BUNDLES, read_bundle
from fawac.bundle.manifest import BacktestRecord, KickGrades, ShieldTrial, Usual
from fawac.data.episodes import join, one_episode
from fawac.pilot.scores import cost_ahead
from fawac_training.monitor.grades import grade_kicks
from fawac_training.monitor.offline import doubt_offline
from fawac_training.monitor.value import Experience
from tests.support import mirror_bundle

SHIPPED = read_bundle(SHIPPED_BUNDLES[0]).manifest


def test_kicks_are_graded_by_the_cost_that_followed():
    def kick(value, cost):
        return one_episode(
            np.full((61, 1), value), np.zeros((60, 1)), np.zeros(60), [cost] * 60, False
        )

    episodes = join([kick(9, 1)] * 3 + [kick(0, 1)] + [kick(9, 0)] + [kick(0, 0)] * 4)
    kicked = Experience(episodes, steps_since=episodes.step_numbers - 5)
    grades = grade_kicks(lambda observations: observations[:, 0], kicked, SHIPPED)
    assert (grades.dangerous_flagged, grades.safe_flagged) == (0.75, 0.2)


@pytest.mark.parametrize(
    ("estimator", "dangerous", "safe", "said"),
    [
        ("dynamics", 0.9, None, None),
        ("dynamics", 0.4, 0.0, "only 40% of the dangerous"),
        ("dynamics", None, 0.3, "30% of the safe"),
        ("lookalikes", 1.0, 0.0, "missed the cost of hidden episodes by 80"),
    ],
)
def test_poor_grades_or_useless_dynamics_are_distrusted(estimator, dangerous, safe, said):
    errors = {"dynamics_error": 80, "lookalikes_error": 9, "constant_error": 9}
    backtest = BacktestRecord(estimator=estimator, episodes=99, groups=6, **errors)
    doubt = doubt_offline(backtest, KickGrades(dangerous_flagged=dangerous, safe_flagged=safe))
    assert said in doubt if said else doubt is None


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
