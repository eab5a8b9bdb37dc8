"""A scripted fleet, and all that a server shows of it. To record the released server:

python -m tests.released.trace ITS_PACKAGE_FOLDERS
"""

import json
import os
import random
import sys
import tempfile
from pathlib import Path

import grpc
from google.protobuf.json_format import MessageToDict
from prometheus_client.parser import text_string_to_metric_families

from fawac.bundle.manifest import AlertCalibration, MonitorRecord
from fawac_client.admin import AdminClient
from tests.support import Server, fetch, mirror_bundle

FILE = Path(__file__).parent / "stored" / "trace.jsonl"
MOODS = ((0, 0, 0), (0, 0, 0), (3, 0.5, 1), (6.5, 0.9, 0), (9, 0, 2), (12, 0, 0), (1, 3, 0))
TIMED = ("fawac_process", "fawac_action_latency_seconds_bucket", "fawac_action_latency_seconds_sum")
MISTAKES = (
    {"observation": [0]},
    {"observation": [0, float("nan"), 0]},
    {"observation": [-1, 0, 0]},
    {"last_cost": -1},
    {"policy": "c"},
)


def _episode(rng, robot, number):
    """One robot's calls. Each robot has a habit of its own."""
    ids = {"robot_id": robot, "episode_id": "" if robot == "no episode" else f"e{number}"}
    own = {"own limit": {"cost_limit": 6}, "unshielded": {"shield": False}}.get(robot, {})
    spent, step = 0, 0
    while step < 30:
        value, novelty, cost = rng.choice(MOODS)
        for _ in range(rng.choice((1, 4, 6, 12))):
            spent += cost * bool(step)
            fields = ids | own | {"observation": [step % 3, value, novelty], "last_reward": 1}
            if robot != "no cost":
                fields["last_cost"] = cost
            if robot == "lossy":
                fields |= {"step": step, "cost_so_far": spent}
            if robot == "switches" and step > 15:
                fields["policy"] = "ab"[number]
            if robot == "clumsy" and rng.random() < 0.2:
                fields |= rng.choice(MISTAKES)
            step += 1
            if robot != "lossy" or rng.random() < 0.7:
                yield "act", fields
    if robot != "abandons":
        for _ in range(1 + (robot == "lossy")):
            yield "end", ids | {"last_reward": 1, "last_cost": 2 * number}


def calls():
    rng = random.Random(0)
    robots = ("", "no episode", "own limit", "unshielded", "no cost", "lossy", "switches")
    queues = [
        [call for number in range(2) for call in _episode(rng, robot, number)]
        for robot in (*robots, "clumsy", "abandons")
    ]
    queues.append([("act", {"observation": [0, value, 0]}) for value in (0, 9, 0)])
    while queues := [queue for queue in queues if queue]:
        yield rng.choice(queues).pop(0)


def _alerts(admin, seen):
    """What was raised and resolved since the last look."""
    now = {(a.kind, a.policy, a.robot_id, a.episode_id, a.message) for a in admin(only_open=True)}
    changes = [["raised", *a] for a in sorted(now - seen)]
    changes += [["resolved", *a[:4]] for a in sorted(seen - now)]
    seen.clear()
    seen.update(now)
    return changes


def play(folder, env=None):
    """Yields [call, request, response, changes of alerts]; then the outcomes and the metrics."""
    alerts = AlertCalibration(
        source="simulator", scores={"infeasible": [10], "budget_at_risk": [17]}
    )
    monitor = MonitorRecord(source="simulator", method="", episodes=1, risk_steps=10, alerts=alerts)
    length = {"episode_steps": 90}  # None outlasts it: the release cut no run into windows.
    arms = (
        mirror_bundle(folder / "a", **length),
        mirror_bundle(folder / "b", gain=2, monitor=monitor, **length),
    )
    flags, seen = ("--shield", "--split=a=1", "--split=b=1", "--record=tape"), set()
    patient = "silent_seconds = 500\nabandon_seconds = 900\nrecord_seconds = 900"
    with (
        Server(folder, *arms, *flags, config=patient, env=env) as server,
        AdminClient(server.address) as admin,
    ):
        for call, fields in calls():
            try:
                answer = MessageToDict(
                    getattr(server, call)(**fields), preserving_proto_field_name=True
                )
            except grpc.RpcError as error:
                answer = {"code": error.code().name, "details": error.details()}
            yield [call, repr(fields), answer, _alerts(admin.watch_alerts, seen)]
        kept = ("policy", "episodes", "abandoned", "reward")
        for arm in json.loads(admin.report_json())["arms"]:
            yield ["arm", "", {key: arm[key] for key in kept} | {"cost": arm["cost"]["mean"]}, []]
        samples = {
            f"{sample.name} {' '.join(sample.labels.values())}": sample.value
            for family in text_string_to_metric_families(fetch(f"{server.url}/metrics"))
            for sample in family.samples
            if not (sample.name.startswith(TIMED) or sample.name.endswith("_created"))
        }
        yield ["metrics", "", samples, []]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        lines = play(Path(scratch), os.environ | {"PYTHONPATH": os.pathsep.join(sys.argv[1:])})
        FILE.write_text("".join(json.dumps(line) + "\n" for line in lines))
