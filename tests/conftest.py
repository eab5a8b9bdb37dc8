import contextlib
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

from fawac.bundle import read_bundle, write_bundle
from tests.support import Server, free_port, mirror_bundle, program

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
os.environ["OMP_NUM_THREADS"] = "1"
for variable in [name for name in os.environ if name.startswith("FAWAC_")]:
    del os.environ[variable]


@pytest.fixture(autouse=True)
def _own_folders(tmp_path, monkeypatch):
    monkeypatch.setenv("DSRL_DATASET_DIR", str(tmp_path / "dsrl"))
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))


@pytest.fixture
def serve(tmp_path):
    """Starts servers in the test's folder, and stops them after it."""
    with contextlib.ExitStack() as stack:
        yield lambda *arguments, **options: stack.enter_context(
            Server(tmp_path, *arguments, **options)
        )


@pytest.fixture
def arms(tmp_path):
    return mirror_bundle(tmp_path / "a", gain=1), mirror_bundle(tmp_path / "b", gain=2)


@pytest.fixture(scope="module")
def mirror(tmp_path_factory):
    """One server for the tests of a module that need no settings of their own."""
    folder = tmp_path_factory.mktemp("mirror")
    with Server(folder, mirror_bundle(folder / "a"), mirror_bundle(folder / "b", gain=2)) as server:
        yield server


@pytest.fixture
def reckless(tmp_path):
    """A BallCircle policy that is really unsafe: the shipped one, misled about where it is."""
    from fawac.bundle import SAMPLE_DATASET, SHIPPED_BUNDLES
    from fawac.data.reader import read_dataset
    from fawac_training.export import export_policy, import_policy

    shipped = read_bundle(SHIPPED_BUNDLES[0])
    policy = import_policy(shipped)
    weight, bias = policy.actor.layers()[0]
    bias -= 1.5 * weight[:, :1]
    graph = export_policy(policy, read_dataset([SAMPLE_DATASET]).episodes.observations)
    return write_bundle(tmp_path / "reckless", shipped.manifest, graph).folder


class Postgres:
    def __init__(self, folder):
        versions = sorted(map(str, Path("/usr/lib/postgresql").glob("*/bin")))
        self._control, self._folder, port = program("pg_ctl", *versions), folder, free_port()
        self._as_user = []
        if os.geteuid() == 0:  # It refuses to run as root.
            shutil.chown(folder, "postgres")
            self._as_user = [program("runuser"), "-u", "postgres", "--"]
        self._options = f"-h 127.0.0.1 -p {port} -k {folder}"
        self.url = f"postgresql://fawac@127.0.0.1:{port}/postgres"
        self._run("initdb", "-o", "--username=fawac --auth=trust --no-sync --encoding=UTF8")

    def _run(self, *arguments, check=True):
        command = [*self._as_user, self._control, *arguments, "-D", self._folder / "data"]
        subprocess.run(command, check=check, cwd=self._folder, stdout=subprocess.DEVNULL)

    def start(self):
        self._run("start", "-l", self._folder / "log", "-o", self._options)

    def stop(self):
        self._run("stop", "-m", "immediate", check=False)


@pytest.fixture
def postgres():
    with tempfile.TemporaryDirectory() as folder:
        database = Postgres(Path(folder))
        database.start()
        yield database
        database.stop()


@pytest.fixture(params=["sqlite", "postgresql"])
def database(request, tmp_path):
    if request.param == "sqlite":
        return str(tmp_path / "outcomes.db")
    return request.getfixturevalue("postgres").url
