import signal
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest

from fawac_client import CallError
from fawac_client.admin import AdminClient
from fawac_serving.acting.catalog import LoadedPolicy
from tests.support import eventually, mirror_bundle


def test_a_running_episode_finishes_on_its_version(serve, arms):
    server = serve(*arms)
    old = server.act(robot_id="r", episode_id="1").policy_version
    mirror_bundle(arms[0], gain=3)
    server.process.send_signal(signal.SIGHUP)
    eventually(lambda: server.act().action == [3])
    assert server.act(robot_id="r", episode_id="1").policy_version == old
    assert server.act(robot_id="r", episode_id="2").action == [3]
    assert server.metric("fawac_policy_info", policy="a") == 1


def test_a_bad_bundle_leaves_every_old_version_in_place(serve, arms):
    server = serve(*arms)
    mirror_bundle(arms[0], gain=3)
    with AdminClient(server.address) as admin:
        mirror_bundle(arms[1], size=4)
        with pytest.raises(CallError, match=r"FAILED_PRECONDITION.*another name"):
            admin.reload()
        (arms[1] / "policy.onnx").write_text("x")
        with pytest.raises(CallError, match="corrupt"):
            admin.reload()
    assert [server.act(policy=name).action for name in "ab"] == [[1], [2]]
    assert server.metric("fawac_reloads_total", result="failed") == 2


def test_no_call_fails_while_reloading_under_load(serve, arms):
    server, done = serve(*arms), threading.Event()

    def call():
        seen = set()
        while not done.is_set():
            response = server.act()
            seen.add((response.policy_version, response.action[0]))
        return seen

    with ThreadPoolExecutor(3) as pool, AdminClient(server.address) as admin:
        callers = [pool.submit(call) for _ in range(3)]
        gains = {server.act().policy_version: 1}
        try:
            for gain in range(2, 22):
                mirror_bundle(arms[0], gain=gain)
                gains[admin.reload(["a"])["a"]] = gain
        finally:
            done.set()
    seen = set().union(*(caller.result() for caller in callers))
    assert len(seen) > 1 and seen <= set(gains.items())


def test_new_policies_come_only_from_configured_folders(serve, arms, tmp_path):
    server = serve(arms[0], config='bundle_folders = ["models"]')
    mirror_bundle(tmp_path / "models" / "new", gain=3)
    (tmp_path / "models" / "link").symlink_to(arms[1])
    with AdminClient(server.address) as admin:
        for name in ("b", "../b", str(arms[1]), "link"):
            with pytest.raises(CallError, match="NOT_FOUND"):
                admin.reload([name])
        admin.reload(["new"])
    assert server.act(policy="new").action == [3]


def test_a_version_is_freed_without_waiting_for_a_collection(arms):
    served = LoadedPolicy(arms[0], 0.05)
    session = weakref.ref(served._session)
    del served
    assert session() is None
