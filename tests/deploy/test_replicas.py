import contextlib
import json

from fawac_client import Client, FixedAction
from fawac_client.admin import AdminClient
from tests.support import ROOT, background, eventually, free_port, program


@contextlib.contextmanager
def balanced(replicas, folder):
    front = f"127.0.0.1:{free_port()}"
    config = (ROOT / "deploy/haproxy.cfg").read_text().replace("127.0.0.1:50051", front)
    for number, replica in enumerate(replicas, start=1):
        here = f"{replica.address} port {replica.url.rsplit(':', 1)[1]}"
        config = config.replace(f"127.0.0.1:5006{number} port 947{number}", here)
    (folder / "haproxy.cfg").write_text(config)
    with background([program("haproxy"), "-db", "-f", folder / "haproxy.cfg"]):
        yield front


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
