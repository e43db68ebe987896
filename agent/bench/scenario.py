"""What one seed of the fault campaign draws: a plant, an engineer's commands, and the faults."""

import functools
import json
import math
import random
from dataclasses import dataclass, replace
from typing import get_args

from pydantic import TypeAdapter

from agent.bench.on_block import drives_the_output, plant_on, request_on, writes_per_write
from agent.bench.random_plants import random_plant_with_period
from agent.bench.site_edits import SiteEdit
from agent.core.request import Choices, Controller, Method, Request, Rule
from agent.simulation.plant_file import PlantFile
from hil_sim.blocks import PANELS
from hil_sim.checker.scenario import CommandName
from hil_sim.faults.draw import Moment, draw_faults, draw_moment
from hil_sim.plc import Plc
from hil_sim.spec import BLOCK_NAMES, GENERIC, UNANSWERED, Answer

IDEAL, ALL = "generic-ideal", "all"
SWEEP_EVERY = 500
"""Such a seed is run again and again, with a crash before and after each of its writes in turn."""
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


@dataclass(frozen=True)
class Scenario:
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

    @classmethod
    def from_text(cls, text: str) -> "Scenario":
        return _adapter().validate_json(text)

    def as_text(self) -> str:
        """Returns JSON that plays the same whatever becomes of the draws."""
        return json.dumps(_adapter().dump_python(self, mode="json", exclude_defaults=True))

    @property
    def block(self) -> str:
        return self.plant.controller.block

    def __str__(self) -> str:
        crashes = (
            f"crash {'before' if point % 2 else 'after'} write {(point + 1) // 2}"
            for point in self.crash_points
        )
        others = (f"{kind} {at_s:.3g} s after write {n}" for kind, n, at_s in self.host_faults)
        edits = [f"then {self.site_edit}"] if self.site_edit else []
        faults = "; ".join([*map(str, self.plant.faults), *crashes, *others, *edits]) or "no fault"
        request, mode = self.request, self.plant.controller.mode
        test = f"{request.method} for {request.controller} from {mode}"
        test += f" on {self.block}" * (self.block != IDEAL)
        test += ", which does not track" * (not self.plant.controller.tracks_in_manual)
        return f"{', '.join(self.commands)}{' with watchdog' * self.watchdog}; {test}; {faults}"


@functools.cache
def _adapter() -> TypeAdapter[Scenario]:
    return TypeAdapter(Scenario)


def block_of(seed: int) -> str:
    """The seeds go round the other blocks, and so do the sweeps."""
    others = [name for name in BLOCK_NAMES if name != IDEAL]
    return others[(seed if seed % SWEEP_EVERY else seed // SWEEP_EVERY) % len(others)]


def draw_scenario(seed: int, request: Request | None = None, block: str = IDEAL) -> Scenario:
    """Without a `request`, the seed also draws the method and the block's options."""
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
    scenario = scenario if request else _with_a_method(scenario, block)
    if block != IDEAL:
        plant = plant_on(block, scenario.plant, random.Random(f"block {seed}"))
        scenario = replace(scenario, plant=plant)
    if seed % SWEEP_EVERY == 0:
        sweep = seed // SWEEP_EVERY
        commands = ("tune", "verify" if sweep % 4 >= 2 else "apply", "rollback")
        return replace(scenario, commands=commands, watchdog=sweep % 2 == 1 and block in GENERIC)
    scenario = _with_faults(scenario, draw)
    if request:
        return scenario
    draw = random.Random(f"site {seed}")
    for vary in (_with_a_site_edit, _with_unsure_answers, _without_tracking, _with_stated_ranges):
        scenario = vary(scenario, draw)
    return scenario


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
    start = Plc(plant, lambda: 0.0).account.start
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
    request = request_on(block, choices.request())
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
    stretch = writes_per_write(scenario.block, random.Random(f"writes {scenario.seed}"))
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
