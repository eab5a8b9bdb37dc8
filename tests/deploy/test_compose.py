"""compose.yaml as the real Compose reads it, which needs no container engine."""

import subprocess
from pathlib import Path
from urllib.parse import urlsplit

import pytest
import yaml

from fawac_serving.watch.pagers.outbox import post
from tests.stack import RealAlertmanager, tool
from tests.support import ROOT, eventually

COMPOSE = (ROOT / "deploy/compose.yaml").read_text()
SECRETS = {"FAWAC_ROBOT_TOKEN": "r" * 16, "FAWAC_ADMIN_TOKEN": "a" * 16, "GRAFANA_PASSWORD": "g"}


def compose_config(text, variables):
    command = [
        tool("docker-compose"),
        f"--project-directory={ROOT / 'deploy'}",
        "--env-file=/dev/null",  # Not a .env of the user's own.
        "--file=-",
        "config",
    ]
    return subprocess.run(command, input=text, env=variables, capture_output=True, text=True)


def services_with(**variables):
    done = compose_config(COMPOSE, SECRETS | variables)
    assert done.returncode == 0, done.stderr
    return yaml.safe_load(done.stdout)["services"]


def public_urls(services):
    urls = {"fawac": services["fawac"]["environment"]["FAWAC_PUBLIC_URL"]}
    for name in ("prometheus", "alertmanager"):
        flags = dict(flag.split("=", 1) for flag in services[name]["command"])
        urls[name] = flags["--web.external-url"]
    return urls


def test_mounted_files_exist_and_links_lead_to_published_ports():
    services = services_with()
    volumes = [volume for service in services.values() for volume in service["volumes"]]
    mounted = [Path(volume["source"]) for volume in volumes if volume["type"] == "bind"]
    assert mounted and all(path.exists() for path in mounted)

    web_ports = {"fawac": 9464, "prometheus": 9090, "alertmanager": 9093}
    for name, url in public_urls(services).items():
        (port,) = [each for each in services[name]["ports"] if each["target"] == web_ports[name]]
        assert urlsplit(url).netloc == f"{port['host_ip']}:{port['published']}"


def test_the_public_urls_can_be_overridden_and_pushes_still_arrive(tmp_path):
    urls = {name: f"https://ops.example/{name}" for name in ("fawac", "prometheus", "alertmanager")}
    services = services_with(**{f"{name.upper()}_PUBLIC_URL": url for name, url in urls.items()})
    assert public_urls(services) == urls

    with RealAlertmanager(tmp_path, services["alertmanager"]["command"]) as manager:
        post(f"{manager.url}/api/v2/alerts", [{"labels": {"alertname": "FawacDown"}}])
        eventually(manager.notified)
    assert manager.notifications[0]["externalURL"] == urls["alertmanager"]


@pytest.mark.parametrize(
    ("text", "variables", "refusal"),
    [
        (COMPOSE.replace("read_only:", "readonly:"), SECRETS, "readonly"),
        (COMPOSE.replace('"data:/data"', '"missing:/data"'), SECRETS, "undefined volume missing"),
        (COMPOSE, SECRETS | {"FAWAC_ADMIN_TOKEN": ""}, "set a token for admins"),
    ],
    ids=["unknown field", "undefined volume", "no token"],
)
def test_compose_refuses_a_broken_file_or_a_missing_secret(text, variables, refusal):
    done = compose_config(text, variables)
    assert done.returncode != 0 and refusal in done.stderr
