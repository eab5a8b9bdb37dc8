"""The commands that train: `fawac train`, `fawac calibrate` and `fawac sweep`."""

import itertools
import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from fawac.errors import ConfigError
from fawac_cli.options import (
    ConfigFile,
    Datasets,
    Env,
    MapFile,
    MaxShare,
    Seed,
    TaskName,
    numbers_by_name,
    per_cost,
    warn,
)

if TYPE_CHECKING:
    from fawac.bundle import Bundle
    from fawac.bundle.manifest import Manifest

Preset = Annotated[
    str | None,
    Option(metavar="NAME", help="The set of training settings: default, quick or paper."),
]
Device = Annotated[str | None, Option(metavar="DEVICE", help="A torch device; cpu by default.")]
HISTORY = (
    "Whether the policy uses the recent past: auto (the default; if the log shows that it helps), "
    "on or off."
)
ROUNDS = "The most rounds of improvement in the learned dynamics; 10 by default, 0 for none."
SELECT = (
    "How the actor is chosen: offline (the default; no simulator), sim, or none (the paper's "
    "fixed settings)."
)


def train(
    datasets: Datasets,
    out: Annotated[
        Path, Option(metavar="DIR", help="Where the bundles, report and checkpoints go.")
    ],
    task: TaskName = None,
    cost_limit: Annotated[
        list[str] | None,
        Option(
            metavar="[NAME=]COST",
            help="The limit on an episode's total cost, on average; 20 by default. Repeat it for "
            "named costs.",
        ),
    ] = None,
    max_share: MaxShare = None,
    rate_limit: Annotated[
        list[str] | None,
        Option(
            metavar="ACTION=CHANGE",
            help="The most that an action, by name or position, may change in one step.",
        ),
    ] = None,
    ending_cost: Annotated[
        float | None,
        Option(metavar="COST", help="What it costs when an episode ends early, as in a crash."),
    ] = None,
    variant: Annotated[
        list[str] | None,
        Option(
            metavar="NAME", help="The variant of FAWAC to train: p, m or t; p and m by default."
        ),
    ] = None,
    seed: Annotated[int | None, Option(metavar="N", help="The random seed; 0 by default.")] = None,
    preset: Preset = None,
    select: Annotated[str | None, Option(metavar="MODE", help=SELECT)] = None,
    env: Env = None,
    device: Device = None,
    config: ConfigFile = None,
    map_file: MapFile = None,
    history: Annotated[str | None, Option(metavar="MODE", help=HISTORY)] = None,
    rounds: Annotated[int | None, Option(metavar="N", help=ROUNDS)] = None,
) -> None:
    """Train on logged episodes, and write one bundle a variant. Run it again to resume."""
    from fawac.data.reader import read_dataset
    from fawac_training.config import load_config

    settings = load_config(
        config,
        task=task,
        cost_limit=per_cost("--cost-limit", cost_limit),
        max_share=per_cost("--max-share", max_share),
        rate_limit=numbers_by_name("--rate-limit", rate_limit or [], "speed=0.1") or None,
        ending_cost=ending_cost,
        variants=variant or None,
        seed=seed,
        preset=preset,
        select=select,
        history=history,
        rounds=rounds,
        env=env,
        device=device,
    )
    dataset = read_dataset(datasets, settings.task, map_file)
    settings.limits_for(dataset.episodes.cost_names)

    # Only now, so that bad settings or a bad log are reported without the wait for torch.
    from fawac_training import train as training

    bundles = training.train(dataset, settings, out)
    for bundle in bundles:
        if evaluation := bundle.manifest.evaluation:
            print(
                f"{bundle.folder}: {evaluation.reason}\n  Chosen: {evaluation.chosen.description}."
            )
        if rate_limits := bundle.manifest.describe_rate_limits():
            print(f"  Its rate limits: {rate_limits}.")
        if bundle.manifest.needs_memory:
            print("  It uses the recent past, so call it with a robot_id or on a stream.")
        print_warnings(bundle)
    print(f"Report: {out / training.REPORT_FILE}")
    if not any(
        each.manifest.evaluation and each.manifest.evaluation.looks_safe for each in bundles
    ):
        print("No policy is shown to keep its limits, so serve one only to `fawac check` it.")
    print(f"Next: fawac serve {' '.join(str(bundle.folder) for bundle in bundles)}")


