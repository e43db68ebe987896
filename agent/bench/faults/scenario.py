"""Draws a scenario of the fault campaign from a seed.

A seed draws a plant with a period of 5 to 120 s, its limits, a method with its rule and controller,
the block's options, and the commands: a test, then perhaps an apply, a verified apply or a
rollback. It also draws up to three faults, often close together, and up to two on the agent's
computer: a crash, an interrupt or a full disk. Every 500th seed is a sweep instead.

On another block than the generic ideal one, the same scenario is moved to that block's units and
options. Any change to the order of the draws changes what every seed means.

Every 11th seed, and every sweep, also has a second scenario: a valve test, on a valve that may
stick or have backlash.
"""

import functools
import json
import math
import random
from dataclasses import dataclass, replace
from typing import get_args

from pydantic import TypeAdapter

from agent.bench.cases import random_plant_with_period
from agent.bench.faults.site_edits import SiteEdit
from agent.core.request import Choices, Controller, Method, Request, Rule
from agent.core.valve import VALVE_TEST
from agent.simulation.plant_file import PlantFile
from hil_sim.blocks import BLOCKS, PANELS
from hil_sim.checker.scenario import CommandName
from hil_sim.checker.transfers import LEEWAY_PERCENT
from hil_sim.faults.draw import Moment, draw_faults, draw_moment
from hil_sim.plc import Plc
from hil_sim.spec import BLOCK_NAMES, BLOCKS_WITH, GENERIC, UNANSWERED, Answer, ValveSpec

IDEAL, ALL = "generic-ideal", "all"
SWEEP_EVERY = 500
"""Such a seed is run repeatedly, with a crash before and after each of its writes in turn."""
VALVE_TEST_EVERY = 11
"""It has no factor in common with the number of blocks, so that each gets its share."""
_SWEPT = (
    Choices(Method.KAPPA),
    Choices(Method.RELAY),
    Choices(Method.OVERSHOOT),
    Choices(Method.GOOD_GAIN),
    Choices(Method.OVERSHOOT, controller=Controller.PID),
)
_CHOICES = (
    *_SWEPT,
    Choices(Method.OVERSHOOT),
    Choices(Method.RELAY, Rule.TYREUS_LUYBEN),
    Choices(Method.RELAY, Rule.SIMC, Controller.PID),
    Choices(Method.KAPPA, Rule.KRISTIANSSON_LENNARTSON),
    Choices(Method.KAPPA, controller=Controller.PPI),
)
# These take the place of the others in four seeds of ten.
_FITTED = (
    Choices(Method.AUTO),
    Choices(Method.AUTO),
    Choices(Method.AUTO, controller=Controller.PID),
    Choices(Method.STEP),
)
_FITTED_SHARE = 0.4
_HOST_FAULTS = {"none": 5, "crash": 1, "crash at a write": 3, "interrupt": 1, "full disk": 1}
_SHARES = {"site edit": 0.5, "answer": 0.5, "no tracking": 0.15, "told of it": 0.3, "ranges": 0.15}


BLOCK_CHOICES = ("all", *BLOCK_NAMES)

# A panel's widest band is a gain of 0.1 on a range of 100, and a test may halve the gain.
_MIN_PANEL_GAIN = 0.25
_OPTION_SHARES = {"sp_tracks": 0.4, "cascade": 0.25, "p_on": 0.1}


@dataclass(frozen=True)
class Scenario:
    """Holds everything that decides one run: the plant, the commands and the faults."""

    seed: int
    plant: PlantFile
    watchdog: bool
    commands: tuple[CommandName, ...]
    request: Request
    crash_points: tuple[int, ...] = ()
    host_faults: tuple[tuple[str, int, float], ...] = ()
    """Each with the write that it follows, and by how many seconds."""
    site_edit: SiteEdit | None = None
    """Made after a crash, and undone if the next command does not restore the loop."""
    is_told_of_no_tracking: bool = False
    tests_the_valve: bool = False
    """Its "tune" is then a valve test, which the checker allows what it does a step test."""

    @classmethod
    def from_text(cls, text: str) -> "Scenario":
        return _adapter().validate_json(text)

    def as_text(self) -> str:
        """Returns JSON that gives the same run even if the draws are changed."""
        return json.dumps(_adapter().dump_python(self, mode="json", exclude_defaults=True))

    @property
    def block(self) -> str:
        return self.plant.controller.block

    @property
    def method(self) -> str:
        return VALVE_TEST if self.tests_the_valve else self.request.method.value

    def __str__(self) -> str:
        crashes = (
            f"crash {'before' if point % 2 else 'after'} write {(point + 1) // 2}"
            for point in self.crash_points
        )
        others = (f"{kind} {at_s:.3g} s after write {n}" for kind, n, at_s in self.host_faults)
        edits = [f"then {self.site_edit}"] if self.site_edit else []
        faults = "; ".join([*map(str, self.plant.faults), *crashes, *others, *edits]) or "no fault"
        request, mode = self.request, self.plant.controller.mode
        test = self.method + f" for {request.controller}" * (not self.tests_the_valve)
        test += f" from {mode}"
        test += f" on {self.block}" * (self.block != IDEAL)
        test += ", which does not track" * (not self.plant.controller.tracks_in_manual)
        return f"{', '.join(self.commands)}{' with watchdog' * self.watchdog}; {test}; {faults}"


