"""No container engine is needed: the files are held to their schemas."""

import subprocess
import sys
from pathlib import Path

import kubernetes_validate
import pytest
import yaml

from tests.support import ROOT, program

DEPLOY = ROOT / "deploy"
RESOURCES = [
    resource
    for path in sorted(DEPLOY.glob("kubernetes/*.yaml"))
    for resource in yaml.safe_load_all(path.read_text())
]


@pytest.mark.parametrize("resource", RESOURCES, ids=lambda each: each["kind"])
def test_kubernetes_resources_fit_their_schema(resource):
    kubernetes_validate.validate(resource, "1.32", strict=True)


def test_compose_fits_its_schema_and_mounts_files_that_exist():
    checker = Path(sys.executable).with_name("check-jsonschema")
    subprocess.run([checker, "--builtin-schema=compose-spec", DEPLOY / "compose.yaml"], check=True)
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"].values()
    mounts = [v.split(":")[0] for each in services for v in each["volumes"] if v.startswith("./")]
    assert mounts and all((DEPLOY / mount).exists() for mount in mounts)


def test_the_systemd_unit_verifies(tmp_path):
    unit = (DEPLOY / "fawac.service").read_text().replace("/opt/fawac", sys.prefix)
    (tmp_path / "fawac.service").write_text(unit)
    command = [program("systemd-analyze"), "verify", tmp_path / "fawac.service"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0 and "fawac.service" not in done.stderr, done.stderr
