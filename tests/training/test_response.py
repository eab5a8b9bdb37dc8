"""A plant whose motion is known, through training, the graph, a server and both kinds of robot."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from fawac.bundle import read_bundle
from fawac.bundle.memory import parts
from fawac.bundle.runtime import Runtime, SingleRowRuntime
from fawac.data.episodes import join, one_episode
from fawac.data.reader import Dataset
from fawac.errors import ConfigError, DataError, InvalidRequestError
from fawac.names import Names
from fawac_client import Client, FixedAction, LocalPolicy
from fawac_training.calibrate import calibrate
from fawac_training.config import load_config
from fawac_training.config.monitor import ResponseConfig
from fawac_training.export import export_policy, import_policy
from fawac_training.monitor.calibration_data import from_dataset
from fawac_training.train import train
from tests.clients.drives import open_alerts
from tests.support import TINY, Server, eventually, fetch, random_episodes

STEPS, UNEXPECTED = 60, "unexpected_response"
NAMES = Names(("level", "flow", "weather"), ("valve",))


def move(state, valve, rng):
    level, flow, weather = state
    ahead = [0.9 * level + 0.2 * flow, 0.5 * flow + 0.5 * valve, 0.9 * weather]
    return ahead + rng.normal(0, [0.002, 0.002, 0.2])


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    rng, episodes = np.random.default_rng(0), []
    for _ in range(300):
        states, actions = [rng.normal(0, 0.4, 3)], []
        for _ in range(STEPS):
            actions.append([np.clip(states[-1][2] + rng.normal(0, 0.3), -1, 1)])
            states.append(move(states[-1], actions[-1][0], rng))
        episodes.append(one_episode(states, actions, np.ones(STEPS), np.zeros(STEPS), False))
    stages = TINY | {
        "actors": {"hidden": 16, "steps": 200},
        "dynamics": {"hidden": 8, "steps": 600},
    }
    config = load_config(variants=["p"], select="none", **stages)
    dataset = Dataset("tank", join(episodes), None, names=NAMES)
    return train(dataset, config, tmp_path_factory.mktemp("run"), show_progress=False)[0].folder


@pytest.fixture(scope="module")
def server(bundle, tmp_path_factory):
    with Server(tmp_path_factory.mktemp("server"), bundle) as server:
        yield server


@pytest.fixture(params=[False, True], ids=["served", "on the robot"])
def client(request, server):
    own = {"robot_id": request.node.name, "on_robot": request.param, "deadline": 20}
    with Client(server.address, **own) as client:
        yield client


def drive(client, seed, sense=None, actuate=None, reports=False, steps=STEPS, cost=0):
    """Each fault is a function of the value and of what that was at step 20, when it began."""
    rng, decisions, applied = np.random.default_rng(seed), [], None
    state = began = rng.normal(0, 0.4, 3)
    for step in range(steps):
        began = state if step <= 20 else began
        seen = sense(state, began) if sense and step > 20 else state
        decisions.append(client.act(seen, 1, cost, applied if reports else None))
        applied = decisions[-1].action
        applied = actuate(applied) if actuate and step >= 20 else applied
        state = move(state, applied[0], rng)
    return decisions


def first_alert(decisions):
    return next((step for step, each in enumerate(decisions) if UNEXPECTED in each.alerts), None)


def frozen_weather(state, began):
    return [*state[:2], began[2]]


def alerted_of_20(client, **fault):
    alerted = 0
    for seed in range(20):
        alerted += first_alert(drive(client, seed, **fault)) is not None
        client.end_episode(1, 0)
    return alerted


def test_a_sound_plant_seldom_alerts(client):
    assert alerted_of_20(client) <= 1


@pytest.mark.parametrize(
    ("fault", "named"),
    [
        ({"sense": frozen_weather}, "Look at 'weather'."),
        ({"sense": lambda state, _: state[[1, 0, 2]]}, "'flow'"),
        ({"actuate": lambda action: action / 2}, "'valve'"),
    ],
    ids=["frozen", "swapped", "weak"],
)
def test_a_fault_is_caught_soon_and_named(server, client, fault, named):
    assert 20 < first_alert(drive(client, 0, steps=32, **fault)) <= 30
    assert named in eventually(lambda: open_alerts(server, client.robot_id).get(UNEXPECTED))


@pytest.mark.parametrize(
    ("pace", "is_fault"), [(0.7, False), (0, True)], ids=["settles", "freezes"]
)
def test_a_repeated_value_counts_only_after_an_abrupt_stop(bundle, pace, is_fault):
    stored = read_bundle(bundle)
    weather = 0.5 + 0.1 * np.append(1, pace ** np.arange(1, 90))
    observations = np.column_stack([np.zeros((90, 2)), weather]).astype(np.float32)
    assert (np.diff(observations[-30:, 2]) == 0).all()

    run, memory = SingleRowRuntime(Runtime(stored)), None
    for row in observations.tolist():
        memory = run(row, memory).memory
    in_graph = memory[sum(parts(3, 1)[:7]) - 1]
    policy = import_policy(stored)
    states = torch.as_tensor(policy.scaling.states(observations))
    in_torch = policy.response.evidence(states, torch.zeros(90, 1))[-1, -1]
    assert in_graph == pytest.approx(in_torch, abs=1e-3)
    assert (in_graph > 1) == is_fault


def test_a_signal_that_never_changes_adds_nothing_to_the_networks_errors(bundle):
    policy = import_policy(read_bundle(bundle))
    states = torch.randn(20, 3, generator=torch.Generator().manual_seed(0))
    states[:, 2] = 0.5
    before = policy.response.evidence(states, torch.zeros(20, 1))
    policy.response.first[2 + 3 + 2] = 1e6  # As for the earlier change of a constant in the log.
    assert np.allclose(policy.response.evidence(states, torch.zeros(20, 1)), before)
    export_policy(policy, states.numpy() * policy.scaling.spread + policy.scaling.mean)


def test_the_actions_scale_is_widened_alone_and_can_be_forgotten(bundle):
    policy = import_policy(read_bundle(bundle))
    response, settings = policy.response, ResponseConfig()
    before = response.gain.clone()
    strange = random_episodes()
    strange = replace(strange, actions=strange.actions[:, :1])
    every = np.arange(strange.count)
    response.widen_to(strange, policy.scaling, every, settings, response.action_sums)
    assert (response.gain < before).nonzero().flatten().tolist() == [3]
    response.forget_action_scale(settings)
    assert response.gain[3] >= before[3]


def recording_of(bundle, episodes):
    rng, runs = np.random.default_rng(1), []
    for _ in range(episodes):
        act, states, actions = Runtime(bundle).controller(), [rng.normal(0, 0.4, 3)], []
        for _ in range(STEPS):
            actions.append(act(np.float32(states[-1])))
            states.append(move(states[-1], actions[-1][0], rng))
        runs.append(one_episode(states, actions, np.ones(STEPS), np.zeros(STEPS), False))
    return from_dataset(bundle, Dataset("recording", join(runs), None, names=NAMES), seed=0)


def test_calibration_can_give_a_policy_the_linear_response_model(bundle, serve, tmp_path):
    old, out = read_bundle(bundle), tmp_path / "linear"
    with pytest.raises(DataError, match="needs 500 undisturbed steps"):
        calibrate(old, recording_of(old, 6), out, 0, False, linear_response=True)
    recording = recording_of(old, 160)
    assert calibrate(old, recording, out, 0, False).manifest.format_version == 1

    new = calibrate(old, recording, out, 0, False, linear_response=True)
    again = calibrate(new, recording, tmp_path / "again", 0, False)
    assert new.manifest.has_linear_response and again.manifest.has_linear_response
    server = serve(out)
    with Client(server.address, robot_id="r", deadline=20) as client:
        assert alerted_of_20(client) <= 1
        assert 20 < first_alert(drive(client, 0, steps=32, sense=frozen_weather)) <= 30
        assert "Look at 'weather'." in eventually(lambda: open_alerts(server, "r").get(UNEXPECTED))


def test_a_changed_action_seldom_alerts_once_it_is_reported(client):
    halved = {"actuate": lambda action: action / 2}
    assert alerted_of_20(client, **halved) == 20
    # In a storm, half the action is one that the log never shows.
    assert alerted_of_20(client, **halved, reports=True) <= 3
    client.act([0, 0, 0])
    with pytest.raises(InvalidRequestError, match="needs 1 numbers"):
        client.act([0, 0, 0], applied_action=[1, 2])


def test_the_shields_own_action_is_no_surprise(server):
    with Client(server.address, robot_id="shielded", shield=True) as shielded:
        decisions = drive(shielded, 0, cost=1)
    assert any(each.shielded for each in decisions) and first_alert(decisions) is None


def test_a_strange_observation_is_named(server, client):
    for _ in range(5):
        client.act([0, 0, 30])
    strange = eventually(lambda: open_alerts(server, client.robot_id).get("out_of_distribution"))
    assert strange.endswith("Look at 'weather'.")


def test_a_lost_step_is_no_surprise(server):
    ids = {"robot_id": "lossy", "episode_id": "e"}
    surprises = [
        server.act(observation=[0.3 * (-1) ** at, 0.2, at / 10], step=step, **ids).surprise
        for at, step in enumerate((0, 1, 9, 10, 11))
    ]
    assert surprises[:4] == [0] * 4 and surprises[4] > 1


def test_a_batch_follows_each_episode_as_one_row_does(bundle):
    runtime, steps = Runtime(read_bundle(bundle)), torch.randn(5, 3, 3).numpy()
    one, together, alone = SingleRowRuntime(runtime), [None] * 3, [None] * 3
    for rows in steps:
        together = [each.memory for each in runtime.run_with_memory(rows, together)[1]]
        alone = [one(row, memory).memory for row, memory in zip(rows, alone, strict=True)]
    np.testing.assert_allclose(together, alone, atol=0.01)


@pytest.mark.parametrize("on_robot", [False, True])
def test_the_robots_own_fallback_takes_over_and_holds_until_resumed(server, bundle, on_robot):
    own = {"robot_id": f"safe {on_robot}", "on_robot": on_robot, "fall_back_on": [UNEXPECTED]}
    with Client(server.address, fallback=FixedAction([0.25]), deadline=20, **own) as client:
        steps = iter(range(21, STEPS))

        def sense(state, began):
            if (step := next(steps)) == STEPS - 1:
                client.resume()
            return frozen_weather(state, began) if step < 24 else state

        *decisions, resumed = drive(client, 0, sense)
        at, sources = first_alert(decisions), [each.source for each in decisions]
        assert sources.index("fixed") == at and resumed.source != "fixed"
        assert {(each.action[0], each.feasible) for each in decisions[at:]} == {(0.25, False)}
        assert UNEXPECTED not in decisions[-1].alerts  # Its own actions are no surprise.
    with pytest.raises(ConfigError, match="the robot's own"):
        Client(server.address, fallback=LocalPolicy(bundle), **own)


def test_the_log_and_the_live_page_say_when_the_value_cannot_be_trusted(serve, tmp_path):
    few = Dataset("few", random_episodes([40] * 4, [False] * 4), None)
    config = load_config(variants=["p"], select="none", **TINY)
    server = serve(train(few, config, tmp_path / "run", show_progress=False)[0].folder)
    for said in (server.log.read_text(), fetch(server.url)):
        assert "V_c cannot be trusted: the log has too few episodes" in said
