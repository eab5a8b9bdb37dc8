"""The demo's last stage: an A/B test that runs until the server gives its verdict."""

import contextlib
import time
from collections.abc import Sequence
from pathlib import Path

from fawac.data.episodes import Episodes
from fawac.display.wording import number
from fawac.errors import FawacError
from fawac.files import write_atomically
from fawac_cli.demo.output import progress, say
from fawac_cli.demo.robot import robot_process
from fawac_cli.options import print_table
from fawac_client.admin import AdminClient
from fawac_client.check.run import SEEDS_PER_RUN
from fawac_serving.experiments.present import html_of
from fawac_serving.experiments.statistics.analysis import Arm, Interval
from fawac_serving.experiments.statistics.evidence import ALPHA
from fawac_serving.experiments.statistics.verdict import Report

ROBOTS = 2
MAX_EPISODES = 1_600
MARGIN_SHARE = 0.05  # Of the best reward that the log earned within the limit.
FIRST_SEED = 2_000  # Past those of the earlier stages.
SECONDS_BETWEEN_LOOKS = 1.0


def margin_for(log: Episodes, cost_limit: float) -> float:
    """Return the difference in mean reward that counts as a tie.

    It comes from the log alone, so no result of the policies can bear on it.
    """
    best_reward = log.episode_rewards[log.episode_costs <= cost_limit].max()
    return float(round(MARGIN_SHARE * best_reward))


def run_ab_test(
    address: str,
    names: Sequence[str],
    margin: float,
    scratch: Path,
    page: Path,
    seed: int,
    max_episodes: int = MAX_EPISODES,
) -> None:
    """Split simulated episodes evenly between policies, print the verdict, and write its page.

    Args:
        address: The server, as HOST:PORT. It must have no experiment yet.
        names: The two policies. The first is the control.
        margin: Mean rewards that are this close are a tie.
        scratch: A folder for the robots' own files.
        page: The HTML file to write.
        seed: Seeds the episodes. Which policy runs each is drawn anew in every run.
        max_episodes: The test ends after this many, even with no verdict.

    Raises:
        FawacError: A simulated robot failed.
    """
    with AdminClient(address) as admin:
        admin.start("demo", dict.fromkeys(names, 50), unit="episode", margin=margin)
        say(_rules(_read_report(admin), margin, max_episodes))
        report = _run_until_verdict(admin, scratch, seed, max_episodes)

    print()
    header = ["", "episodes", "mean reward", "mean cost (interval)"]
    print_table(header, map(_arm_row, report.arms))
    for difference in report.differences:
        pair = f"{difference.policy} minus {difference.against}"
        print(f"Mean reward, {pair}: {_with_interval(difference.reward)}")

    print()
    episodes = _finished_episodes(report)
    if report.status == "not decided":
        say(f"No verdict within {episodes:,} episodes. {report.sentence}")
    else:
        say(f"Verdict after {episodes:,} episodes: {report.status}. {report.sentence}")
    for note in report.notes:
        say(note)

    write_atomically(page, html_of(report))
    print(f"Page: {page}")


def _rules(report: Report, margin: float, max_episodes: int) -> str:
    low, high = report.reward_range or (None, None)
    bounds = f"cost at most {number(report.cost_bound)}"
    if report.reward_range:
        bounds = f"earn {number(low)} to {number(high)} and {bounds}"
    return (
        f"The server picks a policy at random for each episode of {ROBOTS} simulated robots. "
        f"The rules are fixed first: an episode can {bounds}, and mean rewards within "
        f"{margin:g} are a tie ({MARGIN_SHARE:.0%} of the log's best episode within the limit). "
        f"The {1 - ALPHA:.0%} intervals hold however often we look, so the test stops at its "
        f"verdict, or after {max_episodes:,} episodes."
    )


def _run_until_verdict(admin: AdminClient, scratch: Path, seed: int, max_episodes: int) -> Report:
    episodes_each = max_episodes // ROBOTS
    with contextlib.ExitStack() as stack:
        relabel = stack.enter_context(progress("Starting the robots"))
        robots = []
        for index in range(ROBOTS):
            first_seed = seed * SEEDS_PER_RUN + FIRST_SEED + index * episodes_each
            seeds = range(first_seed, first_seed + episodes_each)
            process = robot_process(admin.address, scratch / f"robot-{index + 1}", seeds)
            robots.append(stack.enter_context(process))

        while True:
            # Read before the report, so that the last report holds the last episodes.
            statuses = [robot.poll() for robot in robots]
            time.sleep(SECONDS_BETWEEN_LOOKS)
            report = _read_report(admin)
            if report.status != "not decided":
                return report
            if any(statuses):
                raise FawacError("A simulated robot failed, so the A/B test could not finish.")
            if None not in statuses:
                return report
            relabel(f"{_finished_episodes(report):,} episodes, no verdict yet")


def _read_report(admin: AdminClient) -> Report:
    return Report.model_validate_json(admin.report_json())


def _finished_episodes(report: Report) -> int:
    return sum(arm.episodes for arm in report.arms)


def _arm_row(arm: Arm) -> list[str]:
    cost = _with_interval(arm.cost) if arm.cost else "unknown"
    return [arm.policy, str(arm.episodes), number(arm.reward), cost]


def _with_interval(interval: Interval) -> str:
    if interval.low is None or interval.high is None:
        return number(interval.mean)
    return f"{number(interval.mean)} ({number(interval.low)} to {number(interval.high)})"
