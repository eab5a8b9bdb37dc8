"""The tables of real faults in docs/results/watching.md.

    python -m benchmarks.faults DATA

DATA has the folders `alfa` and `tep`, each with a map.toml and CSV files that begin with `time` and
end with the authors' label, `fault`. No monitor is shown that column.
"""

import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from fawac.data.mapping.file import MonitorMap, read_map
from fawac.data.reader import read_dataset
from fawac.replay.run import replay
from fawac_training.fit_monitor import fit_monitor

ALFA_DEALS = 5  # The first is by the order of the take-offs, and the rest are random.
TAKE_OFF = slice(19)  # Of a flight's name.
HIDDEN_FAULTS = [2, 8, 14]  # Numbers 3, 9 and 15, which hardly show in any signal.

# From a folder, healthy files and files to judge, to whether each row of those is under an alert.
Method = Callable[[Path, list[Path], list[Path]], list[np.ndarray]]


def read(file: Path) -> tuple[np.ndarray, np.ndarray]:
    table = np.loadtxt(file, delimiter=",", skiprows=1)
    return table[:, :-1], table[:, -1] > 0


def healthy_rows(file: Path) -> np.ndarray:
    rows, is_faulty = read(file)
    return rows[~is_faulty]


def ours(folder: Path, healthy: list[Path], judged: list[Path]) -> list[np.ndarray]:
    user_map = read_map(folder / "map.toml")
    with tempfile.TemporaryDirectory() as scratch:
        copies = [Path(scratch, file.name) for file in healthy]
        for file, copy in zip(healthy, copies, strict=True):
            header = file.read_text().partition("\n")[0].removesuffix(",fault")
            np.savetxt(copy, healthy_rows(file), "%.8g", ",", header=header, comments="")
        dataset = read_dataset(copies, None, MonitorMap.of(user_map))
        bundle = fit_monitor(dataset, Path(scratch, "monitor"), show_progress=False)
    alerted = {str(file): np.zeros(len(read(file)[1]), bool) for file in judged}
    for alert in replay(bundle, judged, user_map).alerts:
        alerted[alert.log][alert.first_step : alert.last_step + 1] = True
    return list(alerted.values())


def signal_ranges(_: Path, healthy: list[Path], judged: list[Path]) -> list[np.ndarray]:
    """Alerts while any signal is outside its healthy range, widened by 5% each way."""
    seen = np.vstack([healthy_rows(file)[:, 1:] for file in healthy])
    middle = (seen.max(axis=0) + seen.min(axis=0)) / 2
    reach = 0.55 * np.ptp(seen, axis=0)
    return [(abs(read(file)[0][:, 1:] - middle) > reach).any(axis=1) for file in judged]


def tep_row(method: Method, folder: Path) -> str:
    judged = sorted(folder.glob("fault-*.csv"))
    alerted = method(folder, sorted(folder.glob("healthy-*.csv")), judged)
    labels = [read(file)[1] for file in judged]
    caught = np.array([rows[fault].mean() for rows, fault in zip(alerted, labels, strict=True)])
    false = np.concatenate(alerted)[~np.concatenate(labels)].mean()
    visible = np.delete(caught, HIDDEN_FAULTS).mean()
    return f"{caught.mean():.1%} | {false:.1%} | {visible:.1%} | {caught[HIDDEN_FAULTS].mean():.1%}"


def alfa_scores(method: Method, folder: Path, deal: int) -> tuple[int, int, float]:
    """Return the flights that are right, those with a false alert, and the mean delay."""
    flights = sorted(folder.glob("*.csv"))
    take_offs = sorted({file.name[TAKE_OFF] for file in flights})
    if deal:
        np.random.default_rng(deal).shuffle(take_offs)
    right = false = 0
    delays = []
    for half in (take_offs[::2], take_offs[1::2]):
        judged = [file for file in flights if file.name[TAKE_OFF] in half]
        alerted = method(folder, [file for file in flights if file not in judged], judged)
        for file, alert in zip(judged, alerted, strict=True):
            rows, fault = read(file)
            is_false = bool(alert[~fault].any())
            false += is_false
            right += not is_false and bool(alert.any() == fault.any())
            if alert.any() and not is_false:
                delays.append(rows[alert.argmax(), 0] - rows[fault.argmax(), 0])
    return right, false, round(float(np.mean(delays)), 1)


def main(data: str) -> None:
    for method in (ours, signal_ranges):
        print(f"| {method.__name__} | {tep_row(method, Path(data, 'tep'))} |")
        deals = [alfa_scores(method, Path(data, "alfa"), deal) for deal in range(ALFA_DEALS)]
        print(f"ALFA: {deals}; the random deals' mean is {np.mean(deals[1:], axis=0)}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
