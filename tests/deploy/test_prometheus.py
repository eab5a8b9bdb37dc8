import contextlib
import json
import re
import shutil
import subprocess
from urllib.parse import urlencode

from fawac_serving.watch.alerts import KINDS
from fawac_serving.watch.pagers.alertmanager import name_of
from tests.support import (
    ROOT,
    background,
    eventually,
    fawac,
    fetch,
    free_port,
    http_server,
    program,
)

DEPLOY = ROOT / "deploy"


def test_the_configs_and_the_rules_pass_their_own_tools():
    promtool = program("promtool")
    for command in (
        [promtool, "check", "config", "prometheus.yml"],
        [promtool, "test", "rules", "rules_test.yml"],
        [program("amtool"), "check-config", "../alertmanager.yml"],
    ):
        subprocess.run(command, cwd=DEPLOY / "prometheus", check=True)


def test_the_docs_say_what_to_do_about_every_rule():
    rules = re.findall(r"alert: (\w+)", (DEPLOY / "prometheus/rules.yml").read_text())
    assert re.findall(r"\| (Fawac\w+)", (ROOT / "docs/alerts.md").read_text()) == rules
    assert set(map(name_of, KINDS)) <= set(rules)


def test_a_disturbed_bullet_robot_pages_and_fills_the_dashboard(serve, tmp_path):
    programs = program("prometheus"), program("prometheus-alertmanager")
    server, pages = serve(), []
    prometheus, alertmanager = (f"127.0.0.1:{free_port()}" for _ in range(2))

    def page(handler):
        pages.extend(
            json.loads(handler.rfile.read(int(handler.headers["Content-Length"])))["alerts"]
        )
        handler.send_response(200)
        handler.end_headers()

    def query(expression):
        parameters = urlencode({"query": expression.replace("$__rate_interval", "2m")})
        reply = json.loads(fetch(f"http://{prometheus}/api/v1/query?{parameters}"))
        return [each for each in reply["data"]["result"] if each["value"][1] != "NaN"]

    with contextlib.ExitStack() as stack:
        pager = stack.enter_context(http_server(page))
        shutil.copy(DEPLOY / "prometheus/rules.yml", tmp_path)
        for name, path in (("p.yml", "prometheus/prometheus.yml"), ("a.yml", "alertmanager.yml")):
            text = (DEPLOY / path).read_text().replace("_interval: 5s", "_interval: 1s")
            text = text.replace("http://pager.invalid", pager).replace(
                "http://tickets.invalid", pager
            )
            text = text.replace("alertmanager:9093", alertmanager)
            (tmp_path / name).write_text(
                text.replace("fawac:9464", server.url.removeprefix("http://"))
            )
        for command in (
            [programs[0], "--config.file=p.yml", f"--web.listen-address={prometheus}",
             "--storage.tsdb.path=p"],
            [programs[1], "--config.file=a.yml", f"--web.listen-address={alertmanager}",
             "--storage.path=a", "--cluster.listen-address="],
        ):  # fmt: skip
            stack.enter_context(background(command, cwd=tmp_path, stderr=subprocess.DEVNULL))

        eventually(lambda: query('up{job="fawac"} == 1'), seconds=60)
        assert not query('ALERTS{alertstate="firing", alertname!="FawacDown"}')
        disturbed = ("--disturb=delay", "--strength=3", "--episodes=4")
        fawac("check", "--server", server.address, *disturbed, status=1)
        wanted = {"alertname": "FawacBudgetSpent", "policy": "fawac-p"}.items()
        eventually(lambda: any(wanted <= each["labels"].items() for each in pages), seconds=60)

        panels = json.loads((DEPLOY / "grafana/dashboard.json").read_text())["panels"]
        queries = [target["expr"] for panel in panels for target in panel["targets"]]
        assert queries and [each for each in queries if not query(each)] == []
