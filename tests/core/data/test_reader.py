import io
import pickle
import zipfile

import h5py
import numpy as np
import pyarrow as pa
import pytest
from pyarrow import parquet

from fawac.data.hdf5 import write_hdf5
from fawac.data.reader import read_dataset
from fawac.errors import DataError
from tests.support import random_episodes

CLEAN = random_episodes()
ARRAYS = CLEAN.arrays()
ENDS = CLEAN.last_steps


def save(path, arrays):
    arrays = {name: array for name, array in arrays.items() if array is not None}
    if path.suffix == ".npz":
        np.savez(path, **arrays)
    else:
        with h5py.File(path, "w") as file:
            file.update(arrays)
    return path


def assert_clean(*paths):
    read = read_dataset(paths).episodes
    assert read.digest() == CLEAN.digest()
    assert (read.next_observations[~ENDS] == CLEAN.next_observations[~ENDS]).all()


def changed(key, row, value):
    array = ARRAYS[key].astype(float)
    array[row] = value
    return {key: array}


NO_FLAGS = {"terminals": None, "timeouts": None}
SAME_DATA = {
    "clean": {},
    "float64": {name: array.astype(float) for name, array in ARRAYS.items()},
    "big-endian": {name: array.astype(">f4") for name, array in ARRAYS.items()},
    "columns": {name: array[:, None] for name, array in ARRAYS.items() if array.ndim == 1},
    "flags as 0/1": {name: ARRAYS[name].astype("u1") for name in NO_FLAGS},
    "extras": {"infos/qpos": np.zeros(3), "metadata/name": np.bytes_("x")},
    "dones": NO_FLAGS | {"dones": ENDS},
    "dones and timeouts": {"terminals": None, "dones": ENDS},
    "gymnasium": NO_FLAGS | {"Terminations": CLEAN.terminals, "truncations": CLEAN.timeouts},
    "no next_observations": {"next_observations": None},
    "no timeouts": {"timeouts": None},
    "both flags": {"terminals": ENDS, "timeouts": ENDS},
    "unfinished": changed("timeouts", -1, 0),
    "cost in infos": {"costs": None, "infos/cost": CLEAN.costs},
}


@pytest.mark.parametrize("suffix", [".hdf5", ".npz"])
@pytest.mark.parametrize("variant", SAME_DATA)
def test_array_files_as_people_write_them_read_the_same(tmp_path, suffix, variant):
    assert_clean(save(tmp_path / f"log{suffix}", ARRAYS | SAME_DATA[variant]))


@pytest.mark.parametrize("suffix", [".hdf5", ".npz"])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"costs": None}, "has no 'costs'"),
        (changed("observations", 7, np.nan), "'observations', row 7: holds NaN"),
        (changed("rewards", 2, np.inf), "'rewards', row 2: holds inf"),
        (changed("costs", 3, -1), "'costs', row 3: is negative"),
        (changed("terminals", 1, 2), "'terminals', row 1: is 2"),
        ({"actions": CLEAN.actions[:-1]}, "'actions': has 15 rows"),
        ({"rewards": np.zeros((16, 2))}, "'rewards': has shape"),
        ({"costs": np.array([b"x"] * 16)}, "Store numbers"),
        (NO_FLAGS | {"next_observations": None}, "where episodes end"),
        ({name: array[:0] for name, array in ARRAYS.items()}, "no steps"),
    ],
)
def test_bad_arrays_are_named_by_file_key_and_row(tmp_path, suffix, changes, message):
    with pytest.raises(DataError, match=f"log{suffix}.*{message}"):
        read_dataset([save(tmp_path / f"log{suffix}", ARRAYS | changes)])


def columns():
    table = {f"obs_{i}": column for i, column in enumerate(CLEAN.observations.T)}
    table |= {f"action_{i}": column for i, column in enumerate(CLEAN.actions.T)}
    table |= {"reward": CLEAN.rewards, "cost": CLEAN.costs}
    return table | {"terminal": CLEAN.terminals, "timeout": CLEAN.timeouts}


def csv_text(table=None):
    table = table or columns()
    rows = [table, *zip(*table.values(), strict=True)]
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


CSV = csv_text()
HEADER, BODY = CSV.split("\n", 1)
EPISODE_NAMES = np.repeat(["c", "a", "b"], CLEAN.lengths)
SAME_CSV = {
    "clean": CSV.encode(),
    "BOM": CSV.encode("utf-8-sig"),
    "UTF-16": CSV.replace(",", "\t").encode("utf-16"),
    "CRLF": CSV.replace("\n", "\r\n").encode(),
    "CR": CSV.replace("\n", "\r").encode(),
    "decimal commas": CSV.replace(",", ";").replace(".", ",").encode(),
    "header": (HEADER.upper().replace("_", " ").replace(",", " , ") + "\n" + BODY).encode(),
    "blank rows": CSV.replace("\n", "\n\n,,,,\n").encode(),
    "title": ("Caf\xe9 robot, cost log\n\n" + CSV).encode("cp1252"),
    "trailing separator": CSV.replace("\n", ",\n").encode(),
    "column order": csv_text(dict(reversed(columns().items()))).encode(),
    "episode column": csv_text(
        {k: v for k, v in columns().items() if k != "timeout"} | {"episode": EPISODE_NAMES}
    ).encode(),
}


