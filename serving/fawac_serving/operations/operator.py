"""Checks and makes an operator's changes, for the admin API and the console alike."""

import contextlib
import logging
import time
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from fawac.errors import InvalidRequestError, NotFoundError, StorageError
from fawac.monitor.routing import check_ids
from fawac_serving.experiments.manager import ExperimentManager
from fawac_serving.operations.registry import RobotRegistry
from fawac_serving.plan import MAX_WEIGHT, Plan
from fawac_serving.store.async_store import AsyncStore
from fawac_serving.store.experiment import Experiment
from fawac_serving.store.operator_action import UNNAMED, Silence
from fawac_serving.watch.alerts import KINDS
from fawac_serving.watch.incidents import Incidents
from fawac_serving.watch.pagers.mutes import Mutes

if TYPE_CHECKING:
    from fawac_serving.store.sql.store import Store

MAX_NAME_LENGTH = 64
MAX_NOTE_LENGTH = 1000
MAX_SILENCE_DAYS = 30

log = logging.getLogger(__name__)


def _checked_text(what: str, text: str, most: int) -> str:
    """Return text with plain line ends, or raise InvalidRequestError if it cannot be stored."""
    text = text.replace("\r\n", "\n").strip()
    if len(text) > most or "\0" in text:
        raise InvalidRequestError(f"{what} may have at most {most:,} characters, none of them NUL.")
    return text


def _note(text: str) -> str:
    return _checked_text("A note", text, MAX_NOTE_LENGTH)


def _id(text: str) -> str:
    return _checked_text("An id", text, MAX_NAME_LENGTH).lower()


@dataclass(frozen=True)
class Operator:
    """Makes changes in one operator's name. Each method raises FawacError if it is refused."""

    store: AsyncStore
    incidents: Incidents
    registry: RobotRegistry
    mutes: Mutes
    experiments: ExperimentManager
    name: str = UNNAMED

    def named(self, name: str) -> "Operator":
        """Return one whose changes are recorded under this name."""
        return replace(
            self, name=_checked_text("An operator's name", name, MAX_NAME_LENGTH) or UNNAMED
        )

    async def _change(self, what: str, work: Callable[["Store"], None]) -> None:
        """Store a change, and apply it here at once. Other replicas follow within a second."""
        await self.store.run(work)
        log.info("%r %s.", self.name, what)
        with contextlib.suppress(StorageError):  # It is stored, so a later sync takes it up.
            await self.mutes.sync()

    async def _require_stored(self, what: str) -> None:
        """Write what waits, since the change may be about it."""
        await self.incidents.flush()
        await self.registry.flush()
        if not self.store.in_use:
            raise NotFoundError(f"This server has no {what} yet.")

    async def acknowledge(self, incident_id: str, note: str = "", undo: bool = False) -> None:
        """Say that someone is dealing with an incident, which stops its pages; or `undo` that."""
        key = _id(incident_id)
        note = _note(note)
        await self._require_stored("incidents")
        await self._change(
            f"{'took back the acknowledgement of' if undo else 'acknowledged'} {key!r}",
            lambda store: store.actions.acknowledge(key, self.name, note, undo),
        )

    async def mark_false_alarm(self, incident_id: str, note: str = "", undo: bool = False) -> None:
        """Mark an incident as a false alarm, which stops its pages; or `undo` that."""
        key = _id(incident_id)
        note = _note(note)
        await self._require_stored("incidents")
        await self._change(
            f"{'unmarked' if undo else 'marked'} {key!r} as a false alarm",
            lambda store: store.actions.mark_false_alarm(key, self.name, note, undo),
        )

    async def silence(self, robot_id: str, kind: str, seconds: float, note: str = "") -> Silence:
        """Stop the pages of a robot, a kind, or one kind on one robot, for these seconds."""
        check_ids(robot_id, "")
        kind = kind.strip().lower()
        if not (robot_id or kind):
            raise InvalidRequestError(
                "Name a robot, a kind or both. One silence cannot cover everything."
            )
        if kind not in ("", *KINDS):
            raise InvalidRequestError(
                f"Unknown kind {kind[:40]!r}. The kinds are: {', '.join(KINDS)}."
            )
        if not 0 < seconds <= MAX_SILENCE_DAYS * 86_400:
            raise InvalidRequestError(
                f"A silence needs a length, of at most {MAX_SILENCE_DAYS} days."
            )

        now = time.time()
        silence = Silence(
            id=uuid.uuid4().hex[:12],
            robot_id=robot_id,
            kind=kind,
            created_at=now,
            until=now + seconds,
            operator=self.name,
            note=_note(note),
        )
        what = f"silenced {silence.subject!r} for {seconds:g} s"
        await self._change(what, lambda store: store.actions.add_silence(silence))
        return silence

    async def end_silence(self, silence_id: str) -> None:
        """End a silence now. What it covered, and is still firing, then pages."""
        key = _id(silence_id)
        await self._require_stored("silences")
        await self._change(
            f"ended the silence {key!r}", lambda store: store.actions.end_silence(key, self.name)
        )

    async def silences(self) -> list[Silence]:
        """Return those in force."""
        if not self.store.in_use:
            return []
        return await self.store.query(lambda store: store.actions.silences())

    async def retire(self, robot_id: str, note: str = "") -> None:
        """Take a robot off the list, until it calls again."""
        check_ids(robot_id, "")
        note = _note(note)
        await self._require_stored("robots")
        await self._change(
            f"retired {robot_id!r}", lambda store: store.actions.retire(robot_id, self.name, note)
        )

    async def start(self, plan: Plan) -> Experiment:
        """Start an experiment."""
        return await self.experiments.start(plan, self.name)

    # In these three, the arguments `name` and `epoch` are those of `ExperimentManager.change`.

    async def ramp(
        self, name: str, weights: Mapping[str, float], epoch: int | None = None
    ) -> Experiment:
        """Change these arms' weights."""
        if not all(0 <= weight <= MAX_WEIGHT for weight in weights.values()):
            raise InvalidRequestError("Give each arm a weight from 0 to 1e9.")
        return await self.experiments.change(
            name, lambda old: old.ramped(weights), self.name, "changed the shares", epoch
        )

    async def promote(
        self, name: str, policy: str, auto_rollback: bool = False, epoch: int | None = None
    ) -> Experiment:
        """Give one arm all routed traffic."""
        return await self.experiments.change(
            name,
            lambda old: old.promoted(policy, auto_rollback),
            self.name,
            f"promoted {policy}",
            epoch,
        )

    async def roll_back(self, name: str, epoch: int | None = None) -> Experiment:
        """Give the control all routed traffic."""
        return await self.experiments.change(
            name, Experiment.rolled_back, self.name, "rolled it back", epoch
        )
