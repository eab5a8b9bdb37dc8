"""`fawac data`."""

import math
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from fawac.errors import ConfigError, DataError
from fawac.wording import number, percent
from fawac_cli.options import AsJson, Datasets, Seed, TaskName, print_json, print_table

app = typer.Typer(no_args_is_help=True, help="Look at logged episodes, or thin them.")


@app.command()
def inspect(
    datasets: Datasets,
    task: TaskName = None,
    cost_limit: Annotated[float, Option(min=0)] = 20.0,
    plot: Annotated[Path | None, Option(help="Write the cost-reward plot as a PNG.")] = None,
    as_json: AsJson = False,
) -> None:
    """Sizes, the spread of cost and reward, and advice."""
    from fawac.data.reader import read_dataset
    from fawac.data.summary import summarize

    if not math.isfinite(cost_limit):
        raise ConfigError("--cost-limit must be finite.")
    dataset = read_dataset(datasets, task)
    summary = summarize(dataset, cost_limit)
    if plot:
        from fawac.plots import write_episodes_plot

        write_episodes_plot(plot, dataset.name, dataset.episodes, cost_limit)
    if as_json:
        print_json(summary)
        return

    print(
        f"{summary.episodes:,} episodes, {summary.transitions:,} transitions; "
        f"{summary.observation_dim} observations, {summary.action_dim} actions; "
        f"task {summary.task or 'not given'}.\n"
    )
    spreads = {
        "length": summary.episode_length,
        "reward": summary.episode_reward,
        "cost": summary.episode_cost,
    }
    rows = ([name, *map(number, spread.values())] for name, spread in spreads.items())
    print_table(["episode", *summary.episode_cost], rows)
    print(
        f"\n{summary.episodes_within_limit:,} episodes ({percent(summary.share_within_limit)}) "
        f"are within the cost limit of {cost_limit:g}; the best of them earns "
        f"{number(summary.best_reward_within_limit)}.",
        *summary.advice,
        sep="\n",
    )


@app.command()
def tempting(
    datasets: Datasets,
    out: Annotated[Path, Option(help="The HDF5 file to write.")],
    up_to: Annotated[float, Option(min=0, help="The top of the thinned range of costs.")] = 30.0,
    seed: Seed = 0,
) -> None:
    """Write the paper's tempting version: 90% of the episodes with cost up to 30 removed."""
    from fawac.data import summary
    from fawac.data.hdf5 import write_hdf5
    from fawac.data.reader import read_dataset

    dataset = read_dataset(datasets)
    if out.resolve() in {file.resolve() for file in dataset.files}:
        raise DataError(f"{out} is the input, whose episodes would be lost. Choose another --out.")
    thinned = summary.tempting(dataset.episodes, seed, up_to)
    write_hdf5(out, thinned, {"task": dataset.task.name} if dataset.task else {})
    print(f"Wrote {thinned.count:,} of {dataset.episodes.count:,} episodes to {out}.")