@pytest.mark.parametrize("variant", SAME_CSV)
def test_csv_as_people_save_it_reads_the_same(tmp_path, variant):
    (tmp_path / "log.csv").write_bytes(SAME_CSV[variant])
    assert_clean(tmp_path / "log.csv")


def test_parquet_with_flat_or_list_columns_reads_the_same(tmp_path):
    parquet.write_table(pa.table(columns()), tmp_path / "flat.parquet")
    assert_clean(tmp_path / "flat.parquet")
    lists = {name: array.tolist() for name, array in ARRAYS.items()}
    parquet.write_table(pa.table(lists), tmp_path / "lists.parquet")
    assert_clean(tmp_path / "lists.parquet")


def test_several_files_or_their_folder_read_as_one(tmp_path):
    first = np.array([True, True, False])
    write_hdf5(tmp_path / "1.hdf5", CLEAN.select(first))
    save(tmp_path / "2.npz", CLEAN.select(~first).arrays())
    assert_clean(tmp_path / "1.hdf5", tmp_path / "2.npz")
    assert_clean(tmp_path)
    write_hdf5(tmp_path / "3.hdf5", random_episodes(size=4))
    with pytest.raises(DataError, match=r"3\.hdf5 has 4 observations"):
        read_dataset([tmp_path])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:0\n", "Git LFS pointer"),
        (b"<!DOCTYPE html><html>", "web page"),
        (pickle.dumps({}), "pickle"),
        (bytes(range(1, 256)) * 9, "no CSV header"),
        ((CSV[:-20] + "\n" + BODY).encode(), "line 17: .* cut short"),
        (CSV.replace("cost", "harm").encode(), "has no 'costs'"),
        (CSV.replace("obs_1", "obs_5").encode(), "without gap"),
        (csv_text(columns() | changed("costs", 4, -2)).encode(), "'costs', line 6: is negative"),
        (csv_text(columns() | {"cost": ["0"] * 15 + ["n/a"]}).encode(), "'cost', line 17: 'n/a'"),
        (csv_text(columns() | {"cost": ['"1,000"'] * 16}).encode(), "one decimal mark"),
        (csv_text(columns() | {"episode": [0, 1] * 8}).encode(), "interleaved"),
        (csv_text(columns() | {"step": range(16, 0, -1)}).encode(), "line 3: goes back"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_gets_its_cause(tmp_path, content, message):
    (tmp_path / "log").write_bytes(content)
    with pytest.raises(DataError, match=message):
        read_dataset([tmp_path / "log"])


@pytest.mark.parametrize("suffix", [".hdf5", ".npz", ".parquet"])
def test_a_truncated_file_is_called_so(tmp_path, suffix):
    path = tmp_path / f"log{suffix}"
    if suffix == ".parquet":
        parquet.write_table(pa.table(columns()), path)
    else:
        save(path, ARRAYS)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(DataError, match="truncated or damaged"):
        read_dataset([path])


def test_objects_are_never_unpickled(tmp_path):
    save(tmp_path / "log.npz", ARRAYS | {"costs": np.array([{}], object)})
    with pytest.raises(DataError, match="'costs' holds pickled objects"):
        read_dataset([tmp_path / "log.npz"])


def test_a_huge_declared_size_is_refused_before_it_is_read(tmp_path):
    rest = ARRAYS | {"observations": None}
    with h5py.File(save(tmp_path / "log.hdf5", rest), "a") as file:
        file.create_dataset("observations", (10**11, 3), "f4", chunks=True)
    header = io.BytesIO()
    described = {"descr": "<f4", "fortran_order": False, "shape": (10**11, 3)}
    np.lib.format.write_array_header_1_0(header, described)
    with zipfile.ZipFile(save(tmp_path / "log.npz", rest), "a") as archive:
        archive.writestr("observations.npy", header.getvalue())
    for name in ("log.hdf5", "log.npz"):
        with pytest.raises(DataError, match=r"'observations' has shape .* past the limit"):
            read_dataset([tmp_path / name])


def test_the_task_comes_from_the_name_and_must_fit(tmp_path):
    official = tmp_path / "SafetyCarRun-v0-40-651.hdf5"
    write_hdf5(official, random_episodes(size=7))
    assert read_dataset([official]).task.name == "CarRun"
    with pytest.raises(DataError, match="7 and 2 columns, but BallCircle has 8 and 2"):
        read_dataset([official], "ballcircle")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("data_format", ["hdf5", "arrow"])
def test_a_dataset_written_by_minari_reads_the_same(tmp_path, monkeypatch, data_format):
    import gymnasium
    import minari
    from minari.data_collector import EpisodeBuffer

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    buffers = [
        EpisodeBuffer(
            observations=np.vstack([CLEAN.observations[s], CLEAN.next_observations[s][-1:]]),
            actions=CLEAN.actions[s],
            rewards=list(CLEAN.rewards[s]),
            terminations=list(CLEAN.terminals[s]),
            truncations=list(CLEAN.timeouts[s]),
            infos={"cost": np.concatenate([[0], CLEAN.costs[s]])},
        )
        for s in CLEAN.spans()
    ]
    minari.create_dataset_from_buffers(
        "robot/log-v0",
        buffers,
        observation_space=gymnasium.spaces.Box(-9, 9, (3,)),
        action_space=gymnasium.spaces.Box(-1, 1, (2,)),
        data_format=data_format,
    )
    assert_clean(tmp_path / "robot" / "log-v0")
