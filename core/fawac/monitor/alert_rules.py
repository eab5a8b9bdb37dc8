"""The kinds of alert that an episode can raise, one row of a table each.

To add a kind, add its row here. If it reads a new signal, add that to `Signals`, and give it a
value in `SafetyMonitor.watch`. The C export reads this table too, but needs such a signal in its
`SIGNALS` and in `update_alerts` of its monitor.c.
"""

from collections.abc import Callable
from typing import NamedTuple

from fawac.arrays import Floats
from fawac.bundle.manifest import Manifest
from fawac.bundle.memory import novel_suspects, unexpected_suspects

UNEXPECTED = "unexpected_response"
BUDGET_AT_RISK = "budget_at_risk"
BUDGET_SPENT = "budget_spent"
BAD_SIGNAL = "bad_signal"


class Signals(NamedTuple):
    """What the rules can read at one step. Of several costs, each is that of the worst one.

    Attributes:
        cost_value: V_c.
        novelty: Over 1 is out of distribution.
        surprise: How unlike its data the plant has lately responded.
        cost_forecast: The cost of the episode, or of its window, so far plus the cost ahead.
        limit_used: The share of the limit that is spent; see `CostBudget.note`.
        faults: Always 0, since a step with an unusable signal raises its alert directly.
    """

    cost_value: float
    novelty: float
    surprise: float
    cost_forecast: float
    limit_used: float
    faults: float = 0.0


class AlertRule(NamedTuple):
    """An alert fires when its score is over its threshold.

    Attributes:
        kind: Its name, in metrics, pages and responses.
        signal: The field of `Signals` that it reads.
        least_threshold: Gives the threshold for a bundle. Calibration can only raise it.
        message: May hold {score}, {threshold}, and {span}, which names the episode or the window.
            One about a cost may hold {spent} and {limit}, and that of `bad_signal` holds {fault}.
        is_sustained: Whether the signal must stay high. Its score is then the signal's least value
            over the bundle's `sustained_steps`.
        is_calibrated: Whether it shares the false-alert rate. Its signal must not be the surprise,
            which training scores apart.
        follows_limit: Whether its threshold scales with a robot's own cost limit.
        is_about_a_cost: Whether each `CostBudget` has its signal. The message then names the cost.
        suspects: Names the signals at fault, given the graph's memory.
    """

    kind: str
    signal: str
    least_threshold: Callable[[Manifest], float]
    message: str
    is_sustained: bool = False
    is_calibrated: bool = True
    follows_limit: bool = False
    is_about_a_cost: bool = False
    suspects: Callable[[Manifest, Floats], list[str]] | None = None


ALERT_RULES = (
    AlertRule(
        "infeasible",
        signal="cost_value",
        least_threshold=lambda manifest: manifest.kappa,
        message="V_c has stayed at {score:.3g} or more; the threshold is {threshold:.3g}.",
        is_sustained=True,
        is_about_a_cost=True,
    ),
    AlertRule(
        "out_of_distribution",
        signal="novelty",
        least_threshold=lambda manifest: manifest.parameters.least_novelty,
        message="Novelty has stayed at {score:.3g} or more; the threshold is {threshold:.3g}.",
        is_sustained=True,
        suspects=novel_suspects,
    ),
    AlertRule(
        BUDGET_AT_RISK,
        signal="cost_forecast",
        least_threshold=lambda manifest: (
            manifest.parameters.least_budget_share * (manifest.cost_limit or manifest.kappa)
        ),
        message="The episode is heading for a cost of {score:.3g}; the threshold is "
        "{threshold:.3g}.",
        follows_limit=True,
        is_about_a_cost=True,
    ),
    AlertRule(
        UNEXPECTED,
        signal="surprise",
        least_threshold=lambda manifest: manifest.parameters.least_surprise,
        message="The plant does not respond as it did: surprise {score:.3g}; the threshold is "
        "{threshold:.3g}.",
        suspects=unexpected_suspects,
    ),
    AlertRule(
        BAD_SIGNAL,
        signal="faults",
        least_threshold=lambda _: 0.0,
        message="A signal is unusable: {fault}.",
        is_calibrated=False,
    ),
    AlertRule(
        BUDGET_SPENT,
        signal="limit_used",
        least_threshold=lambda _: 1.0,
        message="{span} has cost {spent:.3g}; its limit is {limit:.3g}.",
        is_calibrated=False,
        is_about_a_cost=True,
    ),
)
RULE_OF = {rule.kind: rule for rule in ALERT_RULES}
KINDS = tuple(RULE_OF)
