"""`fawac monitor`, as its users run it."""

import json

import pytest

from tests.plant import MAP, tank_run, write_runs
from tests.support import ROOT, fawac

# Fitted on the tank's runs 0 and 1, with the map in tests/plant.py.
STORED = ROOT / "tests/released/stored/bundle-4"


def test_fit_then_replay_as_a_table_as_json_and_as_a_page(tmp_path):
    hostile = "<b>outflow</b>"
    (tmp_path / "map.toml").write_text(MAP.replace("outflow", hostile))
    runs = {
        "a.csv": tank_run(0, 1000),
        "b.csv": tank_run(1, 500),
        "bad.csv": tank_run(2, 200, "leak"),
    }
    for name, run in runs.items():
        path = write_runs(tmp_path / name, [run])
        path.write_text(path.read_text().replace("outflow", hostile))

    said = fawac(
        "monitor", "fit", "a.csv", "b.csv", "--map=map.toml", "--out=tank", cwd=tmp_path
    ).stdout
    assert "faults only" in said and "36 an hour" in said and "is an estimate" in said

    replaying = ("monitor", "replay", "tank", "bad.csv")
    alerts = json.loads(fawac(*replaying, "--json", "--html=page.html", cwd=tmp_path).stdout)[
        "alerts"
    ]
    (alert,) = (a for a in alerts if a["kind"] == "unexpected_response" and a["first_step"] >= 150)
    assert alert["first_step"] < 165 and hostile in alert["signals"]
    assert (
        f"{alert['first_step']} to {alert['last_step']}" in fawac(*replaying, cwd=tmp_path).stdout
    )
    page = (tmp_path / "page.html").read_text()
    assert "&lt;b&gt;outflow" in page and hostile not in page and "data:image/png" in page


def test_a_stored_monitor_still_alerts(tmp_path):
    log = write_runs(tmp_path / "log.csv", [tank_run(3, 200, "frozen")])
    done = fawac("monitor", "replay", STORED, log, "--json", "--alert-rate=0.1%")
    assert "cannot keep false alerts to 0.1%" in done.stdout
    alerts = json.loads(done.stdout)["alerts"]
    assert [a["signals"] for a in alerts if 150 <= a["first_step"] < 160] == [["temperature"]]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("monitor", "replay", STORED, "log.csv", "--html=log.csv"), "ends in .html"),
        (("monitor", "replay", STORED, "log.csv", "--alert-rate=5"), "is a share"),
        (("monitor", "replay", STORED, "sample"), "'level'"),
        (("monitor", "fit", "log.csv", "--out=."), "something besides a bundle"),
        (("calibrate", STORED), "fawac monitor fit"),
    ],
)
def test_a_mistake_gets_its_cause(tmp_path, arguments, words):
    write_runs(tmp_path / "log.csv", [tank_run(0, 20)])
    assert words in fawac(*arguments, status=2, cwd=tmp_path).stderr
