"""Checks what a controller passes to `act` and `end_episode`, and puts it in the runner's form."""

from collections.abc import Collection, Mapping, Sequence

from fawac.costs.names import require_few_and_short
from fawac.errors import InvalidRequestError
from fawac.monitor.faults import is_usable, observation_fault, screened
from fawac.monitor.runner import StepInput
from fawac.names import in_order, listed
from fawac_client.decision import Decision
from fawac_client.episode import EpisodeState
from fawac_client.values import Cost, Values, by_name, flat, numbers


def _total_and_parts(cost: Cost) -> tuple[float, dict[str, float] | None]:
    """Return a step's cost as one number, and by name if it was given so."""
    if not isinstance(cost, Mapping):
        return float(cost), None
    named = by_name(cost)
    require_few_and_short(named)
    if not named:
        raise InvalidRequestError("The cost is an empty mapping. Give each cost, or None.")
    return sum(named.values()), named


class InputChecker:
    """One client's. It remembers the last step, which the next one's values are about.

    Args:
        has_episodes: False for a client with no robot_id, which reports no reward or cost.
        finds_faults: Whether to name unusable signals here. Otherwise the server refuses them.

    Attributes:
        last: The episode's last decision, or None before its first.
        action_size: As the policy last gave it; 0 until it has answered.
    """

    def __init__(self, has_episodes: bool, finds_faults: bool) -> None:
        self._has_episodes = has_episodes
        self._finds_faults = finds_faults
        self.last: Decision | None = None
        self._cost_names: Collection[str] = ()  # Those of the last policy that answered.
        self._observation_size = 0
        self.action_size = 0

    def step(
        self, observation: Values, reward: float | None, cost: Cost | None, applied: Values | None
    ) -> StepInput:
        """Return the arguments of `Client.act` as plain numbers, with any fault in them named.

        Raises:
            InvalidRequestError: One has the wrong size or names, or is not numbers.
        """
        values = numbers(observation)
        last = self.last
        if not self._has_episodes:
            reward = cost = None
        reward = None if reward is None else float(reward)
        named = None
        if not (cost is None or isinstance(cost, float)):
            cost, named = _total_and_parts(cost)
        if last and last.error and cost is not None:  # Else the policy itself checks them.
            self._require_cost_names(named, "Give a mapping that has each cost.")
        action: Sequence[float] = ()
        if last and (last.error or applied is not None):
            if self._has_episodes:
                action = self._applied_action(applied, last)
            else:
                action = self._usable_applied_action(applied, last)
        if not self._finds_faults:
            return StepInput(values, reward, cost, "", action, None, None, None, named)

        reward, cost, fault = screened(reward, cost)
        if named and (unusable := [k for k, x in named.items() if not (x >= 0 and is_usable(x))]):
            fault = f"the cost {unusable[0]!r} is {named[unusable[0]]:g}"
            cost = None
        if cost is None:
            named = None
        if action and observation_fault(action):
            action = ()
            fault = "the applied action is not finite"
        fault = observation_fault(values) or fault
        return StepInput(values, reward, cost, fault, action, None, None, None, named)

    def with_own_action(self, inputs: StepInput, own_action: Values) -> StepInput:
        """Return a step with the robot's own action.

        An action that is not finite is a fault, unless the policy drove the last step.
        """
        action = numbers(own_action)
        may_drive = self.last is None or self.last.is_own_action or self.last.error
        if self._finds_faults and may_drive and not inputs.fault and observation_fault(action):
            return inputs._replace(own_action=action, fault="the own action is not finite")
        return inputs._replace(own_action=action)

    def note(self, inputs: StepInput, decision: Decision) -> None:
        """Remember a step that was answered."""
        self.last = decision
        if decision.costs or decision.error is None:
            self._cost_names = decision.costs
        self._observation_size = len(inputs.observation)

    def last_step(
        self,
        episode: EpisodeState,
        observation: Values | None,
        reward: float | None,
        cost: Cost | None,
        applied: Values | None,
    ) -> StepInput:
        """Do as `step` for the arguments of `Client.end_episode`, and forget the episode."""
        inputs = self.step([], reward, cost, applied)
        final = [] if observation is None else numbers(observation)
        if isinstance(final, dict) and isinstance(episode.last_usable_observation, dict):
            in_order(final, list(episode.last_usable_observation), "The episode")
        is_reported = self._has_episodes and episode.totals.steps
        if final and is_reported and len(final) != self._observation_size:
            raise InvalidRequestError(
                f"The final observation needs {self._observation_size} numbers, as the episode's "
                f"steps had; got {len(final):,}. The episode is still open: end it again."
            )
        if self.last and inputs.cost is not None:
            fix = "The episode is still open: end it again, with a mapping that has each cost."
            self._require_cost_names(inputs.named_costs, fix)
        self.last = None
        return inputs._replace(observation=final)

    def _require_cost_names(self, given: Mapping[str, float] | None, fix: str) -> None:
        if missing := [name for name in self._cost_names if name not in (given or ())]:
            raise InvalidRequestError(f"The last cost lacks {listed(missing)}. {fix}")

    def _usable_applied_action(self, given: Values | None, last: Decision) -> list[float]:
        """Do as `_applied_action`, but pass over a bad one, as a client with no id always has."""
        try:
            action = self._applied_action(given, last)
        except (InvalidRequestError, TypeError, ValueError):
            return []
        return [] if observation_fault(action) else action

    def _applied_action(self, given: Values | None, last: Decision) -> list[float]:
        """Return what the motors got: the controller's word, or else what the fallback gave."""
        size = self.action_size
        if given is None:
            own = flat(last.action)  # A fallback may answer in a form of its own.
            return own if len(own) == size and not observation_fault(own) else []
        action = numbers(given)
        if not size:  # The policy has yet to answer, so there is no response to judge.
            return []
        if isinstance(action, dict):
            return in_order(action, last.action_names, "applied_action")
        if len(action) != size:
            raise InvalidRequestError(f"applied_action needs {size} numbers; got {len(action)}.")
        return action
