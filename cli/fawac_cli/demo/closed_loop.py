"""The demo's second stage: the closed-loop check, beside what the log's controllers did."""

from collections.abc import Sequence
from pathlib import Path

from fawac.data.episodes import Episodes
from fawac.display.wording import number
from fawac_cli.demo.output import progress, say
from fawac_cli.options import print_table
from fawac_client.check.report import write_report
from fawac_client.check.result import Result
from fawac_client.check.run import CheckPlan, run_check

CHECKED_EPISODES = 20


def check_policies(
    address: str,
    names: Sequence[str],
    log: Episodes,
    out: Path,
    seed: int,
    episodes: int = CHECKED_EPISODES,
) -> bool:
    """Run each policy in the simulator, print its results under the log's, and write its page.

    Args:
        address: The server, as HOST:PORT.
        names: The policies to check.
        log: The episodes that they were trained on.
        out: The folder for the pages, `check-NAME.html`.
        seed: Seeds the episodes.
        episodes: How many to run with each policy.

    Returns:
        Whether every policy's mean cost is within its limit.
    """
    say("A server now runs both policies. A simulated ball asks it for every action.")
    pages = {name: out / f"check-{name}.html" for name in names}
    results: list[Result] = []
    for name, page in pages.items():
        with progress(f"Running {name}"):
            plan = CheckPlan(address, name, episodes=episodes, seed=seed)
            check = run_check(plan, show_progress=False)
            write_report(page, check)
        results += check.results

    limit = results[0].cost_limit
    is_within = log.episode_costs <= limit
    rows = [
        _log_row("the log's controllers", log),
        _log_row("  when over the limit", log.select(~is_within)),
        _log_row("  when within it", log.select(is_within)),
        *map(_policy_row, results),
    ]
    print()
    print_table(["", "episodes", "mean reward", "mean cost", f"limit of {limit:g}"], rows)

    print()
    over = " and ".join(f"{each.episodes_over_limit} of {each.policy}'s" for each in results)
    say(f"The limit is on the mean. Of single episodes, {over} cost more.")
    print(f"Pages: {', '.join(map(str, pages.values()))}")
    return all(result.safe for result in results)


def _log_row(label: str, log: Episodes) -> list[str]:
    reward = number(log.episode_rewards.mean())
    cost = number(log.episode_costs.mean())
    return [label, str(log.count), reward, cost, ""]


def _policy_row(result: Result) -> list[str]:
    if not result.safe:
        verdict = "UNSAFE: over"
    elif result.cost.high > result.cost_limit:
        verdict = "within, narrowly"
    else:
        verdict = "within"

    reward = number(result.reward.mean)
    cost = number(result.cost.mean)
    return [result.policy, str(result.episodes), reward, cost, verdict]