def print_warnings(bundle: "Bundle") -> None:
    """Print what training found doubtful about a bundle's actor and its monitor."""
    manifest = bundle.manifest
    about_actor = manifest.evaluation.warnings if manifest.evaluation else []
    for warning in (*about_actor, *_monitor_warnings(manifest)):
        warn(f"{bundle.name}: {warning}")


def _monitor_warnings(manifest: "Manifest") -> list[str]:
    from fawac.monitor.scores import near_limit_warning
    from fawac.monitor.settings import DEFAULT_ALERT_RATE

    warnings = manifest.monitor.warnings() if manifest.monitor else []
    near_limit = near_limit_warning(manifest, DEFAULT_ALERT_RATE)
    return [*warnings, near_limit] if near_limit else warnings


def calibrate(
    bundle: Annotated[
        Path, Argument(metavar="BUNDLE", help="The bundle whose monitor is refitted.")
    ],
    data: Annotated[
        list[str] | None,
        Option(
            metavar="DATASET", help="A log of this policy's own episodes, in place of a simulator."
        ),
    ] = None,
    out: Annotated[
        Path | None,
        Option(
            metavar="DIR",
            help="Where the new version goes. By default it replaces the bundle, and the old "
            "version is kept beside it.",
        ),
    ] = None,
    task: TaskName = None,
    env: Env = None,
    episodes: Annotated[
        int, Option(min=10, max=100_000, metavar="N", help="How many episodes to simulate.")
    ] = 500,
    linear_response: Annotated[
        bool,
        Option(
            "--linear-response",
            help="Add the response model of `fawac monitor fit`, which sees slow faults and needs "
            "little data. Earlier releases cannot read the result.",
        ),
    ] = False,
    seed: Seed = 0,
    map_file: MapFile = None,
) -> None:
    """Refit a bundle's cost estimate and alert thresholds on real episodes, as a new version."""
    from fawac.bundle import SHIPPED, read_bundle, require_replaceable
    from fawac.data.reader import read_dataset
    from fawac.monitor.scores import calibrated_kind_count, episodes_needed
    from fawac.sim.environment import Simulator, environment_id
    from fawac_training import calibrate as calibration
    from fawac_training.monitor.calibration_data import from_dataset, from_simulator

    if map_file and not data:
        raise ConfigError("--map describes a log. Give that log with --data.")

    old = read_bundle(bundle)
    if not old.manifest.has_actor:
        raise ConfigError(f"{bundle} has no actor. Run `fawac monitor fit` on the newer logs.")
    require_replaceable(out or bundle)
    if out is None and bundle.resolve().is_relative_to(SHIPPED.resolve()):
        raise ConfigError("That bundle is part of the installed package. Give --out.")

    if data:
        evidence = from_dataset(old, read_dataset(data, None, map_file), seed)
    else:
        # Either flag wins over both the environment and the task that the bundle names.
        bundle_env = None if task else old.manifest.env
        env_id = environment_id(env or bundle_env, task or old.manifest.task)
        simulator = Simulator(env_id, old.manifest.ending_cost or 0, old.manifest.cost_names)
        evidence = from_simulator(old, simulator, episodes, seed)
    new = calibration.calibrate(old, evidence, out, seed, linear_response=linear_response)

    print(f"{new.folder}: version {new.version}, fitted on {evidence.description}.")
    if out is None:
        print(f"Version {old.version} is kept in {calibration.previous_folder(old)}.")

    if new.manifest.has_linear_response:
        print("It has the linear response model, which expects this policy's own way of acting.")

    held_out = evidence.held_out
    safe_episodes = int(held_out.within(new.manifest.limits).sum())
    print(f"Alert thresholds come from {safe_episodes} held-out episodes within the limit.")
    needed = episodes_needed(0.05, calibrated_kind_count(new.manifest))
    if safe_episodes < needed:
        warn(f"An alert rate of 5% is guaranteed only from {needed} such episodes.")

    if monitor := new.manifest.monitor:
        for line in monitor.findings():
            print(line)
    for warning in _monitor_warnings(new.manifest):
        warn(warning)
    for limit in new.manifest.limits:
        mean = limit.measure(held_out.only_cost(limit.name).episode_costs).mean()
        if mean > limit.bound:
            said = f"{limit.quantity} is {limit.format(mean)}"
            warn(f"The policy's {said}, over its limit of {limit.format(limit.bound)}.")


