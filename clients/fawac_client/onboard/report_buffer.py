"""What the control loop notes of each episode, and the reports that are read from it.

The loop only appends and adds, and one other thread reads. Totals only rise, so what a reading
misses of a step is in the next, and neither thread needs a lock.
"""

import itertools
import random
from array import array
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from operator import sub

import numpy as np

from fawac.monitor.blackbox import Clip
from fawac.monitor.counts import Counts
from fawac.monitor.runner import EpisodeRunner
from fawac.monitor.settings import Event
from fawac.v1 import on_robot_pb2 as pb
from fawac.v1.on_robot_pb2 import AlertChange, NewSteps, Progress, Report
from fawac.v1.policy_pb2 import EndEpisodeRequest
from fawac_client.onboard import clock

MOST_NUMBERS_IN_A_REPORT = 1 << 16


class EpisodeLog:
    """What is yet to be reported of one episode, or of one window.

    Args:
        head: The fields of its reports that never change.
        runner: The episode's.
        is_recorded: Whether the server records, and so wants every step's row.
    """

    def __init__(self, head: Progress, runner: EpisodeRunner, is_recorded: bool) -> None:
        self.head = head
        self.runner = runner
        self.monitor = runner.monitor
        self.totals = runner.monitor.totals
        manifest = runner.monitor.settings.manifest
        self.cost_value = 0.0
        self.counts = Counts()
        self.counts.fit_buckets(runner.monitor.settings.kappa)
        self.changes: deque[Event] = deque()
        self.clips: deque[Clip] = deque()
        self.rows = array("f") if is_recorded else None
        self._last_row: list[float] = []
        self.ending: EndEpisodeRequest | None = None
        self.is_in_buffer = False
        self.is_idle = True  # Its next step is reported at once, lest a slow robot look silent.
        # The reader's own.
        self._width = 1 + len(manifest.cost_names) + manifest.observation_dim + manifest.action_dim
        self._steps_read = self._rows_read = 0
        self._counts_read = [0] * (3 + len(self.counts.cost_value.counts))
        self._sum_read = 0.0
        self._by_cost_read: Counter[str] = Counter()

    def cut(self, ending: EndEpisodeRequest) -> None:
        """End a window. The runner goes on, so this log keeps a copy of its totals."""
        ending.continues = True
        self.totals = replace(self.totals)
        self.end(ending)

    def end(self, ending: EndEpisodeRequest) -> None:
        """Add the outcome, after which the control loop writes no more."""
        self.add_row(ending.applied_action, [])
        ending.overridden_steps = self.runner.overrides.steps
        ending.checks_in = True
        self.ending = ending

    def add_row(self, applied: Sequence[float], row: list[float]) -> None:
        """Add a step for the recording. Each waits for the next to say what was really applied."""
        last = self._last_row
        self._last_row = row
        if last and self.rows is not None:
            if applied and len(applied) == self.monitor.settings.manifest.action_dim:
                last[-len(applied) :] = applied
            self.rows.fromlist(last)

    def read(self) -> Iterator[Progress]:
        """Yield reports of what has happened since the last reading, if anything has."""
        steps = self.totals.steps
        new = self._new_steps()
        if steps == self._steps_read and not (
            self.changes
            or self.clips
            or self.rows
            or any(new.cost_value_counts)
            or new.cost_value_sum
        ):
            self.is_idle = True
            return
        self._steps_read = steps
        yield self._progress(new)
        while self.rows and len(self.rows) > self._width:
            yield self._progress(self._new_steps())

    def _new_steps(self) -> NewSteps:
        counts = self.counts
        total = self.counts.cost_value.total
        now = [counts.infeasible, counts.out_of_distribution, counts.shielded]
        now += counts.cost_value.counts
        infeasible, out_of_distribution, shielded, *buckets = map(sub, now, self._counts_read)
        added = total - self._sum_read
        self._counts_read = now
        self._sum_read = total
        by_cost = Counter(dict(counts.infeasible_by_cost)) - self._by_cost_read
        self._by_cost_read += by_cost
        return NewSteps(
            infeasible=infeasible,
            out_of_distribution=out_of_distribution,
            shielded=shielded,
            cost_value_counts=buckets,
            cost_value_sum=added,
            infeasible_by_cost=by_cost,
        )

    def _progress(self, new: NewSteps) -> Progress:
        if self.rows:
            taken = self.rows[: max(MOST_NUMBERS_IN_A_REPORT // self._width, 1) * self._width]
            del self.rows[: len(taken)]
            new.first_row = self._rows_read
            new.rows = np.asarray(taken, "<f4").tobytes()
            self._rows_read += len(taken) // self._width
        totals = self.totals
        earlier = totals.steps - 1  # The last step's reward and cost come with the next.
        # Before the changes, so that no clip arrives ahead of its alert; the latest of each kind.
        clips = {clip.kind: clip for clip in [self.clips.popleft() for _ in range(len(self.clips))]}
        progress = Progress(
            clips=[pb.Clip(**clip._asdict()) for clip in clips.values()],
            steps=totals.steps,
            reward=totals.reward if totals.reward_reports >= earlier else None,
            cost=totals.cost if totals.cost_reports >= earlier else None,
            named_costs=totals.named_costs,
            infeasible_steps=totals.infeasible_steps,
            out_of_distribution_steps=totals.out_of_distribution_steps,
            shielded_steps=totals.shielded_steps,
            cost_value=self.cost_value,
            new_steps=new,
            changes=_changes([self.changes.popleft() for _ in range(len(self.changes))]),
            firing=_changes(list(self.monitor.firing.values())),
        )
        progress.MergeFrom(self.head)
        return progress


def _changes(events: Iterable[Event]) -> list[AlertChange]:
    return [
        AlertChange(kind=kind, firing=firing, message=text, peak=peak and pb.Peak(**peak._asdict()))
        for kind, firing, text, peak in events
    ]


class ReportBuffer:
    """The logs of the episodes that have not been wholly reported, the oldest first."""

    def __init__(self) -> None:
        self.episode_logs: deque[EpisodeLog] = deque()
        self._sender = random.SystemRandom().getrandbits(64)
        self._sequence = itertools.count(1)

    def read(self) -> Iterator[Report]:
        """Yield numbered reports of all that is new. A log stays until its outcome is taken."""
        for episode_log in list(self.episode_logs):
            # First, so that no step can come between the counts and it.
            ending = episode_log.ending
            for progress in episode_log.read():
                progress.sender = self._sender
                progress.sequence = next(self._sequence)
                clock.stamp(progress)
                yield Report(progress=progress)
            if ending is not None:
                yield Report(ending=ending)
                self.episode_logs.popleft()
