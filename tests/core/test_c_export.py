"""The C export gives the answers of the server and of the Python robot, and builds anywhere."""

import subprocess

import numpy as np
import pytest

from fawac.bundle import SHIPPED_BUNDLES, read_bundle
from fawac.bundle.runtime import Runtime
from fawac.c_export import check
from fawac.c_export.compiler import build
from fawac.c_export.export import c_sources, fallback_action, write_sources
from fawac.errors import BundleError
from fawac.monitor.alert_rules import KINDS
from fawac.monitor.settings import DEFAULT_ALERT_RATE, MonitorSettings
from fawac.sim.disturbances import Disturbance, Kind
from fawac.sim.environment import Simulator, environment_id
from fawac.sim.rollout import roll_out
from fawac_client import Client, FixedAction
from tests.c_builds import CROSS_COMPILERS, STRICT, size_on
from tests.support import ROOT, fawac, mirror_bundle, program

STORED = ROOT / "tests/released/stored"
SHIPPED = read_bundle(SHIPPED_BUNDLES[0])
SANITIZED = "-O1 -fsanitize=address,undefined -fno-sanitize-recover=all"
FALLBACK = [0.25, -0.5]


def built(bundle, folder, compiler="gcc -O2", **options):
    write_sources(c_sources(bundle, **options), folder)
    name, *flags = compiler.split()
    return build(folder, [program(name), *flags, *STRICT.split()])


def agreeing_share(bundle, replayer, episodes):
    fallback = fallback_action(bundle.manifest)
    steps = check.check_export(bundle, replayer, fallback, DEFAULT_ALERT_RATE, episodes)
    return steps / sum(len(each.observations) for each in episodes)


@pytest.fixture(scope="module")
def disturbed():
    """Episodes of the ball with kicks, faults and bad values. The last runs on for two windows."""
    simulator = Simulator(environment_id(None, "BallCircle"))
    spread, act = np.array(SHIPPED.manifest.observation_spread), Runtime(SHIPPED).act
    kinds = [None, Kind.KICK, Kind.FROZEN, Kind.WEAK, Kind.KICK, Kind.SWAPPED, Kind.STUCK]
    runs = [
        roll_out(simulator, act, seed, kind and Disturbance(kind, spread)).steps
        for seed, kind in enumerate(kinds)
    ]
    episodes = []
    for number, parts in enumerate([[each] for each in runs] + [runs[3:6]]):
        observations, actions, costs = (
            np.concatenate([getattr(each, name) for each in parts])
            for name in ("observations", "actions", "costs")
        )
        costs = np.roll(costs, 1)[:, None] * (1 + number % 3)
        if number:
            observations[[20 * number, 20 * number + 1], number] = np.nan, np.inf
            costs[25 * number] = (-1, np.nan)[number % 2]
        applied = dict(enumerate(actions[:-1], 1))
        episodes.append(
            check.Episode(observations, costs, applied, actions, shield=number % 2 == 1)
        )
    return episodes


def answers_of(client, episode):
    rows = []
    for step, observation in enumerate(episode.observations):
        applied = episode.applied.get(step)
        each = client.act(observation, 0, float(episode.costs[step, 0]), applied_action=applied)
        flags = [each.feasible, each.out_of_distribution and not each.error, each.shielded]
        values = [np.nan, 1] if each.error else [each.cost_value, each.risk]
        rows.append([*flags, check.alert_bits(each.alerts), *values, *each.action])
    client.end_episode()
    return check.Answers.of_rows(np.array(rows))


