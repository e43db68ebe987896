"""Warns when the loops of a cascade are tuned out of order, or the slave is not clearly faster.

A master's model includes its slave under the settings that it had in the test. Speeds are compared
by crossover frequency: a slave should be five times as fast, and under three it adds little.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field

from agent.core.reasons import Stop
from agent.core.remedies import Option
from agent.core.results import Result
from agent.lti.margins import stability_margins
from agent.lti.model import Model
from agent.lti.settings import Settings, differ
from agent.presentation.numbers import figure
from agent.presentation.settings import in_ideal_form
from agent.runtime.jobs.same_loop import as_measured, check_same_loop
from agent.site.loop_setup import setup_in
from agent.site.schema import Loop
from agent.store.applied_settings import settings_written_since
from agent.store.database import Database
from agent.store.runs import Runs, StoredRun
from agent.tuning.proposal import findings_in

_GOOD_SPEED_RATIO, _MIN_SPEED_RATIO = 5.0, 3.0

TunedLoop = tuple[Model, Settings]


def speed_ratio(slave: TunedLoop, master: TunedLoop) -> float:
    """Returns the slave's crossover frequency over the master's, whose model includes the slave."""
    inner, outer = stability_margins(*slave), stability_margins(*master)
    return (inner.gain_crossover or inner.bandwidth) / (outer.gain_crossover or outer.bandwidth)


@dataclass
class CascadeReview:
    """Holds what the store tells of a proposal's cascade. The maths is left for `warnings`."""

    notes: list[str] = field(default_factory=list)
    speeds: dict[str, tuple[TunedLoop, TunedLoop]] = field(default_factory=dict)
    """Each slave that has a model, with its master."""
    detune: float = 1.0

    def warnings(self) -> list[str]:
        ratios = {slave: speed_ratio(*loops) for slave, loops in self.speeds.items()}
        slow = (self._too_slow(*each) for each in ratios.items() if each[1] < _GOOD_SPEED_RATIO)
        return [*self.notes, *slow]

    def _too_slow(self, slave: str, ratio: float) -> str:
        detune = Option("detune", math.ceil(10 * self.detune * _GOOD_SPEED_RATIO / ratio) / 10)
        return (
            f"Its slave {slave} is only {figure(math.floor(10 * ratio) / 10 or ratio, 2)} times as "
            "fast as this loop, by their crossover frequencies. A slave should be at least "
            f"{_GOOD_SPEED_RATIO:g} times as fast"
            + f", and under {_MIN_SPEED_RATIO:g} a cascade gains little"
            * (ratio < _MIN_SPEED_RATIO)
            + f". If {slave} can be faster, tune it and then test this loop again. Otherwise "
            f"{detune} keeps the two further apart."
        )


def with_cascade_warnings(database: Database, loops: Mapping[str, Loop], result: Result) -> Result:
    """Returns a stored proposal with the warnings of its cascade, and stores them with it.

    It connects to nothing, so each slave is taken to hold what the store last saw in it.
    """
    warned = with_new(result, review(database, loops, result).warnings())
    if warned.run and warned != result:
        Runs(database).save_result(warned.run, warned.as_json())
    return warned


def with_new(result: Result, warnings: list[str]) -> Result:
    return result.warned(*(each for each in warnings if each not in result.warnings))


def review(
    database: Database,
    loops: Mapping[str, Loop],
    result: Result,
    held: Mapping[str, Settings] | None = None,
) -> CascadeReview:
    """Looks up a proposal's master and slaves. `held` is what the slaves were just seen to hold."""
    runs, name = Runs(database), result.loop or ""
    test = runs.get(result.source_run or result.run or "")
    if not (test and result.settings and name in loops):
        return CascadeReview()
    findings = findings_in(result, as_measured(result, loops[name]))
    tuned = (findings.model, result.settings) if findings and findings.model else None
    found = _review_of_the_slaves(database, loops, name, test, tuned, held or {})
    found.detune = (result.choices and result.choices.detune) or 1.0
    if master := loops[name].master:
        found.notes += _master_is_out_of_date(runs, master, name, result.settings)
    return found


