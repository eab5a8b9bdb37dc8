"""The demo's third stage: freeze a sensor, and show the alert that the server raises."""

import contextlib
import time
from pathlib import Path

import numpy as np

from fawac.bundle import Bundle
from fawac.errors import FawacError
from fawac.files import write_atomically
from fawac.monitor.scores import UNEXPECTED
from fawac.sim.disturbances import Disturbance, Kind
from fawac.sim.environment import Simulator, environment_id
from fawac_cli.demo.output import say
from fawac_client import Client
from fawac_client.admin import AdminClient
from fawac_client.check.episodes import EpisodeTrace, run_episodes
from fawac_client.check.run import SEEDS_PER_RUN, STEP_DEADLINE_SECONDS
from fawac_serving.store.incident import Incident
from fawac_serving.watch import timeline

MAX_EPISODES = 5
FIRST_SEED = 1_000  # Past those of the closed-loop check.
STORE_TIMEOUT_SECONDS = 20.0


def show_fault(address: str, bundle: Bundle, page: Path, seed: int) -> None:
    """Run episodes with a frozen sensor until one raises an alert, and write its incident page.

    Each episode in which the fault was missed is reported too.

    Args:
        address: The server, as HOST:PORT.
        bundle: The policy to run, which that server has loaded.
        page: The HTML file to write.
        seed: Seeds the episodes, and with them which sensor freezes and when.

    Raises:
        FawacError: The server raised an alert, but did not store it.
    """
    page.unlink(missing_ok=True)  # An earlier run's page must not pass for this one's.
    for attempt in range(MAX_EPISODES):
        robot_id = f"ball-{attempt + 1}"
        episode_seed = seed * SEEDS_PER_RUN + FIRST_SEED + attempt
        trace = _run_with_frozen_sensor(address, bundle, robot_id, episode_seed)

        start = trace.rollout.disturbed.start
        fault = (
            f"At step {start}, sensor {trace.rollout.faulty_signals[0]} of the robot {robot_id} "
            "freezes at its last value, and nobody tells the server."
        )
        alert_step = _first_alert_step(trace)
        if alert_step is None or alert_step not in trace.rollout.disturbed:
            say(f"{fault} No alert begins while it is frozen.")
            continue

        incident = _first_incident(address, robot_id)
        write_atomically(page, timeline.html_of(incident))
        say(
            f"{fault} At step {alert_step} the server sees that the ball does not respond to its "
            "actions as it did in the log, and raises an alert:"
        )
        print()
        say(f"{incident.kind}: {incident.message}", indent="  ")
        print()
        say(
            "Surprise is the size of that mismatch. An alert can page a person, and its page "
            "shows every signal before and after it."
        )
        print(f"Page: {page}")
        return

    say(f"The server missed the fault in all {MAX_EPISODES} episodes, so there is no page.")


def _run_with_frozen_sensor(address: str, bundle: Bundle, robot_id: str, seed: int) -> EpisodeTrace:
    def connect(_: int) -> Client:
        return Client(
            address, robot_id=robot_id, policy=bundle.name, deadline=STEP_DEADLINE_SECONDS
        )

    manifest = bundle.manifest
    disturbance = Disturbance(Kind.FROZEN, np.array(manifest.observation_spread))
    with contextlib.closing(Simulator(environment_id(manifest.env, manifest.task))) as simulator:
        [trace] = run_episodes(connect, [simulator], [seed], disturbance=disturbance)
    return trace


def _first_alert_step(trace: EpisodeTrace) -> int | None:
    steps = (step for step, decision in enumerate(trace.decisions) if UNEXPECTED in decision.alerts)
    return next(steps, None)


def _first_incident(address: str, robot_id: str) -> Incident:
    """Wait for the robot's first `unexpected_response`, which is stored in the background."""
    deadline = time.monotonic() + STORE_TIMEOUT_SECONDS
    with AdminClient(address) as admin:
        while time.monotonic() < deadline:
            listed = map(Incident.model_validate_json, admin.incidents(robot_id))
            newest_first = [each for each in listed if each.kind == UNEXPECTED]
            if newest_first:
                incident = Incident.model_validate_json(admin.incident(newest_first[-1].id))
                if incident.box and incident.resolved_at is not None:
                    return incident
            time.sleep(0.1)
    raise FawacError(f"The server did not store the alert of {robot_id}. See server.log.")
