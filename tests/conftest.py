import contextlib
import gc
import os

import pytest
from hypothesis import settings

from fawac.bundle import read_bundle, write_bundle
from tests.stack import Postgres
from tests.support import Server, mirror_bundle

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
os.environ["OMP_NUM_THREADS"] = "1"
for variable in [name for name in os.environ if name.startswith("FAWAC_")]:
    del os.environ[variable]
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # Or each of hundreds of programs compiles anew.
SLOW_FOLDERS = ("cli", "training", "deploy")


def pytest_collection():
    gc.disable()  # Importing makes no garbage, and looking for some takes a second or two.


def pytest_collection_finish():
    gc.freeze()
    gc.enable()


def pytest_collection_modifyitems(items):
    """The slow ones first, so that no worker is left to end a long file alone."""
    items.sort(key=lambda item: item.path.parent.name not in SLOW_FOLDERS)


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


@pytest.fixture
def postgres():
    with Postgres() as database:
        yield database


@pytest.fixture(params=["sqlite", "postgresql"])
def database(request, tmp_path):
    if request.param == "sqlite":
        return str(tmp_path / "outcomes.db")
    return request.getfixturevalue("postgres").url
