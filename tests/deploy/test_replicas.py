import contextlib
import json

from fawac_client import Client, FixedAction
from fawac_client.admin import AdminClient
from tests.support import ROOT, background, eventually, free_port, program


def test_robots_stick_to_a_replica_and_outlive_its_death(serve, arms, postgres, tmp_path):
    haproxy = program("haproxy")
    arguments = (*arms, "--split=a=1", "--split=b=1", f"--database={postgres.url}")
    replicas, front = [serve(*arguments) for _ in range(2)], f"127.0.0.1:{free_port()}"
    config = (ROOT / "deploy/haproxy.cfg").read_text().replace("127.0.0.1:50051", front)
    for number, replica in enumerate(replicas, start=1):
        here = f"{replica.address} port {replica.url.rsplit(':', 1)[1]}"
        config = config.replace(f"127.0.0.1:5006{number} port 947{number}", here)
    (tmp_path / "haproxy.cfg").write_text(config)

    with contextlib.ExitStack() as stack:
        stack.enter_context(background([haproxy, "-db", "-f", tmp_path / "haproxy.cfg"]))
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
