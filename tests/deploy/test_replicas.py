import contextlib
import json

from fawac_client import Client, FixedAction
from fawac_client.admin import AdminClient
from tests.stack import balanced
from tests.support import eventually


def test_robots_that_a_full_replica_refuses_are_balanced_to_another(serve, arms, tmp_path):
    replicas = [serve(*arms, config="max_streams = 1"), serve(*arms)]
    with balanced(replicas, tmp_path) as front, contextlib.ExitStack() as stack:
        for number in range(12):
            robot = stack.enter_context(Client(front, robot_id=f"r{number}", deadline=20))
            assert robot.act([0, 0, 0]).source == "server"
        assert [replica.metric("fawac_streams") for replica in replicas] == [1, 11]
    assert replicas[0].metric("fawac_errors_total", code="RESOURCE_EXHAUSTED")


def test_robots_stick_to_a_replica_and_outlive_its_death(serve, arms, postgres, tmp_path):
    arguments = (*arms, "--split=a=1", "--split=b=1", f"--database={postgres.url}")
    replicas = [serve(*arguments) for _ in range(2)]
    with contextlib.ExitStack() as stack:
        front = stack.enter_context(balanced(replicas, tmp_path))
        options = {"deadline": 10, "fallback": FixedAction([0])}
        robots = [
            stack.enter_context(Client(front, robot_id=f"r{n}", stream=n % 2 == 0, **options))
            for n in range(16)
        ]

        def step():
            return [robot.act([0, 0, 0], 1, 0).policy for robot in robots]

        assigned = eventually(lambda: all(policies := step()) and policies)
        assert all(step() == assigned for _ in range(5))
        followed = [replica.metric("fawac_robots") for replica in replicas]
        assert sum(followed) == 16 and min(followed) > 0

        replicas[0].kill()
        eventually(lambda: step() == assigned)
        assert all(robot.end_episode(1, 0) for robot in robots)
    with AdminClient(replicas[1].address) as admin:
        arms = json.loads(admin.report_json())["arms"]
    assert [arm["episodes"] for arm in arms] == [assigned.count("a"), assigned.count("b")]
    assert [arm["abandoned"] + arm["running"] for arm in arms] == [0, 0]


def test_a_robot_that_went_on_elsewhere_is_not_silent_but_one_that_stopped_is(serve, arms):
    first, second = (serve(*arms, "--database=x.db", config="silent_seconds = 4") for _ in "12")
    token = first.act(robot_id="ends there", episode_id="e").assignment
    second.end(robot_id="ends there", episode_id="e", assignment=token)
    first.act(robot_id="moves", episode_id="e", step=0)
    second.act(robot_id="moves", episode_id="e", step=1)
    for step, replica in enumerate((first, second, first)):
        replica.act(robot_id="comes back and stops", episode_id="e", step=step)

    def silent(replica):
        with AdminClient(replica.address) as admin:
            return [alert.robot_id for alert in admin.watch_alerts(only_open=True)]

    assert eventually(lambda: silent(first)) == ["comes back and stops"]
    assert eventually(lambda: silent(second)) == ["moves"]
    assert [
        each.metric("fawac_episodes_total", ending="abandoned") for each in (first, second)
    ] == [0, 0]


def test_behind_a_balancer_that_only_hashes_streams_follow_their_outcomes(serve, arms, tmp_path):
    arguments = (*arms, "--database=x.db")
    stays, leaves = serve(*arguments), serve(*arguments)
    with (
        balanced([stays, leaves], tmp_path, sticky=False) as front,
        contextlib.ExitStack() as stack,
    ):
        leaves.kill()
        robots = [
            stack.enter_context(Client(front, robot_id=f"r{n}", deadline=20)) for n in range(12)
        ]

        def episode():
            for robot in robots:
                robot.act([0, 0, 0])
            assert all(robot.end_episode(1, 0) for robot in robots)

        episode()
        port, web = (each.rsplit(":", 1)[1] for each in (leaves.address, leaves.url))
        back = serve(*arguments, f"--port={port}", f"--metrics-port={web}")
        eventually(lambda: episode() or back.metric("fawac_episodes_total"))
        episode()
        eventually(lambda: stays.metric("fawac_robots") == 0)
        assert stays.metric("fawac_episodes_total", ending="abandoned") == 0
        assert stays.metric("fawac_alerts_total") == 0
