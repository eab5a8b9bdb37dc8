"""Steps that meet every flag and alert, and what a controller sees of each."""

import random

from fawac_client.admin import AdminClient

CALM = [0, 0, 0]
NAMES = {"observation_names": ["x", "heat", "n"], "action_names": ["push"]}
MOODS = ((0, 0, 0), (0, 0, 0.1), (3, 0.5, 1), (6.5, 0.9, 0), (9, 0, 2), (12, 0, 0), (1, 3, 0))


def moody_steps(seed, length=60):
    """(observation, reward, cost) for the mirror bundle."""
    rng, steps = random.Random(seed), []
    while len(steps) < length:
        value, novelty, cost = rng.choice(MOODS)
        steps += [([len(steps) % 3, value, novelty], 0.1, cost)] * rng.choice((1, 4, 6, 12))
    return steps


def seen(decision):
    numbers = (
        decision.cost_value,
        decision.kappa,
        decision.risk,
        decision.novelty,
        decision.surprise,
        *decision.action.tolist(),
    )
    flags = (decision.feasible, decision.out_of_distribution, decision.shielded)
    return repr(numbers), flags, decision.alerts, decision.policy, decision.policy_version


def open_alerts(server, robot):
    with AdminClient(server.address) as admin:
        return {a.kind: a.message for a in admin.watch_alerts(True) if a.robot_id == robot}
