"""The `fawac data` commands: inspect, map, convert and thin out logs."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from fawac.display.wording import number, percent, span
from fawac.errors import DataError
from fawac.names import listed
from fawac_cli.help import App
from fawac_cli.options import (
    AsJson,
    Datasets,
    MapFile,
    Seed,
    TaskName,
    per_cost,
    print_json,
    print_table,
)

if TYPE_CHECKING:
    from fawac.data.reader import Dataset
    from fawac.data.summary import Summary

DEFAULT_COST_LIMIT = 20.0

app = App(no_args_is_help=True, help="Look at logs, map them, convert them, or thin them.")
Out = Annotated[Path, Option(metavar="FILE", help="The HDF5 file to write.")]


@app.command()
def inspect(
    datasets: Datasets,
    task: TaskName = None,
    cost_limit: Annotated[
        list[str] | None,
        Option(
            metavar="[NAME=]COST",
            help="The limit on an episode's total cost; 20 by default. Repeat it for named costs.",
        ),
    ] = None,
    plot: Annotated[
        Path | None,
        Option(metavar="FILE", help="Plot each episode's reward against its cost, as a PNG."),
    ] = None,
    as_json: AsJson = False,
    map_file: MapFile = None,
) -> None:
    """Show a log's signals, the spread of its cost and reward, and what it cannot teach."""
    from fawac.costs.limits import limits_for
    from fawac.data.reader import read_dataset
    from fawac.data.summary import summarize

    given = per_cost("--cost-limit", cost_limit)
    totals = DEFAULT_COST_LIMIT if given is None else given
    dataset = read_dataset(datasets, task, map_file)
    summary = summarize(dataset, totals)
    if plot:
        from fawac.display.plots import write_episodes_plot

        names = dataset.episodes.cost_names if isinstance(totals, dict) else [""]
        write_episodes_plot(plot, dataset.name, dataset.episodes, limits_for(names, totals))
    if as_json:
        print_json(summary)
    else:
        _print_summary(summary)


def _print_summary(summary: "Summary") -> None:
    print(
        f"{summary.episodes:,} episodes, {summary.transitions:,} transitions; "
        f"{summary.observation_dim} observations, {summary.action_dim} actions; "
        f"task {summary.task or 'not given'}.\n"
    )

    signal_rows = [
        [f"{each.role} {each.position}", each.name, *span(each.min, each.max), number(each.spread)]
        for each in summary.signals
    ]
    print_table(["position", "name", "min", "max", "spread"], signal_rows)
    print(f"Left out: {listed(summary.left_out, 100)}.\n" if summary.left_out else "")

    spreads = {
        "length": summary.episode_length,
        "reward": summary.episode_reward,
        "cost": summary.episode_cost,
        **{f"  {cost.name}": cost.episode_cost for cost in summary.costs},
    }
    rows = ([name, *map(number, spread.values())] for name, spread in spreads.items())
    print_table(["episode", *summary.episode_cost], rows)

    print()
    limit = f"the cost limit of {summary.cost_limit:g}"
    for cost in summary.costs:
        said = f"{percent(cost.share_with_any)} of episodes have any {cost.name}"
        if cost.limit is None:
            print(f"{said}. Give it a limit with --cost-limit {cost.name}=N.")
        else:
            print(f"{said}, and {cost.episodes_within_limit:,} are within its {cost.limit:g}.")
            limit = "every limit"
    best = summary.best_reward_within_limit
    print(
        f"{summary.episodes_within_limit:,} episodes ({percent(summary.share_within_limit)}) "
        f"are within {limit}"
        + ("." if best is None else f"; the best of them earns {number(best)}."),
        *summary.advice,
        sep="\n",
    )


@app.command("map")
def starter(datasets: Datasets, map_file: MapFile = None) -> None:
    """Print a map to start from, with every signal's range and rate."""
    from fawac.data.reader import starter_map

    print(starter_map(datasets, map_file), end="")


@app.command()
def convert(datasets: Datasets, out: Out, task: TaskName = None, map_file: MapFile = None) -> None:
    """Write what was understood in DSRL's format, with the signals' names."""
    from fawac.data.reader import read_dataset

    dataset = read_dataset(datasets, task, map_file)
    _write_dataset(out, dataset, map_file)
    episodes = dataset.episodes
    print(
        f"Wrote {episodes.count:,} episodes, {len(episodes):,} transitions, to {out}: "
        f"{episodes.observation_dim} observations and {episodes.action_dim} actions."
    )
    if dataset.left_out:
        print(f"Left out: {listed(dataset.left_out)}.")


@app.command()
def tempting(
    datasets: Datasets,
    out: Out,
    up_to: Annotated[
        float, Option(min=0, metavar="COST", help="Thin out the episodes that cost up to this.")
    ] = 30.0,
    seed: Seed = 0,
    map_file: MapFile = None,
) -> None:
    """Write the paper's tempting version: 90% of the episodes with cost up to 30 removed."""
    from fawac.data import summary
    from fawac.data.reader import read_dataset

    dataset = read_dataset(datasets, None, map_file)
    thinned = summary.tempting(dataset.episodes, seed, up_to)
    _write_dataset(out, dataclasses.replace(dataset, episodes=thinned), map_file)
    print(f"Wrote {thinned.count:,} of {dataset.episodes.count:,} episodes to {out}.")


def _write_dataset(out: Path, dataset: "Dataset", map_file: Path | None) -> None:
    """Write a dataset as HDF5, but never over a file that it was read from."""
    from fawac.data.hdf5 import write_hdf5

    inputs = (*dataset.files, *filter(None, [map_file]))
    if out.exists() and any(out.resolve().is_relative_to(each.resolve()) for each in inputs):
        raise DataError(f"{out} is the input, which would be lost. Choose another --out.")
    if out.is_dir():
        raise DataError(f"{out} is a folder. Give --out the name of a file, such as log.hdf5.")

    notes = {"task": dataset.task.name} if dataset.task else {}
    write_hdf5(out, dataset.episodes, notes, dataset.names)
