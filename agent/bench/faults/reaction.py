"""Times the stop at a limit in real time: over a socket, with the journal synced to disk.

PV jumps past its limit in mid-step. That is the slowest case, since a jump could be a spike and
needs a second reading. The simulator shares the process, so its own work counts against the agent.
"""

import asyncio
import random

from agent.core.request import Choices, Method
from agent.simulation.loopback import over_the_wire
from agent.simulation.plant_file import PlantFile, throwaway_runner
from agent.site.schema import Limits
from hil_sim.plc import Plc
from hil_sim.record import By, Shown, Written
from hil_sim.spec import ControllerSpec, FaultKind, FaultSpec, PlantSpec, SensorSpec

SAMPLE_TIME_S = 0.05
_PAST_THE_LIMIT = 70.0
_PLANT = PlantFile(
    plant=PlantSpec(num=(2.0,), den=(0.12, 1.3, 1.0), delay_s=0.4),
    controller=ControllerSpec(scan_s=SAMPLE_TIME_S, kc=0.3, ti_s=2.0),
    sensor=SensorSpec(noise=0.05),
    limits=Limits(pv=(35, 65), op=(0, 100), max_step=5, max_duration_s=60),
)


async def reaction_s(protocol: str, seed: int) -> float:
    """Returns the time from the first reading past the limit to the next write, less a sample."""
    # The second write is the step, and the model fits begin about a second later.
    at_s = random.Random(seed).uniform(0.5, 4.0)
    jump = FaultSpec(
        kind=FaultKind.BAD_PV, value=_PAST_THE_LIMIT, after_write=2, from_tag="integral", at_s=at_s
    )
    plant = _PLANT.model_copy(update={"faults": (jump,)})
    plc = Plc(plant, asyncio.get_running_loop().time, seed=seed, record=True)
    async with over_the_wire(plc, plant, protocol) as block:
        with throwaway_runner(block, durable=True) as runner:
            result = await runner.tune(Choices(Method.OVERSHOOT).request())
    found = {"sp": 50.0, "gain": plant.controller.kc, "integral": plant.controller.ti_s}
    read_s = [e.time_s for e in plc.traffic if isinstance(e, Shown) and e.values["pv"] > 65]
    restored_s = [
        entry.time_s
        for entry in plc.traffic
        if isinstance(entry, Written) and entry.by is By.CLIENT and read_s
        if entry.time_s > read_s[0] and abs(entry.value - found[entry.tag]) < 1e-6
    ]
    if not restored_s:
        raise RuntimeError(f"the timed run met no limit: {result.message}")
    return restored_s[0] - read_s[0] - SAMPLE_TIME_S