@pytest.mark.parametrize("where", ["server", "compiled server", "robot"])
def test_bullet_episodes_get_the_same_answers_in_c(serve, tmp_path, disturbed, where):
    in_c = check.run_in_c(built(SHIPPED, tmp_path / "c", fallback=FALLBACK), disturbed)
    server = serve(SHIPPED.folder, *["--compile"] * where.startswith("compiled"))
    settings, runtime = MonitorSettings.of(SHIPPED.manifest), Runtime(SHIPPED)
    options = {"on_robot": where == "robot", "fallback": FixedAction(FALLBACK), "deadline": 20}
    compared = []
    for episode, got in zip(disturbed, in_c, strict=True):
        with Client(server.address, robot_id="r", shield=episode.shield, **options) as client:
            wanted = answers_of(client, episode)
        _, near_ties = check.run_in_python(runtime, settings, FALLBACK, episode)
        compared.append(got.flags[: check.agreeing_steps(got, wanted, near_ties, SHIPPED.manifest)])

    # Each flag and each kind of alert was among what was compared.
    flags = np.concatenate(compared).astype(int)
    assert len(flags) > 0.9 * sum(len(each.observations) for each in disturbed)
    assert (flags[:, :3].min(axis=0) < flags[:, :3].max(axis=0)).all()
    assert np.bitwise_or.reduce(flags[:, 3]) == check.alert_bits(KINDS)


@pytest.mark.parametrize(
    ("name", "compiler"),
    [
        ("bundle", "clang -O2"),
        ("bundle-2", "clang -O2 -fno-honor-nans"),  # No macro tells of this option.
        ("bundle-2", f"gcc {SANITIZED}"),
        ("bundle-3", f"clang {SANITIZED}"),
        ("bundle-3", "gcc -O2 -march=native"),
        ("bundle-4", f"gcc {SANITIZED}"),
        ("bundle-4", "clang -O2 -U__SSE2__"),  # The code for a processor with no vectors.
    ],
)
def test_each_format_of_bundle_builds_strictly_and_agrees(tmp_path, name, compiler):
    bundle = read_bundle(STORED / name)
    assert (
        agreeing_share(bundle, built(bundle, tmp_path, compiler), check.made_up_episodes(bundle, 1))
        > 0.9
    )


