"""Moves a scenario of the fault campaign from the generic ideal block to another."""

import random

from agent.core.request import Choices, Controller, Method, Request, Rule
from agent.simulation.plant_file import PlantFile
from hil_sim.blocks import BLOCKS, PANELS
from hil_sim.checker.passages import LEEWAY_PERCENT
from hil_sim.spec import BLOCKS_WITH

# A panel's widest band is a gain of 0.1 on a range of 100, and a test may halve the gain.
_LEAST_PANEL_GAIN = 0.25
_SHARES = {"sp_tracks": 0.4, "cascade": 0.25, "p_on": 0.1}


def request_on(block: str, request: Request) -> Request:
    """Plain kappa takes the place of a request for which the block has no tag."""
    tags = BLOCKS[block].TAGS
    lacks_a_predictor = request.controller is Controller.PPI and "dead_time" not in tags
    lacks_a_filter = (
        request.rule is Rule.KRISTIANSSON_LENNARTSON and "derivative_filter" not in tags
    )
    return Choices(Method.KAPPA).request() if lacks_a_predictor or lacks_a_filter else request


def plant_on(block: str, plant: PlantFile, draw: random.Random) -> PlantFile:
    start = plant.controller
    drawn = {key for key, share in _SHARES.items() if draw.random() < share}
    has = {key for key, blocks in BLOCKS_WITH.items() if block in blocks}
    weight = start.setpoint_weight if "setpoint_weight" in has else None
    is_on_pv = "p_on" in drawn & has and "setpoint_weight" not in has
    keys = {
        "block": block,
        "sp_tracks": "sp_tracks" in drawn & has,
        "mode": "cascade" if "cascade" in drawn & has and start.mode == "auto" else start.mode,
        "p_on": "pv" if is_on_pv else "error",
        "setpoint_weight": weight,
        "kc": max(start.kc, _LEAST_PANEL_GAIN) if block in PANELS else start.kc,
    }
    controller = start.model_copy(update=keys)
    num = tuple(term * start.kc / controller.kc for term in plant.plant.num)
    process = plant.plant.model_copy(update={"num": num})
    return plant.model_copy(update={"controller": controller, "plant": process})


def writes_per_write(block: str, draw: random.Random) -> int:
    """Faults count from a write, and some blocks take many for what the generic one does in one."""
    if block == "iec-61131":
        return draw.choice((1, 4, 40, 100))
    return draw.choice((1, 4)) if block in LEEWAY_PERCENT else 1


def drives_the_output(plant: PlantFile, method: Method) -> bool:
    """Where a setpoint step hardly moves the P term, `auto` becomes the step test."""
    start = plant.controller
    is_softened = start.block == "omron-e5cc" or start.p_on == "pv"
    return method.drives_the_output or (method is Method.AUTO and is_softened)
