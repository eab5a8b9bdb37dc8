"""Simulated robots that only report: python -m benchmarks.senders ADDRESS ROBOTS SECONDS

Each has a connection of its own, and sends what a robot at 60 Hz would: a report as an episode
begins, counts as often as the server asks, and an outcome every 20 seconds. One episode in twenty
raises an alert, with its black box. It prints its totals once all are connected, just before they
stop, and at the end.
"""

import asyncio
import gc
import json
import random
import resource
import sys
import time
import uuid
from collections import Counter
from collections.abc import Iterator
from typing import Any

import grpc
import uvloop

from fawac.monitor.routing import Routing
from fawac.v1.on_robot_pb2 import Briefing, ConnectRequest, Progress
from fawac.v1.on_robot_pb2_grpc import OnRobotServiceStub
from fawac_client import Security
from fawac_client.onboard.server_stream import RARE_PINGS

HZ, EPISODE_SECONDS, ALERTING_SHARE = 60, 20.0, 0.05
CONNECTIONS_A_SECOND = 400
BLACK_BOX = bytes(150 * 18 * 4)
totals: Counter[str] = Counter()


class Sender:
    def __init__(self, number: int, briefing: Briefing) -> None:
        self.robot_id, self.rng, self.report_seconds = f"r{number}", random.Random(number), 0.5
        self.routing = Routing(
            briefing.default_policy,
            briefing.experiment,
            briefing.epoch,
            briefing.unit,
            dict(briefing.shares),
        )
        self.versions = {offer.policy: offer.version for offer in briefing.offers}
        self.progress = Progress(sender=number + 1, robot_id=self.robot_id)

    def episode(self, seconds: float) -> Iterator[tuple[float, ConnectRequest]]:
        """Each request, with the time to wait before it."""
        progress, ids = self.progress, (self.robot_id, uuid.uuid4().hex)
        routed = self.routing.route(*ids)
        token = routed._replace(policy_version=self.versions[routed.policy]).encode(*ids)
        progress.episode_id, progress.assignment, progress.steps = ids[1], token, 0
        del progress.firing[:]
        alerts, pause, left = self.rng.random() < ALERTING_SHARE, 0.0, seconds
        while True:
            left, steps, request = left - pause, max(round(HZ * pause), 1), ConnectRequest()
            progress.sequence += 1
            progress.steps += steps
            progress.reward, progress.cost = progress.steps, 0
            progress.new_steps.cost_value_counts[:] = [steps] + [0] * 10
            sent = request.reports.add(ticket=1, progress=progress).progress
            if alerts and pause:
                sent.changes.append(
                    progress.firing.add(kind="infeasible", firing=True, message="V_c")
                )
                sent.firing.extend(progress.firing)
                sent.clips.add(kind="infeasible", step=progress.steps, rows=BLACK_BOX)
                alerts, totals["alerts"] = False, totals["alerts"] + 1
            totals["steps"] += steps
            if left <= 1e-9:
                ending = request.reports.add(ticket=2).ending
                ending.robot_id, ending.episode_id, ending.assignment = *ids, token
                ending.total_reward, ending.total_cost = self.rng.gauss(500, 50), self.rng.random()
                ending.steps = progress.steps
                totals["outcomes"] += 1
                yield pause, request
                return
            yield pause, request
            pause = min(self.report_seconds, left)


async def run(number: int, address: str, until: float) -> None:
    await asyncio.sleep(number / CONNECTIONS_A_SECOND)
    async with Security().channel(grpc.aio, address, RARE_PINGS) as channel:
        stream: Any = OnRobotServiceStub(channel).Connect()
        response, unconfirmed = await stream.read(), 0
        sender = Sender(number, response.briefing)
        totals["connected"] += 1
        seconds, due = sender.rng.uniform(0, EPISODE_SECONDS), time.monotonic()
        while due < until:
            for pause, request in sender.episode(min(seconds, until - due)):
                await asyncio.sleep((due := due + pause) - time.monotonic())
                unconfirmed += len(request.reports)
                alerts = bool(request.reports[0].progress.changes)
                request.wants_reply = alerts or unconfirmed > response.quiet_reports
                await stream.write(request)
                totals["requests"] += 1
                while unconfirmed and (request.wants_reply or len(request.reports) > 1):
                    response = await stream.read()
                    unconfirmed -= len(response.receipts)
                sender.report_seconds = response.report_seconds
            seconds, due = EPISODE_SECONDS, due + 1e-6


async def main(address: str, robots: int, seconds: float) -> None:
    until = time.monotonic() + robots / CONNECTIONS_A_SECOND + seconds
    running = asyncio.gather(*(run(number, address, until) for number in range(robots)))
    while totals["connected"] < robots and not running.done():
        await asyncio.sleep(0.1)
    print(json.dumps(totals), flush=True)
    await asyncio.sleep(until - 1 - time.monotonic())
    print(json.dumps(totals), flush=True)
    await running
    print(json.dumps(totals), flush=True)


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_NOFILE, resource.getrlimit(resource.RLIMIT_NOFILE)[1:] * 2)
    gc.disable()  # Its pauses would bunch the reports, as no fleet's would.
    uvloop.run(main(sys.argv[1], int(sys.argv[2]), float(sys.argv[3])))