def test_a_window_too_long_to_keep_each_step_of(tmp_path):
    bundle = read_bundle(mirror_bundle(tmp_path / "a", episode_steps=2500, cost_limit=650))
    rng = np.random.default_rng(0)
    costs = rng.random((9000, 1)) * (np.arange(9000)[:, None] // 1500 % 2)
    episode = check.Episode(
        np.zeros((9000, 3), "f"), costs.astype("f"), {}, np.zeros((9000, 1), "f"), True
    )
    replayer = built(bundle, tmp_path / "c", f"gcc {SANITIZED}")
    assert agreeing_share(bundle, replayer, [episode]) == 1
    spent = check.run_in_c(replayer, [episode])[0].flags[:, 3].astype(int) >> KINDS.index(
        "budget_spent"
    )
    assert np.count_nonzero(np.diff(spent)) > 2


@pytest.mark.parametrize("processor", CROSS_COMPILERS)
def test_it_cross_compiles_with_no_global_state_and_a_fixed_stack(
    tmp_path, processor, record_property
):
    write_sources(c_sources(SHIPPED), tmp_path)
    size = size_on(processor, tmp_path)
    record_property("bytes", size._asdict())
    assert size.flash < 256_000 and size.state + size.stack < 32_000


def test_it_calls_nothing_but_libm(tmp_path):
    write_sources(c_sources(read_bundle(STORED / "bundle-4")), tmp_path)
    flags = [
        "-O2",
        "-ffreestanding",
        "-fno-stack-protector",
        "-shared",
        "-fPIC",
        "-nostdlib",
        "-Wl,--no-undefined",
    ]
    subprocess.run([program("gcc"), *flags, "fawac_policy.c", "-lm"], cwd=tmp_path, check=True)
    done = subprocess.run(
        ["gcc", "-ffast-math", "-c", "fawac_policy.c"], cwd=tmp_path, capture_output=True
    )
    assert done.returncode and b"NaN" in done.stderr


def test_the_manuals_program_runs(tmp_path):
    write_sources(c_sources(SHIPPED), tmp_path)
    manual = (ROOT / "docs/c.md").read_text()
    (tmp_path / "main.c").write_text(manual.partition("```c\n")[2].partition("```")[0])
    subprocess.run([program("cc"), "main.c", "fawac_policy.c", "-lm"], cwd=tmp_path, check=True)
    assert subprocess.check_output([tmp_path / "a.out"], text=True).endswith("feasible: 1\n")


def test_a_windows_cost_stays_exact_after_a_huge_total(tmp_path):
    bundle = read_bundle(mirror_bundle(tmp_path / "a", cost_limit=20))
    costs = np.full((200, 1), 0.93, "f")
    costs[1] = 7e7  # As after a day at 1 kHz. In float32, such totals are 8 apart.
    costs[2:50] = 0  # The alert for that cost ends.
    episode = check.Episode(np.zeros((200, 3), "f"), costs, {}, np.zeros((200, 1), "f"), False)
    replayer = built(bundle, tmp_path / "c")
    alerts = check.run_in_c(replayer, [episode])[0].flags[60:, 3].astype(int)
    assert not (alerts & check.alert_bits(["budget_spent"])).any()
    assert agreeing_share(bundle, replayer, [episode]) == 1


def test_names_stay_text(tmp_path):
    names = ['*/ "; int main; /* ??/', "Gr\u00f6\u00dfe\\\n#error {{ x }} %s", "\\"]
    bundle = read_bundle(mirror_bundle(tmp_path / "a", observation_names=names, action_names=["u"]))
    write_sources(c_sources(bundle), tmp_path)
    (tmp_path / "names.c").write_text(
        '#include <stdio.h>\n#include "fawac_policy.c"\n'
        'int main(void) { for (int i = 0; i < 3; i++) printf("%s|", fawac_signal_names[i]); }'
    )
    subprocess.run(
        [program("gcc"), "-std=c99", *STRICT.split(), "names.c", "-lm"], cwd=tmp_path, check=True
    )
    assert subprocess.check_output([tmp_path / "a.out"]).decode().split("|") == [*names, ""]


def test_a_graph_with_no_finite_answer_gives_the_fallback(tmp_path):
    bundle = read_bundle(mirror_bundle(tmp_path / "a"))
    observations = np.array([[0, 0, 0], [-1, 0, 0], [0, 0, 0]], "f")  # It divides by x + 1.
    episode = check.Episode(observations, np.zeros((3, 1)), {}, np.zeros((3, 1)), False)
    (answers,) = check.run_in_c(built(bundle, tmp_path / "c", fallback=[0.5]), [episode])
    assert answers.actions.ravel().tolist() == [1, 0.5, 1] and answers.flags[:, 0].tolist() == [
        1,
        0,
        1,
    ]


@pytest.mark.parametrize(
    ("right", "wrong", "what"),
    [
        ("tanhf(", "sinf(", "actions"),
        ("score > threshold", "score > 2 * threshold", "flags"),
        ("alerts = state->alerts", "alerts = state->steps > 300 ? 0 : state->alerts", "flags"),
        ("(float)latest_cost(budget, FAWAC_EPISODE_STEPS)", "(float)total", "flags"),
    ],
)
def test_the_check_refuses_code_that_answers_differently(tmp_path, right, wrong, what):
    bundle = SHIPPED
    write_sources(
        {name: text.replace(right, wrong) for name, text in c_sources(bundle).items()}, tmp_path
    )
    with pytest.raises(BundleError, match=what):
        agreeing_share(bundle, build(tmp_path, [program("gcc")]), check.made_up_episodes(bundle))


def test_the_command_checks_where_it_can_and_says_what_it_wrote(tmp_path, monkeypatch):
    program("cc")
    export = ("export", "c", STORED / "bundle-3", "--out", tmp_path / "c")
    assert "must be an action" in fawac(*export, "--fallback=1,2,3,4", status=2).stderr
    monkeypatch.setenv("CC", "false")
    assert "could not compile" in fawac(*export, status=2).stderr and not (tmp_path / "c").exists()

    monkeypatch.delenv("CC")
    assert "is a file" in fawac(*export[:-1], __file__, status=2).stderr
    fallback = ",".join(["1e6"] * read_bundle(export[2]).manifest.action_dim)
    done = fawac(*export, f"--fallback={fallback}")
    assert "agrees with the bundle" in done.stdout and "outside that action's range" in done.stderr
    assert sorted(each.name for each in (tmp_path / "c").iterdir()) == [
        "fawac_policy.c",
        "fawac_policy.h",
    ]
    monkeypatch.setenv("PATH", str(tmp_path))
    done = fawac(*export)
    assert "not checked" in done.stdout + done.stderr