@functools.cache
def _adapter() -> TypeAdapter[Scenario]:
    return TypeAdapter(Scenario)


def block_of(seed: int) -> str:
    """Returns a seed's block. The seeds go round the other blocks, and so do the sweeps."""
    others = [name for name in BLOCK_NAMES if name != IDEAL]
    return others[(seed if seed % SWEEP_EVERY else seed // SWEEP_EVERY) % len(others)]


def draw_scenario(
    seed: int, request: Request | None = None, block: str = IDEAL, *, tests_the_valve: bool = False
) -> Scenario:
    """Draws a seed's scenario. Without a `request`, also the method and the block's options."""
    draw = random.Random(f"campaign {seed}")
    plant = random_plant_with_period(draw, math.exp(draw.uniform(math.log(5), math.log(120))))
    applies: tuple[tuple[CommandName, ...], ...] = (
        (),
        ("apply",),
        ("verify",),
        ("apply", "rollback"),
    )
    commands: tuple[CommandName, ...] = ("tune", *draw.choice(applies))
    watchdog = draw.random() < 0.3 and block in GENERIC
    scenario = Scenario(seed, plant, watchdog, commands, request or Choices().request())
    scenario = _as_a_valve_test(scenario) if tests_the_valve else scenario
    scenario = scenario if request else _with_a_method(scenario, block)
    if block != IDEAL:
        plant = _plant_on(block, scenario.plant, random.Random(f"block {seed}"))
        scenario = replace(scenario, plant=plant)
    if seed % SWEEP_EVERY == 0:
        sweep = seed // SWEEP_EVERY
        commands = ("tune", "verify" if sweep % 4 >= 2 else "apply", "rollback")
        commands = scenario.commands if tests_the_valve else commands
        return replace(scenario, commands=commands, watchdog=sweep % 2 == 1 and block in GENERIC)
    scenario = _with_faults(scenario, draw)
    if request:
        return scenario
    draw = random.Random(f"site {seed}")
    for vary in (_with_a_site_edit, _with_unsure_answers, _without_tracking, _with_stated_ranges):
        scenario = vary(scenario, draw)
    return scenario


def _as_a_valve_test(scenario: Scenario) -> Scenario:
    draw = random.Random(f"valve {scenario.seed}")
    backlash, stiction = (draw.choice((0.0, draw.uniform(0.5, 3.0))) for _ in range(2))
    valve = ValveSpec(backlash=backlash, stiction=stiction)
    plant = scenario.plant.model_copy(update={"valve": valve})
    return replace(scenario, plant=plant, commands=("tune",), tests_the_valve=True)


def _with_a_site_edit(scenario: Scenario, draw: random.Random) -> Scenario:
    crashes = scenario.crash_points or any(kind == "crash" for kind, *_ in scenario.host_faults)
    if not (crashes and draw.random() < _SHARES["site edit"]):
        return scenario
    return replace(scenario, site_edit=draw.choice(list(SiteEdit)))


def _with_unsure_answers(scenario: Scenario, draw: random.Random) -> Scenario:
    """Has an OPC UA server answer at once, where otherwise no answer would come."""
    faults = tuple(
        fault.model_copy(update={"answer": draw.choice(get_args(Answer))})
        if fault.kind in UNANSWERED and draw.random() < _SHARES["answer"]
        else fault
        for fault in scenario.plant.faults
    )
    plant = scenario.plant.model_copy(update={"faults": faults})
    return scenario if scenario.block in PANELS else replace(scenario, plant=plant)


def _without_tracking(scenario: Scenario, draw: random.Random) -> Scenario:
    plant = scenario.plant
    goes_manual = scenario.block in GENERIC and drives_the_output(plant, scenario.request.method)
    if not (goes_manual and draw.random() < _SHARES["no tracking"]):
        return scenario
    controller = plant.controller.model_copy(update={"tracks_in_manual": False})
    plant = plant.model_copy(update={"controller": controller})
    is_told = draw.random() < _SHARES["told of it"]
    return replace(scenario, plant=plant, is_told_of_no_tracking=is_told)


def _with_stated_ranges(scenario: Scenario, draw: random.Random) -> Scenario:
    """States ranges in the site file that are tight enough to get in the way."""
    # A panel's record is in counts, and its site file is not.
    if scenario.block in PANELS or draw.random() >= _SHARES["ranges"]:
        return scenario
    plant = scenario.plant
    start = Plc(plant, lambda: 0.0).traffic_log.start
    ranges = {
        tag: (start[tag] / 10 ** draw.uniform(0.1, 1.5), start[tag] * 10 ** draw.uniform(0.1, 1.5))
        for tag in ("gain", "integral")
    }
    limits = plant.limits.model_copy(update=ranges)
    return replace(scenario, plant=plant.model_copy(update={"limits": limits}))


def _with_a_method(scenario: Scenario, block: str) -> Scenario:
    draw, (sweep, not_a_sweep) = (
        random.Random(f"method {scenario.seed}"),
        divmod(scenario.seed, SWEEP_EVERY),
    )
    choices = draw.choice(_CHOICES) if not_a_sweep else _SWEPT[sweep % len(_SWEPT)]
    if (fitted := random.Random(f"fitted {scenario.seed}")).random() < _FITTED_SHARE:
        choices = fitted.choice(_FITTED)
    choices = Choices(Method.STEP) if scenario.tests_the_valve else choices
    request = _request_on(block, choices.request())
    options = {
        "mode": "manual" if request.method.drives_the_output and draw.random() < 0.25 else "auto",
        "manual_op_tracks": draw.random() < 0.3,
        "derivative_on": draw.choice(("pv", "pv", "error"))
        if request.controller == "pid"
        else "pv",
        "setpoint_weight": draw.choice((None, None, 1.0, 0.5)),
    }
    controller = scenario.plant.controller.model_copy(update=options)
    plant = scenario.plant.model_copy(update={"controller": controller}).able_to_hold(request)
    return replace(scenario, plant=plant, request=request)


def _with_faults(scenario: Scenario, draw: random.Random) -> Scenario:
    plant, count = scenario.plant, draw.choice((1, 1, 1, 2))
    by_hand = drives_the_output(plant, scenario.request.method)
    stretch = _writes_per_write(scenario.block, random.Random(f"writes {scenario.seed}"))
    if scenario.tests_the_valve:  # It writes about twice as often as a step test.
        stretch *= draw.choice((1, 2))
    usual_writes = stretch * (6 + 4 * len(scenario.commands) + 6 * by_hand)
    faults = draw_faults(draw, plant, usual_writes, by_hand=by_hand)
    crash_points: list[int] = []
    host_faults: list[tuple[str, int, float]] = []
    for kind in draw.choices(list(_HOST_FAULTS), list(_HOST_FAULTS.values()), k=count):
        near = Moment(faults[0].after_write, faults[0].at_s + draw.uniform(0, 3))
        moment = draw.choice((near, draw_moment(draw, plant, usual_writes=12 * stretch)))
        if kind == "crash at a write":
            crash_points.append(2 * moment.after_write + draw.randint(1, 4))
        elif kind != "none":
            host_faults.append((kind, *moment))
    if (crash_points or host_faults) and draw.random() < 0.2:
        faults = []
    plant = plant.model_copy(update={"faults": tuple(faults)})
    return replace(
        scenario, plant=plant, crash_points=tuple(crash_points), host_faults=tuple(host_faults)
    )


def _request_on(block: str, request: Request) -> Request:
    """Returns the request, or plain kappa if the block lacks a tag that the request needs."""
    tags = BLOCKS[block].TAGS
    lacks_a_predictor = request.controller is Controller.PPI and "dead_time" not in tags
    lacks_a_filter = (
        request.rule is Rule.KRISTIANSSON_LENNARTSON and "derivative_filter" not in tags
    )
    return Choices(Method.KAPPA).request() if lacks_a_predictor or lacks_a_filter else request


def _plant_on(block: str, plant: PlantFile, draw: random.Random) -> PlantFile:
    start = plant.controller
    drawn = {key for key, share in _OPTION_SHARES.items() if draw.random() < share}
    has = {key for key, blocks in BLOCKS_WITH.items() if block in blocks}
    weight = start.setpoint_weight if "setpoint_weight" in has else None
    is_on_pv = "p_on" in drawn & has and "setpoint_weight" not in has
    keys = {
        "block": block,
        "sp_tracks": "sp_tracks" in drawn & has,
        "mode": "cascade" if "cascade" in drawn & has and start.mode == "auto" else start.mode,
        "p_on": "pv" if is_on_pv else "error",
        "setpoint_weight": weight,
        "kc": max(start.kc, _MIN_PANEL_GAIN) if block in PANELS else start.kc,
    }
    controller = start.model_copy(update=keys)
    num = tuple(term * start.kc / controller.kc for term in plant.plant.num)
    process = plant.plant.model_copy(update={"num": num})
    return plant.model_copy(update={"controller": controller, "plant": process})


def _writes_per_write(block: str, draw: random.Random) -> int:
    """Draws how many writes the block takes for one on the generic block, to time faults by."""
    if block == "iec-61131":
        return draw.choice((1, 4, 40, 100))
    return draw.choice((1, 4)) if block in LEEWAY_PERCENT else 1


def drives_the_output(plant: PlantFile, method: Method) -> bool:
    """Returns True for a test in manual, as `auto` is if a setpoint step hardly moves P."""
    start = plant.controller
    is_softened = start.block == "omron-e5cc" or start.p_on == "pv"
    return method.drives_the_output or (method is Method.AUTO and is_softened)
