"""A heated tank under a PI controller, as a log for monitors."""

import numpy as np

from tests.logs import write_csv

MAP = """
observation = ["level", "temperature", "outflow"]
action = ["valve"]
episode = "run"
time = "time"
"""
COST = 'cost = "level > 1.25"\n'


def tank_run(seed, steps=300, fault=None, onset=150):
    """Rows of (level, temperature, outflow, valve). A fault is "leak" or "frozen"."""
    rng = np.random.default_rng(seed)
    level, temperature, demand, total, rows = 1.0, 50.0, 0.0, 0.0, []
    for step in range(steps):
        active = fault if step >= onset else None
        demand = 0.95 * demand + 0.03 * rng.normal()
        outflow = 0.5 * level + demand
        seen = np.array([level, temperature, outflow]) + rng.normal(0, [0.005, 0.05, 0.01])
        if active == "frozen":
            seen[1] = rows[-1][1]
        total += 1 - seen[0]
        valve = 0.5 + 0.3 * (1 - seen[0]) + 0.01 * total
        rows.append([*seen, valve])
        level += 0.3 * (valve - outflow - 0.15 * (active == "leak"))
        temperature += 0.1 * (50 - temperature) - (valve - 0.5) + 0.05 * rng.normal()
    return np.array(rows, np.float32)


def write_runs(path, runs):
    rows = np.concatenate(runs)
    columns = {
        "run": np.repeat(np.arange(len(runs)), list(map(len, runs))),
        "time": np.concatenate([np.arange(len(run)) / 2 for run in runs]),
    }
    names = ("level", "temperature", "outflow", "valve")
    return write_csv(path, columns | dict(zip(names, rows.T, strict=True)))
