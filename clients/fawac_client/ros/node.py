"""The node: finds its policy, and steps the controller on a timer."""

import signal
import threading
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import rclpy
from rclpy.clock import Clock, ClockType
from rclpy.signals import SignalHandlerOptions

from fawac.bundle.manifest import NO_ACTOR, NO_LIMIT
from fawac.data.mapping.file import Map
from fawac.data.signals import SECOND
from fawac.errors import ConfigError, NotFoundError
from fawac.names import Names, listed
from fawac.v1.policy_pb2 import Policy
from fawac_client import CallError, Client, FixedAction
from fawac_client.ros.background_client import BackgroundClient
from fawac_client.ros.clock import ClockWatchdog
from fawac_client.ros.controller import ERROR, Controller, Status
from fawac_client.ros.diagnostics import Diagnostics
from fawac_client.ros.publishing.builder import (
    MessageBuilder,
    arrays_of_unknown_length,
    check_constants,
)
from fawac_client.ros.publishing.commands import on_topic
from fawac_client.ros.publishing.fallback_plan import (
    Choice,
    FallbackPlan,
    held_signals,
    plan_fallback,
)
from fawac_client.ros.publishing.trajectory import JOINT_TRAJECTORY
from fawac_client.ros.signal_map import SignalMap
from fawac_client.ros.subscriber import TimestampExecutor
from fawac_client.ros.topics import Topics
from fawac_client.ros.watcher import Watcher

DISCOVERY_SECONDS = 0.25
SHARE_FOR_AN_ANSWER = 0.8  # Of a step's time.
# Like SIGINT and SIGTERM, these end a process that does not handle them.
OTHER_STOP_SIGNALS = ("SIGHUP", "SIGQUIT", "SIGUSR1", "SIGUSR2", "SIGALRM", "SIGXCPU", "SIGPWR")


def run_node(
    given: Map,
    address: str,
    options: Mapping[str, Any],
    rate: float | None,
    fallback: Mapping[str, Choice],
    ros_arguments: Sequence[str] = (),
    constants: Mapping[str, str] | None = None,
) -> None:
    """Run the node until a signal stops it.

    Args:
        given: The map that the policy was trained with.
        address: The server's `HOST:PORT`.
        options: The keyword arguments of a `Client`, with `robot_id` and `policy` among them.
        rate: Steps a second, or None for the rate of the policy's log.
        fallback: By name, a number, a `Hold`, or None to publish nothing.
        ros_arguments: ROS's own command line, from `--ros-args` on.
        constants: By name, the text of each field of a command that the action does not set.

    Raises:
        FawacError: The arguments do not fit the policy or the topics, or the server refuses.
    """
    constants = constants or {}
    stopping = _stop_on_signals()
    try:
        # Its own handlers would shut it down before the fallback could be sent.
        rclpy.init(args=list(ros_arguments), signal_handler_options=SignalHandlerOptions.NO)
    except RuntimeError as error:
        raise ConfigError(f"ROS did not start: {error}") from None
    node = rclpy.create_node("fawac")
    try:
        diagnostics = Diagnostics(node, options["robot_id"])
        policy = _await_policy(address, options, diagnostics, stopping)
        if policy is None:
            return
        seconds = _step_seconds(policy, rate)
        names = Names(tuple(policy.observation_names), tuple(policy.action_names))
        if policy.variant == NO_ACTOR:
            if fallback or constants or options.get("fall_back_on"):
                raise ConfigError(
                    f"{policy.name} has no actor, so the node commands nothing. Leave out "
                    "--fallback, --fall-back-on and --constant."
                )
            _watch(node, given, policy, address, options, diagnostics, seconds, stopping)
            return
        plan = plan_fallback(policy, fallback, constants)
        cost_names = [cost.name for cost in policy.costs if cost.name]
        signal_map = SignalMap(given, names, policy.name, held_signals(plan.values), cost_names)
        check_constants(constants, names.action)
        for array in arrays_of_unknown_length(given.action, constants):
            node.get_logger().warning(
                f"The map picks slots of {array!r}, which is sent with no others. If the "
                "controller expects more, give them with --constant."
            )

        example = _example_action(policy, plan)
        make_builder = partial(_checked_builder, node, plan, example, constants, seconds)
        deadline = SHARE_FOR_AN_ANSWER * seconds
        with BackgroundClient(
            address, deadline=deadline, fallback=FixedAction(example), **options
        ) as client:
            controller = Controller(client, policy, signal_map, plan.values, seconds * SECOND)
            topics = Topics(
                node, controller.cache, signal_map.entries(), names.action, make_builder
            )
            published = plan.values or "nothing"
            hello = f"Running {policy.name} at {1 / seconds:.4g} Hz. Fallback: {published}"
            node.get_logger().info(hello)
            _spin(node, controller, topics, diagnostics, seconds, stopping)
    finally:
        node.destroy_node()
        rclpy.shutdown()


