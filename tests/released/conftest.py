import io
import os
import subprocess
import sys
import tarfile

import pytest

from tests.support import ROOT, program

RELEASE = "d9e5a63"
PACKAGE_FOLDERS = ("core", "training", "serving", "clients", "cli")


@pytest.fixture(scope="session")
def released(tmp_path_factory):
    """An environment in which Python imports the released code in place of today's."""
    if sys.version_info < (3, 11):
        pytest.skip("the release needs Python 3.11")
    command = [program("git"), "-C", ROOT, "archive", RELEASE, *PACKAGE_FOLDERS]
    archive = subprocess.run(command, capture_output=True)
    if archive.returncode:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"git has no commit {RELEASE} here")
    folder = tmp_path_factory.mktemp("released")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return os.environ | {"PYTHONPATH": os.pathsep.join(str(folder / n) for n in PACKAGE_FOLDERS)}
