"""The `fawac monitor` commands: fit a monitor to any controller's logs, and replay logs on one."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from fawac.errors import ConfigError
from fawac.names import listed
from fawac_cli.help import App
from fawac_cli.options import AsJson, MapFile, Seed, per_cost, print_json, print_table, share, warn

if TYPE_CHECKING:
    from fawac.bundle.manifest import Manifest
    from fawac.replay.result import Replay

MOST_PRINTED_ALERTS = 200

app = App(
    no_args_is_help=True, help="Watch the controller that you have: fit a monitor, and replay logs."
)
Logs = Annotated[
    list[str],
    Argument(metavar="LOG...", help="Logs (ROS bags, CSV, HDF5 and more), or their folders."),
]


@app.command()
def fit(
    logs: Logs,
    out: Annotated[Path, Option(metavar="BUNDLE", help="The folder to write.")],
    map_file: MapFile = None,
    cost_limit: Annotated[
        list[str] | None,
        Option(
            metavar="[NAME=]COST",
            help="The limit on an episode's total cost. By default, what 90% of the log keeps.",
        ),
    ] = None,
    seed: Seed = 0,
) -> None:
    """Make a bundle with no actor from healthy logs of any controller. It needs only sensors."""
    from fawac.bundle import require_replaceable
    from fawac.data.mapping.file import MonitorMap, read_map
    from fawac.data.reader import read_dataset

    limit = per_cost("--cost-limit", cost_limit)
    require_replaceable(out)
    dataset = read_dataset(logs, None, MonitorMap.of(read_map(map_file)))
    from fawac_training.fit_monitor import fit_monitor  # Only now, since torch is slow to load.

    bundle = fit_monitor(dataset, out, limit, seed)
    episodes = dataset.episodes
    print(
        f"{out}: version {bundle.version}, fitted on {len(episodes):,} steps in "
        f"{episodes.count:,} episode{'s' * (episodes.count != 1)}."
    )
    _print_what_it_watches(bundle.manifest, is_limit_given=limit is not None)
    _print_false_alert_rate(bundle.manifest)
    spans = episodes.cut(bundle.manifest.episode_steps)
    for each, totals in zip(bundle.manifest.limits, spans.cost_totals.T, strict=True):
        if totals.mean() > each.total:
            warn(
                f"The logged controller's {each.quantity} is {each.format(totals.mean())}, over "
                f"the limit of {each.total:g}. So it will often be flagged, and an experiment "
                "would stop it. To hear only of unusual runs, raise --cost-limit or leave it out."
            )


def _print_what_it_watches(manifest: "Manifest", is_limit_given: bool) -> None:
    from fawac.costs.limits import describe_limits

    actions = f"{manifest.action_dim} actions" if manifest.action_dim else "no action"
    print(f"It watches {manifest.observation_dim} observed values and {actions}.")
    if not manifest.has_cost:
        print("The logs have no cost, so it alerts on faults only.")
        return
    origin = " That is what 90% of the log keeps; --cost-limit sets your own."
    print(
        f"It also watches {describe_limits(manifest.limits)}, for an episode or "
        f"{manifest.episode_steps:,} steps.{'' if is_limit_given else origin}"
    )


def _print_false_alert_rate(manifest: "Manifest") -> None:
    from fawac.monitor.scores import describe_rate, expected_rate, least_rate
    from fawac.monitor.settings import DEFAULT_ALERT_RATE

    assert manifest.monitor is not None
    least = least_rate(manifest)
    expected = expected_rate(manifest, DEFAULT_ALERT_RATE)
    print(f"Expect false alerts in up to {describe_rate(manifest, expected)}.")
    if least < DEFAULT_ALERT_RATE:
        print(
            f"The lowest --alert-rate that these logs support is {describe_rate(manifest, least)}."
        )
    else:
        print("A lower rate takes more logs.")
    if manifest.monitor.alerts.window_steps:
        print("With so few episodes that is an estimate, for conditions like those of the logs.")


@app.command()
def replay(
    bundle: Annotated[
        Path, Argument(metavar="BUNDLE", help="The folder of a monitor, or of a policy.")
    ],
    logs: Logs,
    map_file: MapFile = None,
    alert_rate: Annotated[
        float,
        Option(
            metavar="SHARE",
            parser=share,
            help="The share of safe episodes that may alert, as a server's.",
        ),
    ] = 0.05,
    as_json: AsJson = False,
    html: Annotated[
        Path | None,
        Option(metavar="FILE", help="Write a page that draws the alerts on the signals."),
    ] = None,
) -> None:
    """List the alerts that a bundle would have raised in recorded logs."""
    from fawac.bundle import read_bundle
    from fawac.data.mapping.file import read_map
    from fawac.display.progress import StepCounter
    from fawac.replay import run

    if not 0 < alert_rate < 1:
        raise ConfigError("--alert-rate is a share, over 0 and under 1, such as 0.05 or 5%.")
    if html and html.suffix.lower() not in (".html", ".htm"):
        raise ConfigError(f"{html} might be a log. Give --html a name that ends in .html.")
    loaded = read_bundle(bundle)
    page = None
    if html:
        from fawac.replay.page import ReplayPage

        page = ReplayPage(loaded.manifest, alert_rate)
    counter = StepCounter("replaying")

    def on_trace(trace: run.Trace) -> None:
        counter.add(len(trace.scores))
        if page:
            page.add(trace)

    result = run.replay(loaded, logs, read_map(map_file), alert_rate, on_trace)
    for note in result.notes:
        logging.warning("%s", note)
    if page and html:
        page.write(html, result)
    if as_json:
        print_json(result)
    else:
        _print_alerts(result)


def _print_alerts(result: "Replay") -> None:
    rows = [
        [
            each.log,
            each.when,
            f"{each.first_step} to {each.last_step}",
            each.kind,
            listed(each.signals, 3) or each.message,
        ]
        for each in result.alerts[:MOST_PRINTED_ALERTS]
    ]
    if rows:
        print_table(["log", "time", "rows", "alert", "look at"], rows)
    if len(result.alerts) > len(rows):
        print(f"And {len(result.alerts) - len(rows):,} more, which --json lists.")
    print(result.summary())
