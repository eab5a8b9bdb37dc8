"""How an episode went."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from fawac.monitor.routing import Assignment, Window, window_id
from fawac.monitor.totals import EpisodeTotals
from fawac.v1.policy_pb2 import EndEpisodeRequest

OVERRIDDEN = "overridden"
FINAL_STATUSES = ("finished", OVERRIDDEN)
FLAG_COUNTS = ("infeasible_steps", "out_of_distribution_steps", "shielded_steps")


def _knows_named_costs(window: Window | None) -> bool:
    """Return whether their earlier totals are known: not after a policy without named costs."""
    return window is None or bool(window.named_limits)


def _cost_of(name: str, cost: float | None, named: Mapping[str, float] | None) -> float | None:
    return (named or {}).get(name) if name and cost is not None else cost


@dataclass(frozen=True, slots=True)
class Outcome:
    """The totals of one episode, or of one window. A total that is unknown is None."""

    robot_id: str
    episode_id: str
    assignment: Assignment
    # running, finished or abandoned; withdrawn, if the robot named a policy or ended in mid-window;
    # or overridden, if something else drove most of it.
    status: str = "running"
    reward: float | None = None
    cost: float | None = None
    steps: int = 0
    infeasible_steps: int = 0
    out_of_distribution_steps: int = 0
    shielded_steps: int = 0
    named_costs: Mapping[str, float] | None = None  # The parts of `cost`, if they have names.

    def cost_of(self, name: str) -> float | None:
        """Return the total of the cost with this name; for "", of all of them together."""
        return _cost_of(name, self.cost, self.named_costs)

    @classmethod
    def of(
        cls, robot_id: str, episode_id: str, assignment: Assignment, run: EpisodeTotals, status: str
    ) -> "Outcome":
        """Return the outcome of the assignment's window, from the totals of the whole run."""
        window = assignment.window
        totals = run.since(window.before) if window else run
        reward, cost = totals.known_totals
        return cls(
            robot_id,
            window_id(episode_id, window),
            assignment,
            status,
            reward,
            cost,
            totals.steps,
            max(totals.infeasible_steps, 0),
            max(totals.out_of_distribution_steps, 0),
            max(totals.shielded_steps, 0),
            (totals.named_costs or None) if _knows_named_costs(window) else None,
        )

    def apart_if_overridden(self, overridden_steps: int) -> "Outcome":
        """Return it as overridden, if that many steps are most of it; or else as it is."""
        return replace(self, status=OVERRIDDEN) if 2 * overridden_steps > self.steps else self

    def finished(self, request: EndEpisodeRequest, overridden_steps: int = 0) -> "Outcome":
        """Return it as finished. The robot's counts win, since calls may have been lost."""
        # The robot's totals are of its whole run, so what came before this window is subtracted.
        window = self.assignment.window
        before = window.before if window else EpisodeTotals()
        sent = {field.name for field, _ in request.ListFields()}
        reported: dict[str, Any] = {
            name: max(getattr(request, name) - getattr(before, name), 0)
            for name in ("steps", *FLAG_COUNTS)
            if name in sent
        }
        reward_before, cost_before = before.known_totals
        if "total_reward" in sent and reward_before is not None:
            reported["reward"] = request.total_reward - reward_before
        if "total_cost" in sent and cost_before is not None:
            reported["cost"] = max(request.total_cost - cost_before, 0.0)
            if "total_named_costs" in sent and _knows_named_costs(window):
                reported["named_costs"] = before.named_costs_until(request.total_named_costs)

        outcome = replace(self, status="finished", **reported)
        outcome = outcome.apart_if_overridden(request.overridden_steps or overridden_steps)
        if window is None or request.terminated or outcome.steps >= window.length:
            return outcome

        # Part of a window earns less through no fault of its policy's, so it is left out; but not
        # if that would hide a cost over the limit.
        is_over_limit = window.is_exceeded_by(outcome.cost or 0, outcome.named_costs or {})
        return outcome if is_over_limit else replace(outcome, status="withdrawn")


class Row(NamedTuple):
    """An outcome as the statistics read it from the database."""

    robot_id: str
    policy: str
    policy_version: str
    epoch: int
    share: float
    status: str
    reward: float | None
    cost: float | None
    steps: int
    infeasible_steps: int
    shielded_steps: int
    named_costs: Mapping[str, float] | None = None

    def cost_of(self, name: str) -> float | None:
        """Return the total of the cost with this name; for "", of all of them together."""
        return _cost_of(name, self.cost, self.named_costs)


class RunningEpisodes(NamedTuple):
    """The number of episodes that have begun and not ended, in one version of an arm in one epoch.

    `of_new_robots` counts those whose robots have no ended episode yet.
    """

    policy: str
    policy_version: str
    epoch: int
    share: float
    episodes: int
    of_new_robots: int