def _watch(
    node: Any,
    given: Map,
    policy: Policy,
    address: str,
    options: Mapping[str, Any],
    diagnostics: Diagnostics,
    seconds: float,
    stopping: threading.Event,
) -> None:
    """Listen to another controller's commands, and publish only the status."""
    names = Names(tuple(policy.observation_names), tuple(policy.action_names))
    if policy.cost_limit < NO_LIMIT and not given.cost:
        raise ConfigError(f"{policy.name} watches a cost. Give the map that it was fitted with.")
    cost_names = [cost.name for cost in policy.costs if cost.name]
    signal_map = SignalMap(given, names, policy.name, names.action, cost_names, only_watches=True)
    unused = FixedAction(dict.fromkeys(names.action, 0.0))  # It keeps a failed call from raising.
    deadline = SHARE_FOR_AN_ANSWER * seconds
    with BackgroundClient(address, deadline=deadline, fallback=unused, **options) as client:
        watcher = Watcher(client, policy, signal_map, seconds * SECOND)
        topics = Topics(node, watcher.cache, signal_map.entries(), actions=())

        def report(status: Status | None) -> None:
            if status:
                diagnostics.report(status.with_warnings(topics.warnings))

        def look_around() -> None:
            topics.discover()
            report(watcher.check_pause(node.get_clock().now().nanoseconds))

        watcher.cache.on_message = lambda topic, now: report(watcher.hear(topic, now))
        steady = Clock(clock_type=ClockType.STEADY_TIME)
        node.create_timer(DISCOVERY_SECONDS, look_around, clock=steady)
        node.get_logger().info(f"Watching with {policy.name}. No command is published.")
        try:
            _spin_until(stopping, node)
        finally:
            diagnostics.report(Status(ERROR, "The node has stopped."))
            watcher.end_episode()


def _spin_until(stopping: threading.Event, node: Any) -> None:
    executor = TimestampExecutor()
    executor.add_node(node)
    while not stopping.is_set():
        executor.spin_once(timeout_sec=DISCOVERY_SECONDS)


def _stop_on_signals() -> threading.Event:
    stopping = threading.Event()
    numbers = [signal.SIGINT, signal.SIGTERM]
    for name in OTHER_STOP_SIGNALS:
        number = getattr(signal, name, None)
        # One that is ignored, as SIGHUP is under nohup, stays so.
        if number and signal.getsignal(number) == signal.SIG_DFL:
            numbers.append(number)
    for number in numbers:
        signal.signal(number, lambda *_: stopping.set())
    return stopping


def _spin(
    node: Any,
    controller: Controller,
    topics: Topics,
    diagnostics: Diagnostics,
    seconds: float,
    stopping: threading.Event,
) -> None:
    def fall_back(why: str) -> Status:
        now = node.get_clock().now().nanoseconds
        return controller.fall_back(
            None if watchdog.is_stalled else now,
            partial(topics.send, now=now),
            Status(ERROR, why),
            topics.undelivered,
        )

    def step() -> None:
        now = node.get_clock().now().nanoseconds
        if unheard := topics.unsubscribed:
            status = fall_back(f"Nobody subscribes to {listed(unheard)}.")
        else:
            status = controller.step(now, partial(topics.send, now=now))
        diagnostics.report(status.with_warnings(topics.warnings))

    def watch() -> None:
        topics.discover()
        if problem := watchdog.check():
            diagnostics.report(fall_back(problem))

    watchdog = ClockWatchdog(node.get_clock())
    node.create_timer(DISCOVERY_SECONDS, watch, clock=Clock(clock_type=ClockType.STEADY_TIME))
    node.create_timer(seconds, step)
    try:
        _spin_until(stopping, node)
    finally:
        diagnostics.report(fall_back("The node has stopped."))
        topics.flush()
        controller.end_episode()


def _await_policy(
    address: str, options: Mapping[str, Any], diagnostics: Diagnostics, stopping: threading.Event
) -> Policy | None:
    """Wait for the server's policy, since a launch file may start both together."""
    while not stopping.is_set():
        try:
            return _policy(address, options)
        except CallError as error:
            if not error.transient:
                raise
            diagnostics.report(Status(ERROR, f"Waiting for the server. {error}"))
            stopping.wait(1)
    return None


def _policy(address: str, options: Mapping[str, Any]) -> Policy:
    """Fetch the named policy, or else the default: an experiment's arms all share its names."""
    with Client(address, **{**options, "fall_back_on": ()}) as client:
        policies = sorted(client.policies(), key=lambda each: not each.is_default)
    for each in policies:
        if options["policy"] in ("", each.name):
            return each
    known = listed(each.name for each in policies)
    raise NotFoundError(f"Unknown policy {options['policy']!r}. The policies are: {known}.")


def _step_seconds(policy: Policy, rate: float | None) -> float:
    if not (rate or policy.step_seconds):
        raise ConfigError(f"{policy.name} does not know how often its log acted. Give --rate.")
    return 1 / rate if rate else policy.step_seconds


def _example_action(policy: Policy, plan: FallbackPlan) -> dict[str, float]:
    """Return a whole action, for the client and for checks. It is never published itself."""
    nearest_zero = np.clip(0, policy.action_low, policy.action_high).tolist()
    example = dict(zip(policy.action_names, nearest_zero, strict=True))
    return example | {name: x for name, x in plan.numbers.items() if name in example}


def _checked_builder(
    node: Any,
    plan: FallbackPlan,
    example: Mapping[str, float],
    constants: Mapping[str, str],
    seconds: float,
    topic: str,
    kind: str,
) -> MessageBuilder:
    plan.check_type(topic, kind)
    builder = MessageBuilder(kind, on_topic(topic, example), constants, seconds)
    builder.check(on_topic(topic, plan.numbers))

    has_positions = any(".positions." in name for name in [*builder.example, *constants])
    if builder.kind == JOINT_TRAJECTORY and not has_positions:
        node.get_logger().warning(
            f"{topic!r} has no positions. joint_trajectory_controller takes velocities alone only "
            "with allow_integration_in_goal_trajectories, and efforts alone never."
        )
    return builder
