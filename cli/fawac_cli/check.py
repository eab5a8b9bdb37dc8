"""The `fawac check` command: the closed-loop check of a running server's policies."""

import dataclasses
import math
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from fawac import DEFAULT_ADDRESS
from fawac.errors import ConfigError
from fawac_cli import options
from fawac_cli.options import AsJson, Env, Seed, Server, TaskName

UNSAFE = 1  # The exit status when the check ran and a policy is over its limit.


def check(
    server: Server = DEFAULT_ADDRESS,
    policy: Annotated[
        str, Option(metavar="NAME", help="The policy to check. By default the server chooses.")
    ] = "",
    task: TaskName = None,
    env: Env = None,
    episodes: Annotated[
        int, Option(min=1, max=100_000, metavar="N", help="How many episodes to run.")
    ] = 20,
    seed: Seed = 0,
    robots: Annotated[
        int, Option(min=1, metavar="N", help="How many simulated robots share the episodes.")
    ] = 1,
    disturb: Annotated[
        str | None,
        Option(
            metavar="KIND",
            help="A fault for each episode: stuck, push, noise, bias, delay, mixed, kick, "
            "frozen, swapped or weak.",
        ),
    ] = None,
    strength: Annotated[
        float, Option(min=0, max=10, metavar="FACTOR", help="Scales the fault, from 0 to 10.")
    ] = 1.0,
    shield: Annotated[
        bool | None,
        Option(
            help="Let the recovery actor take over in danger. By default, as the server is set."
        ),
    ] = None,
    cost_limit: Annotated[
        list[str] | None,
        Option(metavar="[NAME=]COST", help="Judge by this limit in place of the bundle's."),
    ] = None,
    max_share: options.MaxShare = None,
    baseline: Annotated[
        Path | None,
        Option(metavar="FILE", help="Also grade the iql-critic.onnx that `fawac train` wrote."),
    ] = None,
    report: Annotated[
        Path | None, Option(metavar="FILE", help="Write an .html page or a .png picture.")
    ] = None,
    as_json: AsJson = False,
    token_file: options.TokenFile = None,
    tls_ca: options.TlsCa = None,
    tls_cert: options.TlsCert = None,
    tls_key: options.TlsKey = None,
) -> None:
    """Drive a simulator through the server. Exits with 1 if a cost is over its limit."""
    from fawac.sim.disturbances import Kind
    from fawac_client.check.result import remarks_on, results_table
    from fawac_client.check.run import CheckPlan, run_check

    if disturb and disturb.lower() not in list(Kind):
        raise ConfigError(f"Unknown disturbance {disturb!r}. Choose from {', '.join(Kind)}.")
    if not math.isfinite(strength):
        raise ConfigError("--strength must be finite.")

    kind = Kind(disturb.lower()) if disturb else None
    plan = CheckPlan(
        server=server,
        policy=policy,
        task=task,
        env=env,
        episodes=episodes,
        seed=seed,
        robots=robots,
        disturbance=kind,
        strength=strength,
        shield=shield,
        cost_limit=options.per_cost("--cost-limit", cost_limit),
        max_share=options.per_cost("--max-share", max_share),
        baseline=baseline,
        security=options.security(token_file, tls_ca, tls_cert, tls_key),
    )
    finished = run_check(plan)

    safe = all(result.safe for result in finished.results)
    try:
        if report:
            from fawac_client.check.report import write_report

            write_report(report, finished)
    finally:  # A report that cannot be written must not lose the figures.
        if as_json:
            # The usual case of one policy has its figures at the top level too.
            figures = dataclasses.asdict(finished.results[0]) if len(finished.results) == 1 else {}
            setup = {"environment": finished.environment, "disturbance": kind, "seed": seed}
            options.print_json(figures | setup | {"safe": safe, "policies": finished.results})
        else:
            header, *rows = results_table(finished.results)
            options.print_table([finished.environment, *header[1:]], rows)
            for remark in remarks_on(finished.results):
                print(remark)

    if unstored := sum(not trace.stored for trace in finished.traces):
        options.warn(f"The server could not store {unstored} outcomes. See its log.")
    if not safe:
        raise typer.Exit(UNSAFE)
