"""The C++ clients, installed with CMake and found with `find_package`, against real servers."""

import contextlib
import json
import os
import signal
import subprocess

import pytest
import trustme

from fawac.bundle import read_bundle
from fawac.c_export.check import alert_bits
from fawac.c_export.export import c_sources, write_sources
from fawac_client.admin import AdminClient
from tests.serving.operating import kept, robots, states, webhook
from tests.support import (
    ROOT,
    background,
    eventually,
    free_port,
    mirror_bundle,
    program,
    two_costs_bundle,
)

TOKEN = "robot-" + "r" * 16


def cmake(*arguments):
    subprocess.run([program("cmake"), *map(str, arguments)], check=True)


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """The folder with the library's build, the bundles `a` and `named`, and the drivers."""
    for name in ("g++", "protoc", "grpc_cpp_plugin", "cmake"):
        program(name)
    folder = tmp_path_factory.mktemp("cpp")
    subprocess.run(
        [program("make"), "-sC", ROOT / "clients/cpp", f"BUILD={folder}/library"], check=True
    )
    cmake("--install", folder / "library", "--prefix", folder / "installed")
    for bundle in (mirror_bundle(folder / "a"), two_costs_bundle(folder / "named")):
        write_sources(c_sources(read_bundle(bundle)), folder / "exports" / bundle.name)
    found = f"-DCMAKE_PREFIX_PATH={folder}/installed"
    cmake("-S", ROOT / "tests/clients/cpp", "-B", folder, found, f"-DEXPORTS={folder}/exports")
    cmake("--build", folder)
    return folder


