"""What `retune` would give for a stored run, by each rule and kind of controller."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from agent.reasons import Reason, Stop
from agent.report.dossier import Dossier
from agent.runtime.retune_job import proposal_from
from agent.store.runs import StoredRun
from agent.tuning.comparison import Classic
from agent.tuning.request import Choices, Controller, Method, Rule
from agent.tuning.settings import Settings


def with_other_rules(dossier: Dossier, run: StoredRun) -> Dossier:
    result, loop = dossier.result, dossier.loop
    if not (loop and result.features and result.old_settings):
        return dossier
    run = replace(run, result=result.as_json())
    found: dict[tuple[Rule, Settings], Classic | None] = {}
    refused = []
    for rule, controller in _offered_by(Method(run.method)):
        try:
            other = proposal_from(run, loop, Choices(None, rule, controller))
        except Stop as stop:
            if stop.reason is not Reason.BAD_USAGE:  # Such as a PPI on a block without one.
                refused.append((f"{rule} {controller.upper()}", stop.seen))
            continue
        assert other.settings
        settings, predicted = other.settings, other.predicted
        found[rule, settings] = Classic(rule, settings, predicted.new) if predicted else None
    return replace(
        dossier,
        other_rules=[classic for classic in found.values() if classic],
        unpredicted_rules=[ruling for ruling, classic in found.items() if classic is None],
        refused_rules=refused,
    )


def _offered_by(method: Method) -> Iterator[tuple[Rule, Controller]]:
    for rule in Rule:
        for controller in Controller:
            with suppress(Stop):
                Choices(method, rule, controller).request()
                yield rule, controller
