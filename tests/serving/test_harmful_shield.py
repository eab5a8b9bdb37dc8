"""A shield that its bundle marks as harmful acts only where an operator has allowed it."""

import pytest

from fawac.bundle import SHIPPED_BUNDLES, read_bundle
from fawac.bundle.manifest import ShieldTrial
from fawac_client import CallError, Client, FixedAction, LocalPolicy
from fawac_client.admin import AdminClient
from tests.support import fawac, free_port, mirror_bundle

INFEASIBLE = [0, 99, 0]


def harmful_bundle(folder):
    """As calibration wrote it before bundles had a mark: with the trial's figures alone."""
    trial = ShieldTrial(episodes=50, over_limit=(38, 28), mean_reward=(24.5, -24.6))
    monitor = read_bundle(SHIPPED_BUNDLES[0]).manifest.monitor
    return mirror_bundle(folder, monitor=monitor.model_copy(update={"shield": trial}))


def test_a_server_that_shields_neither_starts_with_it_nor_reloads_it(serve, arms, tmp_path):
    flags = (harmful_bundle(tmp_path / "bad"), "--shield", "--port=0", "--metrics-port=0")
    said = fawac("serve", *flags, status=2, cwd=tmp_path).stderr
    assert "from 24.5 to -24.6" in said and "--allow-harmful-shield" in said

    server = serve(arms[0], "--shield")
    harmful_bundle(arms[0])
    with AdminClient(server.address) as admin, pytest.raises(CallError, match="allow-harmful"):
        admin.reload()
    assert server.act(99).shielded


@pytest.mark.parametrize("allowed", [False, True])
def test_a_robot_gets_it_only_from_a_server_that_allows_it(serve, tmp_path, allowed, caplog):
    server = serve(harmful_bundle(tmp_path / "bad"), *["--allow-harmful-shield"] * allowed)
    assert server.act(99).action == [1]
    for on_robot in (False, True):
        options = {"on_robot": on_robot, "shield": True, "fallback": FixedAction([0])}
        with Client(server.address, robot_id=f"r{on_robot}", deadline=20, **options) as client:
            decision = client.act(INFEASIBLE)
        assert decision.shielded == allowed and decision.action.tolist() == [-1 if allowed else 0]
        assert allowed or "--allow-harmful-shield" in decision.error.details
    assert caplog.text.count("marked as harmful") == (0 if allowed else 2)


def test_a_local_fallback_never_uses_it(tmp_path, caplog):
    fallback = LocalPolicy(harmful_bundle(tmp_path / "bad"))
    with Client(f"127.0.0.1:{free_port()}", shield=True, fallback=fallback) as client:
        decision = client.act(INFEASIBLE)
    assert (decision.source, decision.shielded, decision.action.tolist()) == ("local", False, [1])
    assert "without its shield" in caplog.text


@pytest.mark.parametrize(
    "how", [{}, {"robot_id": "a"}, {"robot_id": "b", "on_robot": True}], ids=str
)
def test_a_bundle_with_no_shield_says_so_and_never_claims_one(serve, tmp_path, how):
    monitor = read_bundle(SHIPPED_BUNDLES[0]).manifest.monitor
    bundle = mirror_bundle(
        tmp_path / "bare", monitor=monitor.model_copy(update={"no_shield": "it fell"})
    )
    assert "has no shield, since it fell" in read_bundle(bundle).manifest.shield_refusal("bare")

    server = serve(bundle, "--shield", "--allow-harmful-shield")
    with Client(server.address, deadline=20, **how) as client:
        decision = client.act(INFEASIBLE)
    assert not (decision.feasible or decision.shielded)
    assert "bare: It has no shield" in server.log.read_text()
