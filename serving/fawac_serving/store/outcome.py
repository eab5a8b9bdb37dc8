"""How an episode went."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from fawac.monitor.routing import Assignment, window_id
from fawac.monitor.totals import EpisodeTotals
from fawac.v1.policy_pb2 import EndEpisodeRequest

FLAG_COUNTS = ("infeasible_steps", "out_of_distribution_steps", "shielded_steps")


@dataclass(frozen=True, slots=True)
class Outcome:
    """The totals of one episode, or of one window. A total that is unknown is None."""

    robot_id: str
    episode_id: str
    assignment: Assignment
    # Or finished; abandoned; or withdrawn, when the robot named a policy or ended in mid-window.
    status: str = "running"
    reward: float | None = None
    cost: float | None = None
    steps: int = 0
    infeasible_steps: int = 0
    out_of_distribution_steps: int = 0
    shielded_steps: int = 0

    @classmethod
    def of(
        cls, robot_id: str, episode_id: str, assignment: Assignment, run: EpisodeTotals, status: str
    ) -> "Outcome":
        """Return the outcome of the assignment's window, from the totals of the whole run."""
        window = assignment.window
        own = run.since(window.before) if window else run
        flags = [max(getattr(own, name), 0) for name in FLAG_COUNTS]
        ids = (robot_id, window_id(episode_id, window))
        return cls(*ids, assignment, status, *own.known_totals, own.steps, *flags)

    def finished(self, request: EndEpisodeRequest) -> "Outcome":
        """Return it as finished. The robot's counts win, since calls may have been lost."""
        window = self.assignment.window
        before = window.before if window else EpisodeTotals()
        sent = {field.name for field, _ in request.ListFields()}
        given: dict[str, Any] = {
            name: max(getattr(request, name) - getattr(before, name), 0)
            for name in ("steps", *FLAG_COUNTS)
            if name in sent
        }
        reward, cost = before.known_totals
        if "total_reward" in sent and reward is not None:
            given["reward"] = request.total_reward - reward
        if "total_cost" in sent and cost is not None:
            given["cost"] = max(request.total_cost - cost, 0.0)
        done = replace(self, status="finished", **given)
        if window is None or request.terminated or done.steps >= window.length:
            return done
        # Part of a window earns less through no fault of its policy's. Its cost must not be hidden.
        return done if (done.cost or 0) > window.cost_limit else replace(done, status="withdrawn")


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


class RunningEpisodes(NamedTuple):
    """Episodes that have begun and not ended. `of_new_robots` are their robots' first."""

    policy: str
    policy_version: str
    epoch: int
    share: float
    episodes: int
    of_new_robots: int