@contextlib.contextmanager
def driving(command, address, **variables):
    """Yields a function that sends a line to a driver, and returns the words of its answer."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with background(
        command, env=os.environ | {"FAWAC_SERVER": address} | variables, **pipes
    ) as process:

        def say(line):
            print(line, file=process.stdin, flush=True)
            return process.stdout.readline().split()

        say.process = process
        yield say
        if process.poll() is None:
            process.stdin.close()
            assert process.wait(30) == 0


def arm_of(server, name="a"):
    with AdminClient(server.address) as admin:
        return next(x for x in json.loads(admin.report_json())["arms"] if x["policy"] == name)


def test_the_cpp_controller_gets_the_same_answers(mirror, built):
    command = [built / "library/controller", mirror.address, "b"]
    done = subprocess.run(command, input="0 1 0\n1 9 0\n5\n", capture_output=True, text=True)
    assert list(map(float, done.stdout.split())) == pytest.approx([1, 1, 2, 0, 9, 1])
    assert done.returncode == 2 and "shape [3]" in done.stderr


@pytest.mark.parametrize(("fallback", "action"), [("fixed", "-0.5"), ("own", "0.25")])
def test_an_episode_goes_on_through_a_bad_value_and_a_hung_server(serve, built, fallback, action):
    server = serve(built / "a", "--split=a=1")
    with driving([built / "remote", fallback], server.address) as say:
        assert say("act 0 0  0 0 0  0.25") == ["1", "1", "0"]
        assert say("act 1 2  0 nan 0  0.25") == [action, "0", "1", "bad_signal"]
        server.process.send_signal(signal.SIGSTOP)
        assert say("act 1 2  0 0 0  0.25") == [action, "0", "1"]
        server.process.send_signal(signal.SIGCONT)
        assert "budget_spent" in say("act 1 17  0 0 0  0.25")
        assert say("end 1 2") == ["1"]
    arm = arm_of(server)
    assert (arm["episodes"], arm["reward"], arm["cost"]["mean"]) == (1, 4, 23)
    assert states(server) == {"r": "closed"}


def test_an_outcome_waits_for_the_server_and_with_no_fallback_a_step_throws(serve, built):
    arguments = (built / "a", "--split=a=1", f"--port={free_port()}")
    first = serve(*arguments)
    with driving([built / "remote", "none"], first.address) as say:
        assert say("act 0 0  0 inf 0  0") == ["error", "3"]
        say("act 0 0  0 0 0  0")
        first.kill()
        assert say("end 7 0") == ["0"]
        second = serve(*arguments)
        eventually(lambda: say("end 0 0") == ["1"])
    assert arm_of(second)["reward"] == 7


def test_a_fallback_of_the_wrong_length_throws_at_the_first_answer(serve, built):
    with driving([built / "remote", "long"], serve(built / "a").address) as say:
        assert say("act 0 0  0 0 0  0") == ["error", "3"]


def test_tokens_and_mutual_tls(serve, built, tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    for name in ("server", "client"):
        issued = authority.issue_cert("127.0.0.1")
        issued.cert_chain_pems[0].write_to_path(tmp_path / f"{name}.pem")
        issued.private_key_pem.write_to_path(tmp_path / f"{name}.key")
    flags = ("--tls-cert=server.pem", "--tls-key=server.key", "--tls-client-ca=ca.pem")
    server = serve(built / "a", *flags, env=os.environ | {"FAWAC_ROBOT_TOKEN": TOKEN})
    files = {"CA": "ca.pem", "CLIENT_CERT": "client.pem", "CLIENT_KEY": "client.key"}
    tls = {f"FAWAC_TLS_{name}": str(tmp_path / file) for name, file in files.items()}

    for token, answer in ((TOKEN, ["1", "1", "0"]), (TOKEN + "x", ["error", "16"])):
        with driving([built / "remote", "fixed"], server.address, FAWAC_TOKEN=token, **tls) as say:
            assert say("act 0 0  0 0 0  0") == answer
        with driving([built / "on_robot_a", 64], server.address, FAWAC_TOKEN=token, **tls) as say:
            say("act 1 0 0  0 0 0")
            assert say(f"flush {20_000 if token == TOKEN else 300}")[0] == str(int(token == TOKEN))


def test_a_robot_with_an_export_pages_is_listed_and_counts_in_an_experiment(serve, built, tmp_path):
    with webhook() as (flag, pages):
        server = serve(
            built / "a", mirror_bundle(tmp_path / "b"), "--split=a=1", "--split=b=1", flag
        )
        with driving([built / "on_robot_a", 1024], server.address) as say:
            assert say("act 4 1 0  1 0 0") == ["0.5", "0"]
            assert say("act 6 1 0  1 0 3") == ["0.5", str(alert_bits(["out_of_distribution"]))]
            eventually(lambda: pages == [("r", True)])
            assert say("act 1 1 0  1 nan 0")[0] == "0"
            say("end 1 2")
            assert say("flush 20000") == ["1", "0", "0", "0"]
            assert states(server) == {"r": "idle"}

    bad, novel = kept(server)
    assert novel.message == "Novelty has stayed at 3 or more; the threshold is 1."
    assert dict(novel.columns())["novelty"][:10].tolist() == [0] * 4 + [3] * 6
    assert bad.signals == ["observation[1]"] and server.metric("fawac_actions_total") == 10
    arm, robot = arm_of(server), robots(server)["r"]
    assert (arm["episodes"], arm["reward"], arm["cost"]["mean"]) == (1, 11, 2)
    assert (robot["state"], robot["version"]) == ("closed", read_bundle(built / "a").version)
    assert not server.metric("fawac_errors_total")


def test_a_run_that_never_ends_counts_by_its_windows_with_named_costs(serve, built):
    server = serve(built / "named", "--split=named=1")
    with driving([built / "on_robot_named", 1024], server.address) as say:
        say("act 65 2 0.5 0  0 0 0")
        assert say("flush 20000")[0] == "1"
    arm = arm_of(server, "named")
    assert (arm["episodes"], arm["reward"], arm["cost"]["mean"]) == (3, 40, 10)
    (spent,) = kept(server, kind="budget_spent")
    assert spent.costs == ["tip"] and not server.metric("fawac_errors_total")


def test_a_second_cost_that_passes_its_limit_pages_too(serve, built):
    server = serve(built / "named")
    with driving([built / "on_robot_named", 1024], server.address) as say:
        for line in ("act 3 0 2 0  0 0 0", "act 1 0 0 11  0 0 0", "flush 20000"):
            say(line)
        both, first = kept(server, kind="budget_spent")
    assert (first.costs, both.costs) == (["tip"], ["tip", "current"])
    assert "current: The episode has cost 11" in both.message


@pytest.mark.parametrize("queue", [8, 4096])
def test_each_window_of_a_very_long_run_counts_whole_or_not_at_all(serve, built, queue):
    server = serve(built / "a", "--split=a=1")
    with driving([built / "on_robot_a", queue], server.address) as say:
        say("flush 20000")
        for count in (510, 510, 20, 21):  # Past the driver's FAWAC_LONGEST_RUN.
            say(f"act {count} 1 0.5  0 0 0")
            sent, _, _, lost = say("flush 20000")
    arm = arm_of(server)
    assert (sent, arm["reward"], arm["cost"]["mean"]) == ("1", 20, 10)
    assert arm["episodes"] == 53 if queue > 8 else arm["episodes"] <= 53 - int(lost) < 53
    assert not server.metric("fawac_errors_total")


def test_a_full_queue_drops_counts_but_no_alert_and_no_total(serve, built):
    server = serve(built / "a", "--split=a=1")
    with driving([built / "on_robot_a", 8], server.address) as say:
        for line in ("act 10 1 0.5  0 0 0", "act 9 1 0.5  0 9 0", "end 1 0.5"):
            say(line)
        sent, dropped, *_ = say("flush 20000")
    assert sent == "1" and int(dropped) == 19 - server.metric("fawac_actions_total") > 0
    assert kept(server, kind="infeasible") and arm_of(server)["cost"]["mean"] == 9.5


@pytest.mark.parametrize("name", ["a", "other"])
def test_reports_wait_for_a_server_and_another_bundle_is_called_outdated(
    serve, built, tmp_path, name
):
    port = free_port()
    with driving([built / "on_robot_a", 1024], f"127.0.0.1:{port}") as say:
        say("act 6 1 0  0 9 0")
        say("end 1 0")
        assert say("flush 100")[0] == "0"
        server = serve(
            mirror_bundle(tmp_path / name, gain=5),
            f"--port={port}",
            config="outdated_seconds = 0.1",
        )
        assert say("flush 20000")[0] == "1"
        (outdated,) = eventually(lambda: kept(server, kind="outdated_policy"))
    assert "compiled in" in outdated.message and kept(server, kind="infeasible")


def test_an_episode_is_counted_whole_across_a_restart_of_the_server(serve, built):
    arguments = (built / "a", "--split=a=1", "--database=outcomes.db", f"--port={free_port()}")
    first = serve(*arguments)
    with driving([built / "on_robot_a", 1024], first.address) as say:
        say("act 5 1 0.5  0 0 0")
        assert say("flush 20000")[0] == "1"
        first.kill()
        say("act 6 1 0.5  0 9 0")
        say("end 1 0.5")
        assert say("flush 100")[0] == "0"
        second = serve(*arguments)
        assert say("flush 20000")[0] == "1"
    arm = arm_of(second)
    assert (arm["episodes"], arm["reward"], arm["cost"]["mean"]) == (1, 11, 5.5)
    assert kept(second, kind="infeasible")


def test_the_guardrails_stop_reaches_the_robot_and_its_death_pages(serve, built, tmp_path):
    arms = (built / "a", mirror_bundle(tmp_path / "b"), "--split=b=1", "--split=a=1")
    server = serve(*arms, config='silent_seconds = 0.5\n[experiment]\nunit = "episode"')
    with driving([built / "on_robot_a", 1024], server.address) as say:
        for _ in range(12):
            say("act 1 0 0  0 0 0")
            say("end 0 200")
        eventually(lambda: say("flush 20000")[2] == "1")
        say("act 1 0 0  0 0 0")
        say("flush 20000")
        say.process.kill()
        say.process.wait()
    eventually(lambda: kept(server, kind="silent") and states(server) == {"r": "missing"})
