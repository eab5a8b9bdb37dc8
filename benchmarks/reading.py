"""Time and peak memory to read 200,000 and 2,000,000 transitions. python -m benchmarks.reading"""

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

# In a process of its own, so that the peak is the reader's.
MEASURE = """
import sys, time, pathlib
import fawac.data.arrow
from fawac.data.reader import read_dataset
def peak():
    return int(pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024
before, started = peak(), time.perf_counter()
arrays = read_dataset([sys.argv[1]]).episodes.arrays().values()
print(time.perf_counter() - started, (peak() - before) / sum(each.nbytes for each in arrays))
"""


def write_all(folder: Path, copies: int) -> list[Path]:
    episodes = join([read_dataset(["sample"]).episodes] * copies)
    columns = {f"obs_{i}": column for i, column in enumerate(episodes.observations.T)}
    columns |= {f"action_{i}": column for i, column in enumerate(episodes.actions.T)}
    columns |= {"reward": episodes.rewards, "cost": episodes.costs, "done": episodes.timeouts}
    paths = [folder / f"{copies}.{suffix}" for suffix in ("hdf5", "npz", "parquet", "csv")]
    write_hdf5(paths[0], episodes)
    np.savez(paths[1], **{name: array.astype(float) for name, array in episodes.arrays().items()})
    parquet.write_table(pa.table(columns), paths[2])
    csv.write_csv(pa.table(columns), paths[3])
    return paths


def measure(path: Path) -> list[float]:
    return list(map(float, subprocess.check_output([sys.executable, "-c", MEASURE, path]).split()))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print("| format | 200,000 | 2,000,000 | ratio | peak memory / arrays |")
        print("| --- | --- | --- | --- | --- |")
        for small, large in zip(*(write_all(Path(scratch), n) for n in (4, 41)), strict=True):
            (short, _), (long, memory) = measure(small), measure(large)
            times = f"{short:.2f} s | {long:.2f} s | {long / short:.1f}"
            print(f"| {large.suffix} | {times} | {memory:.2f} |")
