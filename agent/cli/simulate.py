"""Runs `bumpless simulate`."""

from pathlib import Path

from agent.cli import output
from agent.cli.documents import Documents
from agent.cli.process import on_stop_signal
from agent.cli.progress import show_trend
from agent.core.request import Choices
from agent.report.stored import of_a_simulation
from agent.simulation.simulate import SimulatedRun, Simulation


@output.with_clear_errors
def run_simulate(
    path: Path,
    seed: int,
    fault_seed: int | None,
    choices: Choices,
    documents: Documents,
    *,
    as_json: bool,
) -> int:
    simulation = Simulation.from_file(path, choices.request(), seed, fault_seed)
    documents.check(path)
    with simulation.run(lambda _, abort: on_stop_signal(abort)) as run:
        show_trend(run.trace, as_json)
        return show_simulated(run, documents, as_json)


def show_simulated(run: SimulatedRun, documents: Documents, as_json: bool) -> int:
    """Prints a simulated run's result, writes its files, and returns the exit status."""
    status = output.report(run.result, as_json, loop=run.loop)
    documents.write(lambda: of_a_simulation(run.database, run.result, run.facts), aloud=not as_json)
    return status
