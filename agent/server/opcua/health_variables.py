"""Defines the variables of monitoring: a loop's health, its last apply, and the site's summary."""

from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from itertools import islice
from typing import Any

from agent.monitoring.findings import HealthFinding, HealthStatus
from agent.server.opcua.variables import COUNT, NUMBER, TEXT, TIME, Group, LoopVariable
from agent.server.opcua.wording import for_the_hmi
from agent.service.monitor.comparison import BeforeAndAfter
from agent.service.monitor.monitor import Monitor
from agent.service.monitor.plan import AssessedLoop

_WORST_LOOPS = 10
_INDICES = {
    "Duration": ("duration_s", 1, "The time that was assessed, in seconds"),
    "NormalMode": ("share_normal_mode", 100, "The time in auto, or a slave's in cascade, in %"),
    "Saturated": ("share_saturated", 100, "The time with the output at a limit, in %"),
    "ErrorSd": ("error_sd", 1, "The standard deviation of SP - PV"),
    "Travel": ("op_travel_per_h", 1, "The output's travel in an hour, in output units"),
    "Period": ("period_s", 1, "The oscillation's period, in seconds"),
    "Amplitude": ("amplitude", 1, "How far PV oscillates, either way"),
}
_COMPARED = ("Duration", "NormalMode", "ErrorSd", "Travel")


def health_groups(monitor: Monitor) -> list[Group[Any]]:
    return [
        Group(lambda loop: monitor.assessed.get(loop.name), tuple(_health())),
        Group(
            lambda loop: monitor.ranks.get(loop.name),
            (LoopVariable("Health.Rank", COUNT, "1 for the site's worst loop", lambda rank: rank),),
        ),
        Group(lambda loop: monitor.comparisons.get(loop.name), tuple(_after_apply())),
    ]


def site_health() -> Iterator[LoopVariable[Monitor]]:
    """Yields the variables below Service.Health."""

    def count(status: HealthStatus) -> Callable[[Monitor], int]:
        return lambda monitor: monitor.counts[status]

    def worst(monitor: Monitor) -> str:
        bad = (HealthStatus.POOR, HealthStatus.FAIR)
        first = (name for name in islice(monitor.ranks, _WORST_LOOPS))
        return "\n".join(name for name in first if monitor.status_of(name) in bad)

    def shared(monitor: Monitor) -> str:
        return "\n".join(for_the_hmi(each.message) for each in monitor.oscillations[:_WORST_LOOPS])

    def problem(monitor: Monitor) -> str:
        return (monitor.problem or "") if monitor.is_enabled else "Monitoring is off."

    for status in HealthStatus:
        yield LoopVariable(
            status.title(), COUNT, "The number of loops of that status", count(status)
        )
    yield LoopVariable("Worst", TEXT, "Up to ten poor or fair loops, one on each line", worst)
    yield LoopVariable("Oscillations", TEXT, "Up to ten shared ones, one on each line", shared)
    yield LoopVariable("Problem", TEXT, "Why nothing is being recorded, or empty", problem)


def _health() -> Iterator[LoopVariable[AssessedLoop | None]]:
    def findings(last: AssessedLoop | None) -> tuple[HealthFinding, ...]:
        return last.health.findings if last else ()

    def status(last: AssessedLoop | None) -> str:
        return last.health.status if last else HealthStatus.UNKNOWN

    def kinds(last: AssessedLoop | None) -> str:
        return ", ".join(each.kind for each in findings(last))

    def message(last: AssessedLoop | None) -> str:
        if last is None:
            return "It has not been assessed."
        lines = [each.message for each in findings(last)] or last.health.notes
        return "\n".join(map(for_the_hmi, lines))

    def advice(last: AssessedLoop | None) -> str:
        return "\n".join(for_the_hmi(each.advice) for each in findings(last))

    def assessed(last: AssessedLoop | None) -> datetime | None:
        return datetime.fromtimestamp(last.at_s, UTC) if last else None

    def index(key: str, factor: int) -> Callable[[AssessedLoop | None], object]:
        return lambda last: _scaled(last.health.metrics.get(key) if last else None, factor)

    yield LoopVariable("Health.Status", TEXT, f"One of {', '.join(HealthStatus)}", status)
    yield LoopVariable("Health.Findings", TEXT, "The kinds of fault, worst first", kinds)
    yield LoopVariable("Health.Message", TEXT, "The findings, one on each line", message)
    yield LoopVariable("Health.Advice", TEXT, "The next step for each finding", advice)
    yield LoopVariable("Health.Assessed", TIME, "The end of the time that was assessed", assessed)
    for name, (key, factor, description) in _INDICES.items():
        yield LoopVariable(f"Health.{name}", NUMBER, description, index(key, factor))


def _after_apply() -> Iterator[LoopVariable[BeforeAndAfter | None]]:
    def text(field: str) -> Callable[[BeforeAndAfter | None], str]:
        return lambda compared: getattr(compared, field, "")

    def alerts(compared: BeforeAndAfter | None) -> str:
        return "\n".join(for_the_hmi(each.message) for each in compared.alerts) if compared else ""

    def index(side: str, key: str, factor: int) -> Callable[[BeforeAndAfter | None], object]:
        return lambda compared: _scaled(getattr(compared, side, {}).get(key), factor)

    yield LoopVariable("AfterApply.Run", TEXT, "The run that was last applied", text("run"))
    yield LoopVariable("AfterApply.Message", TEXT, "Before and after, in words", text("message"))
    yield LoopVariable("AfterApply.Alerts", TEXT, "The alerts since, one on each line", alerts)
    for name in _COMPARED:
        key, factor, description = _INDICES[name]
        for side in ("before", "after"):
            value = index(side, key, factor)
            yield LoopVariable(f"AfterApply.{name}{side.title()}", NUMBER, description, value)


def _scaled(value: float | None, factor: int) -> float | None:
    return None if value is None else factor * value
