import io
import os
import subprocess
import sys
import tarfile

import pytest

from tests.support import ROOT, program

RELEASES = ("d9e5a63", "aa6b2a8")
PACKAGE_FOLDERS = ("core", "training", "serving", "clients", "cli")


def environment_of(release, tmp_path_factory):
    """An environment in which Python imports the released code in place of today's."""
    if sys.version_info < (3, 11):
        pytest.skip("the release needs Python 3.11")
    command = [program("git"), "-C", ROOT, "archive", release, *PACKAGE_FOLDERS]
    archive = subprocess.run(command, capture_output=True)
    if archive.returncode:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"git has no commit {release} here")
    folder = tmp_path_factory.mktemp("released")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return os.environ | {"PYTHONPATH": os.pathsep.join(str(folder / n) for n in PACKAGE_FOLDERS)}


@pytest.fixture(scope="session")
def first_release(tmp_path_factory):
    return environment_of(RELEASES[0], tmp_path_factory)


@pytest.fixture(scope="session")
def second_release(tmp_path_factory):
    return environment_of(RELEASES[1], tmp_path_factory)


@pytest.fixture(params=["first_release", "second_release"])
def released(request):
    return request.getfixturevalue(request.param)
