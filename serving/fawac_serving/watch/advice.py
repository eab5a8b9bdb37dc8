"""What each kind of alert means and what to do about it, in words for whoever is paged."""

from typing import NamedTuple


class Advice(NamedTuple):
    """A kind's title, what has happened, and what to do."""

    title: str
    meaning: str
    action: str


ADVICE = {
    "infeasible": Advice(
        "Heading into danger",
        "The cost that the policy expects from here, V_c, stayed over its threshold.",
        "Slow or stop the robot, and look for a push or a stuck motor. If this comes on ordinary "
        "runs, the policy is too costly: check it in a simulator, and train it again.",
    ),
    "out_of_distribution": Advice(
        "Readings unlike its data",
        "The robot's readings are unlike any that the policy learned from, so neither its actions "
        "nor its warnings can be trusted.",
        "Stop the robot. Check the named sensors, their units and their order. If the situation "
        "is real, log it and train again.",
    ),
    "unexpected_response": Advice(
        "Not responding as usual",
        "The robot does not respond to its commands as it did in the log.",
        "Stop the robot, and check the named signals: a sensor, a motor or its wiring. If your "
        "controller changes the commands, have it report them as applied_action.",
    ),
    "budget_at_risk": Advice(
        "Heading over its limit",
        "The cost so far, with a forecast for the rest of the episode, is near or past the limit.",
        "While it fires there may still be time: end the episode, or turn the shield on.",
    ),
    "budget_spent": Advice(
        "Over its limit",
        "An episode has cost more than the limit.",
        "See in the steps whether the robot needs attention. A healthy policy does this in some "
        "episodes; roll it back if its mean cost is over the limit.",
    ),
    "bad_signal": Advice(
        "Unusable reading",
        "A signal was no usable number, so the robot's fallback acted in the policy's place.",
        "Check the named sensor, or how the cost is worked out.",
    ),
    "silent": Advice(
        "Gone silent",
        "The robot stopped calling the server. It is on its fallback, or on nothing.",
        "Check its power, its network and its controller. If it is out of service, retire it.",
    ),
    "duplicate_id": Advice(
        "Two processes with one id",
        "Two processes use this robot's id, and both may be commanding one machine.",
        "Find the second process. Stop it, or give it an id of its own.",
    ),
    "outdated_policy": Advice(
        "Running an old policy",
        "The robot has not fetched a policy that it should run.",
        "Check its link to the server, and that the server shares its bundles.",
    ),
    "arm_stopped": Advice(
        "Experiment arm stopped",
        "The guardrail stopped a policy in an experiment, since it costs too much.",
        "Its traffic has moved already. Read the experiment's verdict, then promote or roll back.",
    ),
    "sample_ratio": Advice(
        "Experiment shares are off",
        "The arms of the experiment did not get their stated shares of the traffic.",
        "Do not act on the comparison. See that each replica loads every arm, then start afresh.",
    ),
    "policy_over_limit": Advice(
        "Policy over its limit",
        "The policy that was given all the traffic has been shown to cost too much.",
        "If it was promoted, roll it back. If it is the control, stop the robots or promote "
        "another arm.",
    ),
    "policy_missing": Advice(
        "Policy not loaded",
        "Robots are routed to a policy that a replica lacks, and are on their fallbacks.",
        "Give that replica the bundle, or roll back.",
    ),
    "drift": Advice(
        "The fleet has drifted",
        "This policy's robots raise alerts about the plant more often than in its calibration.",
        "It can wait for the morning. Look for what they share: a floor, a load, a firmware. If "
        "the change is harmless, calibrate again on new logs.",
    ),
    "database_down": Advice(
        "Database down",
        "Actions go on, but nothing is stored, and the guardrail is blind.",
        "Restore the database, or end the session that holds a lock on it.",
    ),
}


def advice_for(kind: str) -> Advice:
    """Return a kind's advice. One from a later release has none."""
    return ADVICE.get(kind, Advice(kind, "", ""))
