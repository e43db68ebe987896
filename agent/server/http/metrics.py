"""Collects the service's Prometheus metrics. That runs in the HTTP thread, and only reads."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from agent.core.results import Result
from agent.monitoring.findings import FindingKind, HealthStatus
from agent.runtime.lifecycle import State
from agent.service.monitor.watch import ALERT_KINDS
from agent.service.service import Service

LATENESS = "bumpless_sample_lateness_seconds"
SAMPLES, ASSESSMENTS = "bumpless_monitor_samples", "bumpless_assessments"
_LEVELS = (HealthStatus.UNKNOWN, HealthStatus.GOOD, HealthStatus.FAIR, HealthStatus.POOR)
_LATENESS_MS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 30, 50, 100, 200, 500, 1000, 2000)


def registry_of(service: Service) -> CollectorRegistry:
    registry = CollectorRegistry()
    lateness = Histogram(
        LATENESS,
        "From when a job's sample was due until it had been read",
        buckets=[each / 1000 for each in _LATENESS_MS],
        registry=registry,
    )
    jobs = Counter("bumpless_jobs", "Jobs that ended", ["outcome", "reason"], registry=registry)

    def count(result: Result) -> None:
        jobs.labels(result.outcome.value, result.reason or "").inc()

    service.shared.on_sample.append(lateness.observe)
    service.shared.on_result.append(count)
    alerts = Counter("bumpless_alerts", "Alerts after an apply", ["kind"], registry=registry)
    for kind in ALERT_KINDS:
        alerts.labels(kind)  # From 0, so that the first one shows as an increase.
    service.monitor.on_alert.append(lambda alert: alerts.labels(alert.kind).inc())
    registry.register(_States(service))
    if service.monitor.is_enabled:
        registry.register(_Health(service))
    ProcessCollector(registry=registry)
    return registry


class _States(Collector):
    def __init__(self, service: Service) -> None:
        self._service = service

    def collect(self) -> Iterator[Metric]:
        states = {
            name: managed_loop.state for name, managed_loop in self._service.managed_loops.items()
        }
        counts = {state.value: list(states.values()).count(state) for state in State}
        failed = self._service.not_restored
        links = {name: poller.is_online for name, poller in self._service.pollers.items()}
        yield _gauge("bumpless_loops", "Loops in each state", "state", counts)
        by_loop = {name: int(name in failed) for name in (*states, *failed)}
        yield _gauge("bumpless_not_restored", "1 if it could not be restored", "loop", by_loop)
        yield _gauge("bumpless_connection_up", "1 if the PLC answers", "connection", links)


class _Health(Collector):
    """Has one series for each loop. Everything else is summed over the site."""

    def __init__(self, service: Service) -> None:
        self._loops, self._monitor = service.managed_loops, service.monitor

    def collect(self) -> Iterator[Metric]:
        monitor = self._monitor
        levels = {name: _LEVELS.index(monitor.status_of(name)) for name in self._loops}
        yield _gauge("bumpless_loop_health", "0 unknown, 1 good, 2 fair, 3 poor", "loop", levels)
        counts = {status.value: monitor.counts[status] for status in HealthStatus}
        yield _gauge("bumpless_loops_by_health", "Loops of each status", "status", counts)
        kinds = {kind.value: 0 for kind in FindingKind}
        for assessed in list(monitor.assessed.values()):
            for kind in {finding.kind for finding in assessed.health.findings}:
                kinds[kind] += 1
        yield _gauge("bumpless_findings", "Loops with each kind of finding", "kind", kinds)
        yield CounterMetricFamily(SAMPLES, "Samples read for monitoring", monitor.samples)
        yield CounterMetricFamily(ASSESSMENTS, "Assessments of a loop", monitor.assessments)
        yield GaugeMetricFamily("bumpless_history_bytes", "On disk", monitor.history_bytes)
        yield GaugeMetricFamily(
            "bumpless_history_up", "1 if samples are being saved", not monitor.problem
        )


def _gauge(name: str, text: str, label: str, values: dict[str, int] | dict[str, bool]) -> Metric:
    gauge = GaugeMetricFamily(name, text, labels=[label])
    for key, value in values.items():
        gauge.add_metric([key], value)
    return gauge
