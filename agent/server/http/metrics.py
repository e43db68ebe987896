"""Collects the service's Prometheus metrics. That runs in the HTTP thread, and only reads."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from agent.core.results import Result
from agent.runtime.lifecycle import State
from agent.service.service import Service

LATENESS = "bumpless_sample_lateness_seconds"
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
    registry.register(_States(service))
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


def _gauge(name: str, text: str, label: str, values: dict[str, int] | dict[str, bool]) -> Metric:
    gauge = GaugeMetricFamily(name, text, labels=[label])
    for key, value in values.items():
        gauge.add_metric([key], value)
    return gauge