def sweep(
    datasets: Annotated[list[str], Argument(metavar="DATASET...", help="One log for each task.")],
    out: Annotated[Path, Option(metavar="DIR", help="Where results and checkpoints go.")],
    cost_limit: Annotated[
        list[float] | None,
        Option(metavar="COST", help="A limit to train for; 10, 20 and 40 by default."),
    ] = None,
    seed: Annotated[
        list[int] | None, Option(metavar="N", help="A random seed; 0, 1 and 2 by default.")
    ] = None,
    method: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="A method to train: p, m, t, priors, bc, bc-safe or bc-top; all by default.",
        ),
    ] = None,
    select: Annotated[list[str] | None, Option(metavar="MODE", help=SELECT)] = None,
    penalty: Annotated[
        list[float] | None,
        Option(metavar="NU", help="The paper's penalty on cost, with --select none."),
    ] = None,
    temperature: Annotated[
        list[float] | None,
        Option(metavar="LAMBDA", help="The paper's temperature, with --select none."),
    ] = None,
    tempting: Annotated[
        bool, Option("--tempting", help="Train on each log as `fawac data tempting` thins it.")
    ] = False,
    episodes: Annotated[
        int,
        Option(min=1, max=1000, metavar="N", help="How many episodes each policy is scored on."),
    ] = 20,
    preset: Preset = None,
    env: Env = None,
    config: ConfigFile = None,
    workers: Annotated[
        int, Option(min=1, max=256, metavar="N", help="How many runs train at once.")
    ] = min(os.cpu_count() or 1, 8),
    ray_address: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on this Ray cluster.")
    ] = None,
    map_file: MapFile = None,
) -> None:
    """Train and score each mix of task, limit, seed and method. Run it again to resume."""
    from fawac.data.reader import read_dataset
    from fawac.files import write_atomically
    from fawac_training.config import load_config
    from fawac_training.sweep import runner
    from fawac_training.sweep.job import METHODS, cells_of
    from fawac_training.sweep.table import choices, tables

    axes = {
        "cost_limit": cost_limit or [10, 20, 40],
        "seed": seed or [0, 1, 2],
        "select": select,
        "penalty": penalty,
        "temperature": temperature,
    }
    given = {name: values for name, values in axes.items() if isinstance(values, list) and values}
    configs = [
        load_config(config, preset=preset, env=env, **dict(zip(given, values, strict=True)))
        for values in itertools.product(*given.values())
    ]
    if (penalty or temperature) and all(each.select != "none" for each in configs):
        raise ConfigError("--penalty and --temperature apply only with --select none.")

    cells = cells_of(method or METHODS, configs)
    data = [read_dataset([source], configs[0].task, map_file) for source in datasets]
    results = runner.sweep(data, cells, out, episodes, tempting, workers, ray_address)

    text = tables(results)
    write_atomically(out / "table.md", text)
    write_atomically(out / "runs.md", choices(results))
    print(text, end="")
