"""`bumpless simulate`: a whole test on virtual time."""

from pathlib import Path

from agent.cli import output
from agent.cli.documents import Documents
from agent.cli.process import on_stop_signal
from agent.cli.progress import show_trend
from agent.core.request import Choices
from agent.core.results import Result
from agent.core.samples import Trace
from agent.report.stored import of_a_simulation
from agent.simulation.plant_file import PlantFile, simulated_with, throwaway_store
from agent.store.database import Database
from hil_sim.virtual_time import run_on_virtual_time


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
    request = choices.request()
    plant = PlantFile.read(path).able_to_hold(request)
    plant = plant.with_faults_from(fault_seed, by_hand=request.method.drives_the_output)
    documents.check(path)
    faults = "" if fault_seed is None else f", fault seed {fault_seed}"
    facts = [("Plant file", f"{path.name}, seed {seed}{faults}")]

    async def job(database: Database) -> tuple[Result, Trace]:
        _, runner = simulated_with(database, plant, seed)
        with on_stop_signal(runner.abort):
            return await runner.tune(request), runner.status.trace

    with throwaway_store() as database:
        result, trace = run_on_virtual_time(job(database))
        show_trend(trace, as_json)
        status = output.report(result, as_json)
        documents.write(lambda: of_a_simulation(database, result, facts), aloud=not as_json)
    return status
