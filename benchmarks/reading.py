"""Time and peak memory to read 2,000,000 and 20,000,000 transitions. python -m benchmarks.reading

Each is beside pyarrow's own read of the same file, where it has one. A time is the least of three.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv, parquet

from fawac.data.episodes import join
from fawac.data.hdf5 import write_hdf5
from fawac.data.reader import read_dataset

COPIES = (41, 410)
# In a process of its own, so that the peak is the reader's.
MEASURE = """
import sys, time, pathlib
from pyarrow import csv, parquet
from fawac.data.reader import read_dataset
import fawac.data.formats.arrow, fawac.data.formats.text.delimited
def peak():
    return int(pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024
who, path = sys.argv[1:]
before, started = peak(), time.perf_counter()
if who == "pyarrow":
    size = (csv.read_csv if path.endswith("csv") else parquet.read_table)(path).nbytes
else:
    size = sum(each.nbytes for each in read_dataset([path]).episodes.arrays().values())
print(time.perf_counter() - started, (peak() - before) / size)
"""


def write_all(folder: Path, copies: int) -> dict[str, Path]:
    episodes = join([read_dataset(["sample"]).episodes] * copies)
    plain = {f"obs_{i}": column for i, column in enumerate(episodes.observations.T)}
    plain |= {f"action_{i}": column for i, column in enumerate(episodes.actions.T)}
    plain |= {"reward": episodes.rewards, "cost": episodes.costs, "done": episodes.timeouts}
    numbers = np.repeat(np.arange(episodes.count), episodes.lengths)
    logged = plain | {
        "episode": numbers,
        "robot_id": pa.array(["rover-a", "rover-b"]).take(numbers % 2),
        "timestamp": np.datetime64("2026-03-01", "ms") + 100 * np.arange(len(episodes)),
    }
    names = ("CSV", "CSV with dates and robots' names", "Parquet", "HDF5")
    files = ("plain.csv", "logged.csv", "plain.parquet", "plain.hdf5")
    paths = [folder / file for file in files]
    csv.write_csv(pa.table(plain), paths[0])
    csv.write_csv(pa.table(logged), paths[1])
    parquet.write_table(pa.table(plain), paths[2])
    write_hdf5(paths[3], episodes)
    return dict(zip(names, paths, strict=True))


def measure(who: str, path: Path) -> list[float]:
    command = [sys.executable, "-c", MEASURE, who, path]
    return list(map(float, subprocess.check_output(command, stderr=subprocess.DEVNULL).split()))


def row(name: str, path: Path) -> str:
    readers = ("fawac",) if path.suffix == ".hdf5" else ("fawac", "pyarrow")
    runs = np.array([[measure(who, path) for who in readers] for _ in range(3)])
    (ours, *theirs), memory = runs[..., 0].min(axis=0), runs[:, 0, 1].max()
    beside = f"{theirs[0]:.2f} s | {ours / theirs[0]:.1f}" if theirs else " | "
    return f"{name} | {ours:.2f} s | {beside} | {memory:.1f} |"


if __name__ == "__main__":
    print(
        "| rows | format | fawac | pyarrow | ratio | peak memory / arrays |",
        "| --- " * 6 + "|",
        sep="\n",
    )
    for copies in map(int, sys.argv[1:] or COPIES):
        with tempfile.TemporaryDirectory() as scratch:
            for name, path in write_all(Path(scratch), copies).items():
                print(f"| {copies * 49_200:,} | {row(name, path)}", flush=True)
