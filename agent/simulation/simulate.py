"""Runs a whole test of the real runner on a plant file, on virtual time."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from agent.core.request import Request
from agent.core.results import Result
from agent.core.samples import Trace
from agent.runtime.status import Attendant, unattended
from agent.simulation.plant_file import PlantFile, simulated_with, throwaway_store
from agent.site.schema import Loop
from agent.store.database import Database
from hil_sim.virtual_time import run_on_virtual_time


@dataclass(frozen=True)
class SimulatedRun:
    """Holds a finished run on a simulated plant, with what its report needs."""

    result: Result
    trace: Trace
    loop: Loop
    database: Database
    """Open only inside the `with` block that gave the run."""
    facts: list[tuple[str, str]]


@dataclass(frozen=True)
class Simulation:
    """Holds a test that is ready to run on a simulated plant."""

    plant: PlantFile
    request: Request
    seed: int
    source: str

    @classmethod
    def from_file(
        cls, path: Path, request: Request, seed: int = 0, fault_seed: int | None = None
    ) -> "Simulation":
        """Reads a plant file. `seed` picks the noise, and `fault_seed` adds random faults."""
        plant = PlantFile.read(path).able_to_hold(request)
        plant = plant.with_faults_from(fault_seed, by_hand=request.method.drives_the_output)
        faults = "" if fault_seed is None else f", fault seed {fault_seed}"
        return cls(plant, request, seed, f"{path.name}, seed {seed}{faults}")

    @contextmanager
    def run(self, attendant: Attendant = unattended) -> Iterator[SimulatedRun]:
        """Runs the test and yields it. Its store is deleted afterwards."""

        async def job(database: Database) -> tuple[Result, Trace]:
            _, runner = simulated_with(database, self.plant, self.seed)
            with attendant(runner.status, runner.abort):
                return await runner.tune(self.request), runner.status.trace

        with throwaway_store() as database:
            result, trace = run_on_virtual_time(job(database))
            facts = [("Plant file", self.source)]
            yield SimulatedRun(result, trace, self.plant.loop(), database, facts)
