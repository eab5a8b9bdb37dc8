"""Starts and changes experiments, follows what other replicas did, and runs the guardrail."""

import asyncio
import itertools
import logging
import time
from collections.abc import Callable

from fawac.costs.limits import CostLimit
from fawac.errors import (
    ConflictError,
    InvalidRequestError,
    NotFoundError,
    OverloadedError,
)
from fawac.names import listed
from fawac_serving.config import ServeConfig
from fawac_serving.experiments.cost_watch import CostWatch, exceeded_limits, update_watch
from fawac_serving.experiments.counting import CountResult, count
from fawac_serving.experiments.current import ArmPolicy, Catalog, CurrentExperiment, LoadPolicies
from fawac_serving.experiments.design import design, with_missing_bounds
from fawac_serving.experiments.routing import Router
from fawac_serving.experiments.statistics.analysis import analyse_arm
from fawac_serving.experiments.statistics.evidence import Evidence
from fawac_serving.experiments.statistics.forecast import Forecast, forecast
from fawac_serving.experiments.statistics.summary import Summary
from fawac_serving.experiments.statistics.verdict import Report, report_of
from fawac_serving.plan import Plan
from fawac_serving.store.async_store import AsyncStore
from fawac_serving.store.experiment import GUARDRAIL, Experiment
from fawac_serving.store.operator_action import UNNAMED
from fawac_serving.watch.alerts import (
    ARM_STOPPED,
    POLICY_MISSING,
    POLICY_OVER_LIMIT,
    SAMPLE_RATIO,
    Alert,
    Alerts,
)

ANALYSIS_DUTY = 0.05  # The share of its time that a server may spend on the fleet page's verdict.
MAX_REPORT_INTERVAL_SECONDS = 10  # However slow that verdict is, it is renewed this often.
CATCHING_UP_SECONDS = 30.0  # How long a request for a report waits for a backlog to be counted.

log = logging.getLogger(__name__)


def _over_limit_reasons(evidence: Evidence) -> dict[str, str]:
    """Return a sentence for each arm that is shown to be over its cost limit."""
    experiment = evidence.experiment
    reasons = {}
    for name in evidence.arms:
        arm = analyse_arm(evidence, name)
        sentences = [
            f"Its {each.limit.quantity} is at least {each.limit.format(each.interval.low)}, over "
            f"its limit of {each.limit.format(each.limit.bound)} ({arm.units} "
            f"{experiment.unit}s in {experiment.name})."
            for each in arm.figures
            if each.safety == "over limit" and each.interval
        ]
        if sentences:
            reasons[name] = " ".join(sentences)
    return reasons


