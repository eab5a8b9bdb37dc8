"""Prometheus metrics. No label ever holds anything that a caller sent."""

from collections.abc import Callable, Iterator

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from fawac.monitor.counts import Buckets, Counts

LATENCY_BUCKETS = (25e-6, 50e-6, 1e-4, 2e-4, 5e-4, 1e-3, 2e-3, 5e-3, 0.01, 0.025, 0.1, 1.0)


class StepCounts(Counts):
    """One policy's counts of steps, and its histograms of V_c and latency.

    Only the event loop writes them, so they need none of the locks that make prometheus_client's
    own types cost more than inference does.
    """

    def __init__(self) -> None:
        super().__init__()
        self.latency = Buckets(LATENCY_BUCKETS)


class Metrics(Collector):
    """All of one server's metrics, in a registry of their own."""

    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        self.steps: dict[str, StepCounts] = {}
        registry.register(self)
        ProcessCollector(namespace="fawac", registry=registry)

        def counter(name: str, text: str, *labels: str) -> Counter:
            return Counter(f"fawac_{name}", text, labels, registry=registry)

        def gauge(name: str, text: str, *labels: str) -> Gauge:
            return Gauge(f"fawac_{name}", text, labels, registry=registry)

        self.errors = counter("errors", "Calls that failed, by gRPC status.", "code")
        self.versions = gauge("policy_info", "1 for each loaded version.", "policy", "version")
        self.kappa = gauge("kappa", "The bound on V_c.", "policy")
        self.cost_limit = gauge("cost_limit", "The bound on an episode's cost.", "policy")
        by_cost = ("policy", "cost")
        self.max_share = gauge(
            "max_share", "The share of episodes that may be over a cost's limit.", *by_cost
        )
        self.named_kappa = gauge("named_cost_kappa", "The bound on a named cost's V_c.", *by_cost)
        self.named_limit = gauge("named_cost_limit", "The limit on a named cost.", *by_cost)
        self.named_cost = counter("named_cost", "A named cost, over ended episodes.", *by_cost)
        self.named_episodes = counter(
            "named_cost_episodes", "Episodes, by a named cost's limit.", *by_cost, "ending"
        )
        self.reloads = counter("reloads", "Reloads, by result.", "result")
        self.robots = gauge("robots", "Robots whose episode is being followed.")
        self.streams = gauge("streams", "Open action streams.")
        self.connected = gauge(
            "connected_robots", "Robots that act by themselves, and report here."
        )
        self.episodes = counter("episodes", "Episodes, by how they ended.", "policy", "ending")
        self.alerts = counter("alerts", "Alerts that fired.", "policy", "kind")
        self.open_alerts = gauge("open_alerts", "Alerts now firing.", "policy", "kind")
        self.webhooks = counter("webhook_alerts", "Alerts given to the webhook.", "result")
        self.pages = counter("paged_alerts", "Alerts given to a pager.", "pager", "result")
        self.alertmanager_up = gauge("alertmanager_up", "1 while pushes reach an Alertmanager.")
        self.database_up = gauge("database_up", "0 while the database fails or hangs.")
        self.recorded = counter("recorded_episodes", "Episodes written to disk.")
        self.record_drops = counter("record_dropped_episodes", "Episodes not written.", "reason")
        self.rotated = counter("record_rotated_files", "Files deleted to stay under the cap.")
        self.shadow_steps = counter("shadow_steps", "The shadow's steps.", "policy", "comparison")
        self.shadow_distance = Histogram(
            "fawac_shadow_action_distance",
            "The largest difference between the shadow's action and the served one, as a share "
            "of the action's range.",
            ["policy"],
            buckets=(0.001, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1),
            registry=registry,
        )
        self.database_up.set(1)
        # A series that first appears at 1 shows no increase, so its alert rule would stay silent.
        for code in ("INVALID_ARGUMENT", "NOT_FOUND", "RESOURCE_EXHAUSTED", "INTERNAL"):
            self.errors.labels(code)
        self.reloads.labels("failed")
        self.webhooks.labels("dropped")

    def page_counter(self, pager: str) -> Callable[[str, int], None]:
        """Return a function that counts a number of this pager's alerts under a result."""
        return lambda result, alerts: self.pages.labels(pager, result).inc(alerts)

    def collect(self) -> Iterator[Metric]:
        """Yield the metrics of steps, for a scrape."""
        steps = list(self.steps.items())
        for name, field, text in (
            ("actions", "actions", "Actions served."),
            ("infeasible_states", "infeasible", "States with V_c over kappa."),
            ("out_of_distribution_states", "out_of_distribution", "States unlike the data."),
            ("shielded_actions", "shielded", "Actions that the recovery actor gave."),
        ):
            counter = CounterMetricFamily(f"fawac_{name}", text, labels=["policy"])
            for policy, counts in steps:
                counter.add_metric([policy], getattr(counts, field))
            yield counter

        by_cost = CounterMetricFamily(
            "fawac_named_cost_infeasible_states",
            "States with a named cost's V_c over its kappa.",
            labels=["policy", "cost"],
        )
        for policy, counts in steps:
            for cost, count in list(counts.infeasible_by_cost.items()):
                by_cost.add_metric([policy, cost], count)
        yield by_cost

        for name, field, text in (
            ("cost_value", "cost_value", "V_c, in buckets that are multiples of kappa."),
            ("action_latency_seconds", "latency", "From a decoded request to its answer."),
        ):
            histogram = HistogramMetricFamily(f"fawac_{name}", text, labels=["policy"])
            for policy, counts in steps:
                buckets: Buckets = getattr(counts, field)
                histogram.add_metric([policy], buckets.cumulative(), buckets.total)
            yield histogram
