"""The client that a control loop calls, and what it shares with the asyncio one."""

from collections.abc import Iterable, Mapping
from copy import copy
from dataclasses import replace
from pathlib import Path

import numpy as np
from typing_extensions import Self

from fawac import DEFAULT_ADDRESS
from fawac.errors import ConfigError
from fawac.v1.policy_pb2 import GetActionRequest, Policy
from fawac_client.backend import Backend, run_to_end
from fawac_client.connection import Security
from fawac_client.decision import Decision
from fawac_client.endpoint import Endpoint
from fawac_client.episode import EpisodeState
from fawac_client.fallback import Fallback, OwnAction
from fawac_client.fallback.alert_latch import AlertLatch
from fawac_client.fallback.handler import FallbackHandler, fallback_needs_memory
from fawac_client.forking import ForkedError, disable_in_children
from fawac_client.inputs import InputChecker
from fawac_client.remote.backend import RemoteBackend
from fawac_client.storage.outcome_queue import OutcomeQueue, state_folder
from fawac_client.values import Cost, Values, by_name

LONGEST_EPISODE = 2**24  # Past this, steps and costs as float32 would be too coarse.


class ClientBase:
    """The arguments and the logic of `Client` and `AsyncClient`."""

    _is_async: bool
    _remote_backend = RemoteBackend
    _is_inherited = False  # By a forked child.
    _has_crashed = False

    def __init__(
        self,
        address: str = DEFAULT_ADDRESS,
        *,
        robot_id: str = "",
        policy: str = "",
        deadline: float = 1.0,
        fallback: Fallback | None = None,
        stream: bool = True,
        cost_limit: float | None = None,
        shield: bool | None = None,
        security: Security | None = None,
        on_robot: bool = False,
        state_dir: Path | str | None = None,
        spool_megabytes: float = 32.0,
        fall_back_on: Iterable[str] = (),
    ) -> None:
        """Make one robot's client. It is not for use from several threads or tasks at once.

        Args:
            address: The server's, as HOST:PORT or unix:PATH.
            robot_id: With it, the server follows this robot's episodes, raises alerts, and counts
                it in experiments. No other process may use the same one.
            policy: The policy's name. By default, the server routes.
            deadline: The seconds that a step may take.
            fallback: Answers when the policy does not, such as a `FixedAction`, an `OwnAction` or
                a `LocalPolicy`. With none, `act` raises instead.
            stream: False makes one GetAction call for each step, which is slower.
            cost_limit: This robot's own limit on an episode's cost, for its alerts and the shield.
                It is not for a policy with several costs.
            shield: Whether the recovery actor may take over. By default, as the server is set.
            security: The token and the certificates, if the server asks for any.
            on_robot: Fetch the policy and run it in this process. It needs a `robot_id`.
            state_dir: Where fetched bundles and unsent reports are kept. By default, a folder for
                the address and the id, under ~/.local/state/fawac.
            spool_megabytes: The bound on the reports that await the server.
            fall_back_on: Kinds of alert after which `fallback` acts in the policy's place, until
                `resume` or the episode's end.

        Raises:
            ConfigError: An argument is wrong, or another client is using `state_dir`.
        """
        if not 0 < deadline < float("inf"):
            raise ConfigError("The deadline must be a positive number of seconds.")
        self._own_fallback = None
        if isinstance(fallback, OwnAction):  # A copy, since several clients may be given the same.
            fallback = self._own_fallback = copy(fallback)
        self._latch = AlertLatch(fall_back_on, fallback, address) if fall_back_on else None
        if self._latch and not robot_id:
            raise ConfigError("fall_back_on needs a robot_id: without one there are no alerts.")
        if fallback_needs_memory(fallback) and not robot_id:
            raise ConfigError(
                "A LocalPolicy that uses the recent past needs a robot_id, to follow its episodes."
            )
        if not spool_megabytes > 0:
            raise ConfigError("spool_megabytes must be a positive number.")
        self.address = address
        self.robot_id = robot_id

        options = GetActionRequest(
            robot_id=robot_id, policy=policy, cost_limit=cost_limit, shield=shield
        )
        own_limit = None if cost_limit is None else options.cost_limit  # As the wire rounds it.
        handler = FallbackHandler(fallback, own_limit, shield) if fallback else None
        self._fallback_handler = handler
        self._inputs = InputChecker(bool(robot_id), finds_faults=bool(handler or on_robot))
        self._episode = self._new_episode()

        endpoint = Endpoint(address, robot_id, security or Security())
        folder = state_folder(address, robot_id, state_dir)
        self._backend: Backend
        if on_robot:
            # Only now, since some Pythons are built without sqlite3.
            from fawac_client.onboard.executor import LocalExecutor
            from fawac_client.onboard.runtime import OnboardRuntime

            runtime = OnboardRuntime(endpoint, options, folder, spool_megabytes)
            self._backend = LocalExecutor(runtime, options, handler, deadline, self._is_async)
        else:
            outcomes = OutcomeQueue(folder if robot_id else None, spool_megabytes * 1e6)
            self._backend = self._remote_backend(
                endpoint, options, handler, outcomes, deadline, stream, self._is_async
            )
        disable_in_children(self)
        if not self._is_async:
            run_to_end(self._backend.start())

    @property
    def deadline(self) -> float:
        """The seconds that a step may take. It may be changed between steps."""
        return self._backend.deadline

    @deadline.setter
    def deadline(self, seconds: float) -> None:
        self._backend.deadline = seconds

    @property
    def unsent_outcomes(self) -> int:
        """How many episodes' outcomes the server has yet to store."""
        return self._backend.unsent_outcomes

    @property
    def refused_reports(self) -> int:
        """How many reports this client has set aside, since the server would never take them."""
        return self._backend.refused_reports

    def resume(self) -> None:
        """Give the robot back to its policy, if no alert in `fall_back_on` still fires."""
        if self._latch:
            self._latch.release()

    async def _act(
        self,
        observation: Values,
        reward: float | None,
        cost: Cost | None,
        applied: Values | None,
        own_action: Values | None = None,
    ) -> Decision:
        self._require_own_process()
        if self._episode.totals.steps >= LONGEST_EPISODE:
            self._close_episode(reward, cost, observation, False, applied)

        inputs = self._inputs.step(observation, reward, cost, applied)
        if own_action is not None:
            inputs = self._inputs.with_own_action(inputs, own_action)
        if self._own_fallback:
            self._own_fallback.offer(inputs.own_action)
        decision = await self._backend.act(self._episode, inputs)
        if decision.error is None:
            is_first_answer = not self._inputs.action_size
            self._inputs.action_size = len(decision.action)
            if is_first_answer and (last := self._inputs.last) and self._backend.is_rate_limited:
                # The policy could not yet be told what the fallback had done, so that is repeated.
                decision = replace(last, feasible=False).arranged(decision.action_names)
        if self._latch:
            decision = self._latch.overrule(decision, inputs.observation)
        if decision.is_own_action and own_action is not None:
            decision = _with_exact_action(decision, own_action)
        self._inputs.note(inputs, decision)
        return decision

    async def _end_episode(
        self,
        reward: float | None,
        cost: Cost | None,
        observation: Values | None,
        terminated: bool,
        applied: Values | None,
    ) -> bool:
        self._require_own_process()
        self._close_episode(reward, cost, observation, terminated, applied)
        self.resume()
        return await self._backend.deliver()

    def _close_episode(
        self,
        reward: float | None,
        cost: Cost | None,
        observation: Values | None,
        terminated: bool,
        applied: Values | None,
    ) -> None:
        # First, so that a mistake raises while the episode is still open, and nothing is lost.
        last = self._inputs.last_step(self._episode, observation, reward, cost, applied)
        episode = self._episode
        self._episode = self._new_episode()
        if self.robot_id and episode.totals.steps:
            self._backend.end(episode.ending(self.robot_id, last, terminated))

    def _new_episode(self) -> EpisodeState:
        episode = EpisodeState()
        if self._fallback_handler and self.robot_id:
            self._fallback_handler.prepare(episode)
        return episode

    async def _flush(self) -> bool:
        self._require_own_process()
        return await self._backend.flush()

    async def _policies(self) -> list[Policy]:
        self._require_own_process()
        return await self._backend.policies()

    async def _close(self) -> None:
        if not self._is_inherited:
            await self._backend.close(on_purpose=not self._has_crashed)

    def _note_exit(self, error: object) -> None:
        """Note how a `with` block ended. Ctrl-C and `sys.exit` are on purpose; an error is not."""
        self._has_crashed = isinstance(error, Exception)

    def _disable_after_fork(self) -> None:
        """Called in a forked child: from then on `close` does nothing, and other calls raise."""
        self._is_inherited = True
        self._backend.disable_after_fork()

    def _require_own_process(self) -> None:
        if self._is_inherited:
            raise ForkedError