class ExperimentManager:
    """Keeps this server's routing and alerts in step with the stored experiment.

    Args:
        config: The server's settings, with any declared experiment.
        catalog: The loaded policies.
        router: Is told of each change.
        store: The database.
        alerts: Where the guardrail's alerts are raised.
        load: Loads an arm from `bundle_folders`.

    Attributes:
        latest: A recent report, for the console.
    """

    def __init__(
        self,
        config: ServeConfig,
        catalog: Catalog,
        router: Router,
        store: AsyncStore,
        alerts: Alerts,
        load: LoadPolicies | None = None,
    ) -> None:
        self._config = config
        self._catalog = catalog
        self._router = router
        self._store = store
        self._alerts = alerts
        declared = self._build(config.experiment, declared=True) if config.experiment else None
        self._current = CurrentExperiment(config, catalog, store, declared, load)
        self._syncing = asyncio.Lock()
        self._firing: dict[tuple[str, ...], Alert] = {}
        self.latest: Report | None = None
        self._last_guarded: Evidence | None = None
        self._last_reported: Evidence | None = None
        self._next_report_at = 0.0

    def _build(self, plan: Plan, declared: bool = False) -> Experiment:
        arms = [self._catalog.get(name) for name in plan.arms]
        for first, second in itertools.permutations(arms, 2):
            if reason := first.incompatibility_with(second):
                raise InvalidRequestError(
                    f"Arms must have the same dimensions and the same signals, but {second.name} "
                    f"is unlike {first.name}: {reason}."
                )
        if blind := [arm.name for arm in arms if not arm.manifest.has_cost]:
            raise InvalidRequestError(
                f"{blind[0]} watches no cost, so the guardrail could not judge it. Fit it again, "
                "with a cost in the map and --cost-limit."
            )
        if self._config.shadow in plan.arms:
            raise InvalidRequestError(f"{self._config.shadow} is the shadow, which never acts.")
        experiment = design(plan, {arm.name: arm.manifest for arm in arms}, declared)
        return experiment.model_copy(update={"default_policy": self._catalog.default})

    async def resume(self) -> None:
        """Follow the stored experiment from the start, or raise FawacError to say why not."""
        self._follow(await self._current.read_at_start())

    async def sync(self) -> None:
        """Follow what this server or another has changed."""
        async with self._syncing:  # So that an older read never lands after a newer one.
            self._follow(await self._current.read())

    def _follow(self, new: Experiment | None) -> None:
        """Route by this experiment, and raise or resolve the alerts that its state calls for."""
        old = self._router.experiment
        if new and new != old:
            log.info("Experiment %s", new.summary())
        is_same_experiment = new and old and new.name == old.name
        if not is_same_experiment:
            self.latest = None
        self._router.follow(new)

        alerts = self._alerts_for(new) if new else []
        was_firing = self._firing
        self._firing = {alert.key: alert for alert in alerts}
        for key in was_firing.keys() - self._firing.keys():
            self._alerts.resolve(was_firing[key], "It no longer applies to the current experiment.")
        for alert in alerts:
            self._alerts.fire(alert)

    def _alerts_for(self, experiment: Experiment) -> list[Alert]:
        """Return the alerts that should be firing while this is the current experiment."""
        alerts = []
        if experiment.state == "running" or not experiment.shares:
            alerts += [Alert(ARM_STOPPED, arm, why) for arm, why in experiment.stopped.items()]
            if self.latest and self.latest.status == "invalid":
                alerts.append(Alert(SAMPLE_RATIO, experiment.control, self.latest.sentence))

        for name, finding in experiment.over_limit.items():
            policy = self._catalog.policies.get(name)
            if policy is None or policy.version in finding.versions:
                alerts.append(Alert(POLICY_OVER_LIMIT, name, finding.reason))

        if missing := self._current.missing_policies(experiment):
            message = f"{missing} Robots that are routed there are refused."
            alerts.append(Alert(POLICY_MISSING, self._catalog.default, message))
        return alerts

    async def _count(self, experiment: Experiment) -> CountResult:
        policies = self._catalog.policies
        abandon_seconds = self._config.abandon_seconds
        arms = [policies[name] for name in experiment.weights if name in policies]
        experiment = with_missing_bounds(experiment, {arm.name: arm.manifest for arm in arms})
        loaded = {arm.name: arm.version for arm in arms if experiment.state == "running"}
        return await self._store.run(
            lambda store: count(store.aggregator, experiment, loaded, abandon_seconds)
        )

    def _chosen(self, experiment: Experiment) -> ArmPolicy | None:
        """Return the arm that has all the traffic since a promotion or a rollback, if any."""
        if not (experiment.chosen and experiment.shares):
            return None
        return self._catalog.policies.get(experiment.chosen)

    async def _update_watch(
        self, experiment: Experiment, arm: ArmPolicy
    ) -> tuple[dict[CostLimit, CostWatch], int]:
        settings = (arm.version, arm.manifest.limits, self._config.abandon_seconds)
        return await self._store.run(
            lambda store: update_watch(store.aggregator, experiment, *settings)
        )

    async def _guard_chosen(self, experiment: Experiment, arm: ArmPolicy) -> None:
        """Record in the experiment that the chosen arm is over its limit, once that is shown."""
        watches, running = await self._update_watch(experiment, arm)
        finding = experiment.over_limit.get(arm.name)
        is_recorded = finding and arm.version in finding.versions
        exceeded = exceeded_limits(watches, running)
        if is_recorded or not exceeded:
            return
        costs = " ".join(watches[limit].describe(limit) for limit in exceeded)
        can_roll_back = experiment.control in self._catalog.policies

        def record(old: Experiment) -> Experiment:
            if old.epoch != experiment.epoch:  # An operator or another replica acted first.
                return old
            return old.found_over_limit(arm.version, costs, can_roll_back)

        await self._store_change(
            experiment.name, record, GUARDRAIL, "found the chosen arm over its limit"
        )

    async def guard(self) -> None:
        """Stop any arm that is shown to be over its limit, and watch the one that was chosen."""
        experiment = self._router.experiment
        if experiment is None:
            return
        if chosen := self._chosen(experiment):
            await self._guard_chosen(experiment, chosen)

        evidence = (await self._count(experiment)).evidence
        if evidence != self._last_guarded:
            reasons = await asyncio.to_thread(_over_limit_reasons, evidence)
            if reasons.keys() - experiment.stopped.keys():
                await self._store_change(
                    experiment.name, lambda old: old.stopping(reasons), GUARDRAIL, "stopped an arm"
                )
            self._last_guarded = evidence
        if evidence != self._last_reported:
            await self._renew_latest_report(evidence)

    async def _renew_latest_report(self, evidence: Evidence) -> None:
        """Compute `latest` again, unless that would take over `ANALYSIS_DUTY` of the time."""
        started = time.monotonic()
        if started < self._next_report_at:
            return
        self.latest = await asyncio.to_thread(report_of, evidence)
        self._last_reported = evidence

        seconds_taken = time.monotonic() - started
        interval = min(seconds_taken / ANALYSIS_DUTY, MAX_REPORT_INTERVAL_SECONDS)
        self._next_report_at = started + interval

    async def forecast(self, plan: Plan, robots: int | None = None) -> Forecast:
        """Forecast how long a plan would take to a verdict, with this many robots."""
        return await asyncio.to_thread(forecast, Evidence(self._build(plan), Summary()), robots)

    async def start(self, plan: Plan, operator: str = UNNAMED) -> Experiment:
        """Store and follow a new experiment, in an operator's name.

        Raises:
            ConflictError: Another is running, or the name is taken.
            InvalidRequestError: Its arms differ in their signals, or one is the shadow.
            NotFoundError: An arm is not loaded.
        """
        new = self._build(plan).recording(operator, "started it")
        await self.sync()
        running = self._router.experiment
        if running and running.state == "running" and running.shares:
            raise ConflictError(f"{running.summary()} Promote an arm or roll it back first.")
        if not await self._store.run(lambda store: store.create(new)):
            raise ConflictError(f"An experiment named {new.name} exists. Choose another name.")
        await self.sync()
        return new

    async def change(
        self,
        name: str,
        edit: Callable[[Experiment], Experiment],
        operator: str = UNNAMED,
        verb: str = "changed it",
        epoch: int | None = None,
    ) -> Experiment:
        """Store an operator's change.

        Args:
            name: The experiment's; empty for the current one.
            edit: Makes the change.
            operator: Who asks for it.
            verb: What the record says that they did.
            epoch: The one that they were shown when they confirmed it, if they were.

        Raises:
            ConflictError: It needs a policy that is not here, or that epoch is past.
        """

        def checked(old: Experiment) -> Experiment:
            if epoch not in (None, old.epoch):
                raise ConflictError(f"It has just been changed. {old.summary()} Look again first.")
            new = edit(old)
            needed = {*new.shares, new.control} if new.auto_rollback else new.shares.keys()
            missing = needed - self._catalog.policies.keys()
            if missing:
                raise ConflictError(
                    f"{listed(sorted(missing))} would get traffic, and is not loaded on this "
                    "server. Load it with `fawac reload NAME` first."
                )
            return new

        return await self._store_change(name or self._current_name(), checked, operator, verb)

    async def _store_change(
        self, name: str, edit: Callable[[Experiment], Experiment], operator: str, verb: str
    ) -> Experiment:
        def recorded(old: Experiment) -> Experiment:
            new = edit(old)
            return old if new == old else new.recording(operator, verb)

        changed = await self._store.run(lambda store: store.change(name, recorded))
        await self.sync()
        return changed

    async def report(self, name: str) -> Report:
        """Count the latest outcomes, and return the report. An empty name is the current one.

        Raises:
            NotFoundError: There is no such experiment.
            OverloadedError: A backlog is still being counted.
        """
        name = name or self._current_name()
        due = time.monotonic() + CATCHING_UP_SECONDS
        await self._store.flush()
        experiment = await self._store.run(lambda store: store.get(name))
        while not (counted := await self._count(experiment)).is_complete:
            if time.monotonic() > due:
                so_far = counted.evidence.summary.outcomes
                raise OverloadedError(f"Still counting, at {so_far:,} outcomes. Ask again shortly.")
        report = await asyncio.to_thread(report_of, counted.evidence, counted.looks)
        if chosen := self._chosen(experiment):
            watches, _ = await self._update_watch(experiment, chosen)
            episodes = min(watch.episodes for watch in watches.values())
            if episodes and chosen.name not in experiment.over_limit:
                costs = " ".join(watch.describe(limit) for limit, watch in watches.items())
                report.notes.append(
                    f"{chosen.name} has run {episodes:,} episodes since it got all the traffic. "
                    f"{costs}"
                )
        return report

    def _current_name(self) -> str:
        if self._router.experiment is None:
            raise NotFoundError("This server has no experiment. See `fawac experiment start`.")
        return self._router.experiment.name
