"""Takes an observation to a decision on the robot, as the server would."""

from collections.abc import Sequence
from dataclasses import replace
from math import inf, nan

import grpc
import numpy as np

from fawac.errors import ConflictError, InvalidRequestError, NotFoundError
from fawac.monitor.blackbox import UNJUDGED
from fawac.monitor.faults import NO_ANSWER, observation_fault
from fawac.monitor.routing import Window
from fawac.monitor.safety import Pilot
from fawac.monitor.settings import Event
from fawac.names import in_order
from fawac.v1.on_robot_pb2 import Progress
from fawac.v1.policy_pb2 import EndEpisodeRequest, GetActionRequest
from fawac_client.connection import CallError
from fawac_client.decision import Decision
from fawac_client.episode import Journey
from fawac_client.fallback_handler import Standby
from fawac_client.onboard.bundle_cache import Shelf
from fawac_client.onboard.report_buffer import Logbook, Page
from fawac_client.onboard.snapshot import Stock
from fawac_client.onboard.uploader import Clerk
from fawac_client.values import Sensed

INVALID, UNAVAILABLE = grpc.StatusCode.INVALID_ARGUMENT, grpc.StatusCode.UNAVAILABLE


class Driver:
    """`wishes` holds the robot's id, and any cost limit and shield setting of its own."""

    def __init__(
        self,
        address: str,
        wishes: GetActionRequest,
        standby: Standby | None,
        shelf: Shelf,
        logbook: Logbook,
        clerk: Clerk,
    ) -> None:
        self._address, self._wishes, self._standby = address, wishes, standby
        self._shelf, self._logbook, self._clerk = shelf, logbook, clerk
        self._page: Page | None = None
        self._window: Window | None = None
        self._is_stopped = False

    def act(self, journey: Journey, sensed: Sensed) -> Decision:
        """A step that raises is not counted."""
        given, reward, cost, fault, applied = sensed
        page = self._page
        if page is None or not page.is_entered or journey.tally.steps >= self._window_end:
            try:
                page = self._begin(journey, sensed)
            except CallError as error:
                return self._fall_back(journey, sensed, error)
        observation = given if isinstance(given, list) else self._in_order(given)
        if len(observation) != self._size:
            wanted = f"{self._name} expects an observation of {self._size} numbers"
            raise CallError(self._address, INVALID, f"{wanted}; got {len(observation)}.")
        if fault:
            fault = observation_fault(observation, self._names.observation) or fault
            return self._leave_to_fallback(
                journey, sensed._replace(fault=fault), observation, INVALID
            )
        pilot = page.pilot
        reading = self._run(observation, pilot.recall(pilot.tally.steps, applied))
        if not reading.is_finite():
            sensed = sensed._replace(fault=NO_ANSWER)
            return self._leave_to_fallback(journey, sensed, observation, grpc.StatusCode.INTERNAL)

        action, value, risk, novelty, recovery, surprise, _ = reading
        pilot.tally.hear(reward, cost)
        feasible, strange, shielded, events = pilot.step(reading, self._shield)
        action = recovery if shielded else action
        journey.last_sound, page.cost_value = given, value
        page.counts.add(value, feasible, strange, shielded)
        judged = (value, novelty, surprise, shielded)
        page.box.add(pilot.tally, reward, cost, pilot.spent, judged, observation, action)
        if page.box.due:
            page.clips.extend(page.box.ripe(pilot.tally.steps - 1))
        if page.rows is not None:
            reward, cost = nan if reward is None else reward, nan if cost is None else cost
            page.tape(applied, [reward, cost, *observation, *action])
        if events or page.is_idle:
            self._report(page, events)
        return Decision(
            np.array(action, np.float32),
            "robot",
            value,
            pilot.rules.kappa,
            feasible,
            strange,
            shielded,
            risk,
            self._name,
            self._version,
            tuple(pilot.firing),
            action_names=self._names.action,
        )

    def end(self, ending: EndEpisodeRequest) -> None:
        """An episode that a fallback drove from end to end is no policy's outcome."""
        page, self._page, self._window = self._page, None, None
        if page is None:
            return
        # The server would raise these too, but it has no black box to go with them.
        events = page.pilot.blame(ending.fault) if ending.fault else []
        if ending.HasField("total_cost"):
            page.pilot.tally.cost = ending.total_cost
            events += page.pilot.check_budget()
        if events:
            self._report(page, events)
        page.clips.extend(page.box.ripe(inf))
        page.end(ending)

    def stop(self) -> None:
        self._is_stopped, self._page = True, None

    def _begin(self, journey: Journey, sensed: Sensed) -> Page:
        """An episode, or the next window of one that has outlasted the trained length."""
        if self._is_stopped:
            raise ValueError("This client is closed, so its alerts would reach nobody.")
        stock, wishes = self._shelf.stock, self._wishes
        ids = (wishes.robot_id, journey.episode_id)
        tally, last = journey.tally, self._page if self._page and self._page.is_entered else None
        if last:
            before = replace(tally, reward_reports=tally.steps - 1, cost_reports=tally.steps - 1)
            before.hear(sensed.reward or 0.0, sensed.cost or 0.0)
            self._window = Window(before, last.pilot.history.length, last.pilot.cost_limit)
        try:
            assignment = stock.assign(*ids, self._window)
        except ConflictError as error:
            code = grpc.StatusCode.FAILED_PRECONDITION
            raise CallError(self._address, code, str(error)) from None
        except NotFoundError as error:
            raise CallError(self._address, grpc.StatusCode.NOT_FOUND, str(error)) from None
        if assignment is None:
            raise self.why_empty()
        shield = self._shield_setting(stock, assignment.policy)
        if last:
            last.cut(journey.ending(wishes.robot_id, sensed, terminated=False))
            # A step that went unreported spoils its own window, and no later one.
            tally.reward_reports = tally.steps - (sensed.reward is not None)
            tally.cost_reports = tally.steps - (sensed.cost is not None)
        self._name, self._version = assignment.policy, assignment.policy_version
        _, manifest, self._run = stock.held[self._name]
        self._names, self._size = manifest.names, manifest.observation_dim
        self._shield = shield
        if self._standby:
            self._standby.learn(self._name, self._names.action, self._shield)
        limit = wishes.cost_limit if wishes.HasField("cost_limit") else None
        pilot = journey.pilot = journey.pilot or Pilot(stock.rules[self._name], journey.tally)
        pilot.use(stock.rules[self._name], limit)
        journey.assignment = assignment.encode(*ids)
        self._window_end = assignment.first_step + manifest.episode_steps
        head = Progress(assignment=journey.assignment, cost_limit=limit)
        head.robot_id, head.episode_id, head.by_name = *ids, isinstance(sensed.observation, dict)
        self._page = Page(head, pilot, stock.briefing.record, self._page)
        return self._page

    def _shield_setting(self, stock: Stock, policy: str) -> bool:
        """Return whether the shield is on. Raise CallError if it may not be for this policy."""
        shield = self._wishes.shield if self._wishes.HasField("shield") else stock.briefing.shield
        refusal = stock.held[policy].manifest.shield_refusal(policy)
        if shield and refusal and not stock.briefing.allow_harmful_shield:
            raise CallError(self._address, grpc.StatusCode.FAILED_PRECONDITION, refusal)
        return shield

    def why_empty(self) -> CallError:
        cause = self._clerk.failure or self._shelf.failure
        if isinstance(cause, CallError):
            code, details = cause.code, cause.details
        else:
            code, details = UNAVAILABLE, str(cause or "It has not been fetched yet.")
        return CallError(self._address, code, f"This robot holds no policy to run. {details}")

    def _in_order(self, observation: dict[str, float]) -> list[float]:
        try:
            return in_order(observation, self._names.observation, self._name)
        except InvalidRequestError as error:
            raise CallError(self._address, INVALID, str(error)) from None

    def _leave_to_fallback(
        self, journey: Journey, sensed: Sensed, observation: list[float], code: grpc.StatusCode
    ) -> Decision:
        error = CallError(self._address, code, f"A signal is unusable: {sensed.fault}.")
        if not (self._standby and self._page):
            raise error
        decision, events = self._standby.answer(journey, sensed, error)
        page, unknown = self._page, [nan] * self._page.pilot.rules.manifest.action_dim
        heard = (sensed.reward, sensed.cost, page.pilot.spent)
        page.box.add(journey.tally, *heard, UNJUDGED, observation, unknown)
        page.clips.extend(page.box.ripe(journey.tally.steps - 1))
        if events or page.is_idle:
            self._report(page, events)
        return decision

    def _fall_back(self, journey: Journey, sensed: Sensed, error: CallError) -> Decision:
        if not (self._standby and self._standby.covers(error, sensed)):
            raise error
        decision = self._standby.answer(journey, sensed, error)[0]
        if not sensed.fault:
            journey.last_sound = sensed.observation
        return decision

    def _report(self, page: Page, events: Sequence[Event]) -> None:
        if not page.is_entered:  # Only now, since a first step that raises begins nothing.
            page.is_entered = True
            self._logbook.pages.append(page)
        page.changes.extend(events)
        step = page.pilot.tally.steps - 1
        page.clips.extend(page.box.mark(event.kind, step) for event in events if event.firing)
        page.is_idle = False
        self._clerk.wake()