def _with_exact_action(decision: Decision, own_action: Values) -> Decision:
    """Return the decision with the controller's own numbers, which the wire rounds to float32."""
    if not isinstance(own_action, Mapping):
        given = np.array(own_action).ravel()
        return replace(decision, action=given if given.dtype.kind == "f" else given.astype(float))
    named = by_name(own_action)
    names = decision.action_names or tuple(named)
    return replace(decision, action=np.array([named[name] for name in names]), action_names=names)


class Client(ClientBase):
    """One robot's connection to a fawac server. Its methods block.

    For example::

        with Client("127.0.0.1:50051", robot_id="arm-7", fallback=FixedAction([0, 0])) as client:
            decision = client.act(observation)
            ...
            decision = client.act(next_observation, reward, cost)
            ...
            client.end_episode(reward, cost)
    """

    _is_async = False

    def act(
        self,
        observation: Values,
        reward: float | None = None,
        cost: Cost | None = None,
        applied_action: Values | None = None,
        own_action: Values | None = None,
    ) -> Decision:
        """Get the action for one observation, with the monitor's view of that state.

        The first call, and the first after `end_episode`, begins an episode.

        Args:
            observation: `observation_dim` numbers in the units of the training log, or a mapping
                from the policy's names to them.
            reward: What this episode's previous action earned.
            cost: What this episode's previous action cost; not negative. For a policy with named
                costs, it is a mapping with each of them. The budget's alerts and the experiments
                need it at every step.
            applied_action: What the motors really got at the previous step, if you changed that
                action; `action_dim` numbers, or a mapping.
            own_action: What your own controller would do now, likewise. A bundle with no actor
                needs it, and gives it back unchanged. A policy gives its own action.

        Returns:
            The action and its flags. If the fallback gave it, `error` says why.

        Raises:
            CallError: The request was wrong, such as an observation of the wrong length; or the
                policy gave no answer, and there is no fallback. The step is not counted.
            InvalidRequestError: An argument does not hold the numbers that it should.
        """
        return run_to_end(self._act(observation, reward, cost, applied_action, own_action))

    def end_episode(
        self,
        reward: float | None = None,
        cost: Cost | None = None,
        observation: Values | None = None,
        terminated: bool = False,
        applied_action: Values | None = None,
    ) -> bool:
        """Report the episode's last step, and send its outcome to the server.

        Args:
            reward: What the last action earned.
            cost: What the last action cost.
            observation: The state that it led to, for a recording; of the same size as the steps'.
            terminated: True if the task itself ended, as by a crash or a goal, and not the time.
            applied_action: What the motors really got at the last step, if you changed that.

        Returns:
            Whether the outcome is stored. If not, it is sent again at the next `end_episode`,
            `flush` or `close`, even after a restart.

        Raises:
            InvalidRequestError: An argument has the wrong size or names. The episode stays open.
            CallError: The server refuses this client, or will never take an outcome.
        """
        return run_to_end(self._end_episode(reward, cost, observation, terminated, applied_action))

    def flush(self) -> bool:
        """Send the outcomes that are waiting, and return whether all of them are now stored."""
        return run_to_end(self._flush())

    def policies(self) -> list[Policy]:
        """Return the server's policies or, with `on_robot`, those that the robot holds.

        Raises:
            CallError: The server does not answer, or the robot holds none.
        """
        return run_to_end(self._policies())

    def close(self) -> None:
        """Send what can be sent, save the rest for the next run, and disconnect.

        A robot that goes quiet without this is missing, and pages its operators.
        """
        run_to_end(self._close())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _type: object = None, error: object = None, *_: object) -> None:
        self._note_exit(error)
        self.close()
