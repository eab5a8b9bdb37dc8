import os
import re
import subprocess

from tests.support import eventually, fetch, program

NAME = '<img src=x onerror="document.title=1">'


def test_the_page_shows_robots_alerts_and_the_experiment_with_names_as_text(serve, arms, tmp_path):
    chromium = program("chromium")
    server = serve(*arms, "--split=a=1", "--split=b=1", config="silent_seconds = 100")
    server.episode("done")
    for _ in range(5):
        server.act(9.5, robot_id=NAME, episode_id="e")
    eventually(lambda: "Not decided yet" in fetch(server.url))

    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update"]
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    flags += [f"--user-data-dir={tmp_path / 'profile'}", *["--no-sandbox"] * (os.geteuid() == 0)]
    command = [chromium, *flags, "--dump-dom", server.url]
    options = {"capture_output": True, "text": True, "timeout": 120}
    page = subprocess.run(command, **options).stdout

    assert "<title>fawac</title>" in page and "<img" not in page
    assert page.count("&lt;img src=x") == 3
    for text in ("9.5 / 7.32", "infeasible", "a-vs-b is running", "Not decided yet"):
        assert text in page
    assert re.findall(r'(?:src|href)="([^"]*)"', page)[0] == "data:,"
    (link,) = set(re.findall(r'(?:src|href)="([^"]*)"', page)[1:])
    page = subprocess.run([*command[:-1], f"{server.url}/{link}"], **options).stdout
    assert "<title>Incident" in page and "<img" not in page and "&lt;img src=x" in page
    assert "V_c, against kappa 7.32" in page and "obs_2" in page
