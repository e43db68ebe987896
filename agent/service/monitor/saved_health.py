"""Keeps each loop's last assessment in the history, so that a restart does not blank it."""

from dataclasses import replace

from pydantic import TypeAdapter, ValidationError

from agent.monitoring.findings import HealthFinding, HealthStatus, LoopHealth
from agent.monitoring.recording import LoopFacts
from agent.service.monitor.plan import AssessedLoop
from agent.store.history import History

_STATE = "health"
_FIELDS = TypeAdapter(
    tuple[HealthStatus, dict[str, float], tuple[HealthFinding, ...], tuple[str, ...]]
)


def save_health(history: History, assessed: AssessedLoop) -> None:
    health = assessed.health
    findings = tuple(replace(each, evidence=dict(each.evidence)) for each in health.findings)
    fields = _FIELDS.dump_python(
        (health.status, dict(health.metrics), findings, health.notes), mode="json"
    )
    history.put_state(health.loop, _STATE, {"at_s": assessed.at_s, "fields": fields})


def saved_health(history: History, loop: str, facts: LoopFacts) -> AssessedLoop | None:
    """Returns None if there is none, or if another release wrote what this one cannot read."""
    if (stored := history.state(loop, _STATE)) is None:
        return None
    try:
        fields = _FIELDS.validate_python(stored["fields"])
    except ValidationError:
        return None
    return AssessedLoop(LoopHealth(loop, *fields, facts=facts), stored["at_s"])
