"""`bumpless bench faults`: the fault campaign, and the time that a stop at a limit takes."""

import asyncio
import functools
import json
import statistics
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

from agent.bench.campaign import Run, runs_of
from agent.bench.pool import on_every_core, show_figures
from agent.bench.reaction import reaction_s
from agent.bench.scenario import IDEAL
from agent.cli import output
from agent.cli.logs import configure_logging
from hil_sim.spec import FaultKind

# With any other fault, the link or the agent itself may be what holds a write up.
_IN_THE_PLANT = {
    FaultKind.SPIKE,
    FaultKind.BAD_PV,
    FaultKind.FROZEN_PV,
    FaultKind.LOAD,
    FaultKind.PLANT_GAIN,
    FaultKind.OVERRIDE,
}


@dataclass
class Tally:
    runs: int = 0
    broken: list[str] = field(default_factory=list)
    broken_scenarios: list[str] = field(default_factory=list)
    reactions_s: list[float] = field(default_factory=list)
    methods: Counter[str] = field(default_factory=Counter)
    faults: Counter[str] = field(default_factory=Counter)
    endings: Counter[str] = field(default_factory=Counter)
    not_covered: Counter[str] = field(default_factory=Counter)

    def add(self, runs: Iterable[Run]) -> None:
        for run in runs:
            self.runs += 1
            self.methods.update([run.scenario.request.method.value])
            self.faults.update(run.met)
            self.endings.update(str(result.reason or result.outcome) for result in run.results)
            self.not_covered.update(set(run.findings.excused))
            self.reactions_s += run.findings.reactions_s if run.met <= _IN_THE_PLANT else []
            if run.findings.broken:
                self.broken_scenarios.append(run.scenario.as_text())
                seed, first = run.scenario.seed, run.findings.broken[0]
                block = f" --block {run.scenario.block}" * (run.scenario.block != IDEAL)
                self.broken.append(
                    f"Seed {seed} ({run.scenario}): {first}. "
                    f"To repeat it: bumpless bench faults{block} --seed {seed} --runs 1 --timed 0"
                )


def run_bench(runs: int, seed: int, timed: int, block: str, *, as_json: bool) -> int:
    configure_logging(quiet=True)
    figures = _timed_figures(timed, seed)
    tally = Tally()
    run_a_seed, seeds = functools.partial(runs_of, block=block), range(seed, seed + runs)
    for runs_of_a_seed in on_every_core(run_a_seed, seeds, "Injecting faults"):
        tally.add(runs_of_a_seed)
    figures = {
        "runs": tally.runs,
        "runs_with_a_broken_promise": len(tally.broken),
        "simulated_limit_stops": len(tally.reactions_s),
        "simulated_worst_reaction_ms": _in_ms(max(tally.reactions_s, default=None)),
        **figures,
    }
    counts = {
        "methods": tally.methods,
        "faults": tally.faults,
        "endings": tally.endings,
        "not_covered": tally.not_covered,
    }
    if as_json:
        broken = {
            "broken": tally.broken,
            "scenarios": list(map(json.loads, tally.broken_scenarios)),
        }
        output.print_json({"format": 1, **figures, **counts, **broken})
    else:
        _show(figures, counts, tally.broken)
    return output.REFUSED if tally.broken else output.OK


def _timed_figures(count: int, seed: int) -> dict[str, float | None]:
    """One at a time and before the campaign, which would take the cores from them."""
    figures = {}
    for protocol in ("opcua", "modbus") if count else ():
        times_s = [asyncio.run(reaction_s(protocol, seed + index)) for index in range(count)]
        figures[f"{protocol}_median_reaction_ms"] = _in_ms(statistics.median(times_s))
        figures[f"{protocol}_worst_reaction_ms"] = _in_ms(max(times_s))
    return figures


def _in_ms(time_s: float | None) -> float | None:
    return None if time_s is None else round(1000 * time_s, 1)


def _show(
    figures: dict[str, float | None], counts: dict[str, Counter[str]], broken: list[str]
) -> None:
    for name, counter in counts.items():
        listed = ", ".join(f"{key} {count}" for key, count in counter.most_common())
        output.say(f"{name.replace('_', ' ').capitalize()}: {listed or 'none'}.\n")
    show_figures(figures)
    output.say("A reaction runs from a reading past a limit to the next write, less one sample.")
    for line in broken:
        output.say(line, "red")