def review_of_a_master(
    database: Database,
    loops: Mapping[str, Loop],
    master: str,
    settings: Settings | None,
    held: Mapping[str, Settings],
) -> CascadeReview:
    """Looks up the slaves of a loop as it stands: under `settings`, and by its newest model."""
    test, _, model = _newest_model(Runs(database), master, loops[master]) or (None, None, None)
    tuned = (model, settings) if model and settings else None
    return _review_of_the_slaves(database, loops, master, test, tuned, held)


def untuned_slave(slave: str) -> str:
    return (
        f"No model of its slave {slave} is on record, so nothing shows that it is well tuned, or "
        f"clearly faster than this loop. Tune {slave} first, since its settings are part of the "
        "process that a test of this loop measures."
    )


def _review_of_the_slaves(
    database: Database,
    loops: Mapping[str, Loop],
    master: str,
    test: StoredRun | None,
    tuned_master: TunedLoop | None,
    held: Mapping[str, Settings],
) -> CascadeReview:
    found = CascadeReview()
    for slave in (name for name, loop in loops.items() if loop.master == master):
        settings = held.get(slave) or (_seen(test, slave) if test else None)
        if test and (change := _slave_change(database, test, slave, held.get(slave))):
            found.notes.append(change)
        elif not (tuned_slave := _tuned_slave(database, slave, loops[slave], settings)):
            found.notes.append(untuned_slave(slave))
        elif tuned_master:
            found.speeds[slave] = tuned_slave, tuned_master
    return found


def slave_changes(database: Database, result: Result) -> list[str]:
    """Returns the warnings that a result lacks, of slaves that were retuned since its test."""
    test = Runs(database).get(result.source_run or result.run or "")
    if not (test and result.settings and (setup := setup_in(test.setup))):
        return []
    changes = (_slave_change(database, test, each) for each in setup.slaves)
    return [each for each in changes if each and each not in result.warnings]


def _seen(test: StoredRun, slave: str) -> Settings | None:
    """Returns what a slave held during its master's test, if that is on record."""
    setup = setup_in(test.setup)
    return setup.slaves.get(slave) if setup else None


def _slave_change(
    database: Database, test: StoredRun, slave: str, held: Settings | None = None
) -> str | None:
    then, written = _seen(test, slave), settings_written_since(database, slave, test.started_at)
    now = (held or written) if then else written
    if now is None or (then and not differ(then, now)):
        return None
    return (
        f"Its slave {slave} has been retuned since the test of run {test.id}"
        + (f", which found it with {in_ideal_form(then)}" if then else "")
        + ". The model includes the slave as it was, so its predictions no longer hold. Test "
        f"{test.loop} again."
    )


def _master_is_out_of_date(runs: Runs, master: str, slave: str, new: Settings) -> Iterator[str]:
    for run, result in _results_of(runs, master):
        if result.settings and not result.source_run:
            if (then := _seen(run, slave)) is None or differ(then, new):
                yield (
                    f"Its master {master} was tuned before it, in run {run.id}. These settings "
                    f"change the process that {master} controls, so once they are applied, watch "
                    f"{master} and test it again."
                )
            return


def _tuned_slave(
    database: Database, slave: str, loop: Loop, held: Settings | None
) -> TunedLoop | None:
    """Returns a slave's newest model, with `held` or else the last settings on record."""
    if not (newest := _newest_model(Runs(database), slave, loop)):
        return None
    test, result, model = newest
    held = held or settings_written_since(database, slave, test.started_at) or result.old.settings
    return (model, held) if held else None


def _newest_model(runs: Runs, name: str, loop: Loop) -> tuple[StoredRun, Result, Model] | None:
    for run, result in _results_of(runs, name):
        findings = None if result.source_run else findings_in(result, as_measured(result, loop))
        if findings and findings.model and findings.is_trusted:
            with suppress(Stop):  # Of a loop that the site file now describes differently.
                check_same_loop(runs, run, loop)
                return run, result, findings.model
    return None


def _results_of(runs: Runs, loop: str) -> Iterator[tuple[StoredRun, Result]]:
    for run in runs.newest_first(loop):
        try:
            result = Result.from_json(run.result)
        except ValueError:  # A run that has no readable result tells nothing.
            continue
        yield run, result
