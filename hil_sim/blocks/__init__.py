"""Simulates the PID blocks that a plant file can name, each in its vendor's equation and units.

None has been compared with real hardware. Each module lists its block's traps, and what is assumed
to fill the gaps in the vendor's text.
"""

from typing import Literal

from hil_sim.blocks.base import SimulatedBlock, TagWiring
from hil_sim.blocks.codesys import CodesysBlock
from hil_sim.blocks.delta import DeltaBlock
from hil_sim.blocks.deltav import DeltaVBlock, DeltaVSeriesBlock
from hil_sim.blocks.eurotherm import EurothermBlock
from hil_sim.blocks.fb41 import Fb41Block
from hil_sim.blocks.generic import GenericParallelBlock, GenericSeriesBlock
from hil_sim.blocks.generic_ideal import GenericIdealBlock
from hil_sim.blocks.iec import IecBlock
from hil_sim.blocks.omron import OmronBlock
from hil_sim.blocks.panel import PanelBlock, Register
from hil_sim.blocks.pid_compact import PidCompactBlock
from hil_sim.blocks.rockwell_pid import PidDependentBlock, PidIndependentBlock
from hil_sim.blocks.rockwell_pide import PideDependentBlock, PideIndependentBlock
from hil_sim.spec import LoopSpec

PANELS: dict[str, type[PanelBlock]] = {
    "eurotherm-3200": EurothermBlock,
    "omron-e5cc": OmronBlock,
    "delta-dtb": DeltaBlock,
}
BLOCKS: dict[str, type[SimulatedBlock]] = {
    "generic-ideal": GenericIdealBlock,
    "generic-series": GenericSeriesBlock,
    "generic-parallel": GenericParallelBlock,
    "iec-61131": IecBlock,
    "siemens-pid-compact": PidCompactBlock,
    "siemens-fb41": Fb41Block,
    "rockwell-pid-dependent": PidDependentBlock,
    "rockwell-pid-independent": PidIndependentBlock,
    "rockwell-pide-dependent": PideDependentBlock,
    "rockwell-pide-independent": PideIndependentBlock,
    "codesys-pid": CodesysBlock,
    "emerson-deltav": DeltaVBlock,
    "emerson-deltav-series": DeltaVSeriesBlock,
    **PANELS,
}


def wires_of(spec: LoopSpec) -> dict[str, TagWiring]:
    """Returns the loop's tags and their types. A panel's permissive has no register."""
    wires = dict(BLOCKS[spec.controller.block].TAGS)
    wires.setdefault("permissive", TagWiring.BOOL)
    return wires


def tags_of(spec: LoopSpec) -> tuple[str, ...]:
    return tuple(wires_of(spec))


def registers_of(spec: LoopSpec) -> dict[Register, str]:
    """Returns a panel controller's register map, or nothing. A tag may be at several addresses."""
    panel = PANELS.get(spec.controller.block)
    return dict(panel.REGISTERS) if panel else {}


def write_only_of(spec: LoopSpec) -> frozenset[Register]:
    panel = PANELS.get(spec.controller.block)
    return panel.WRITE_ONLY if panel else frozenset()


def derivative_on_of(spec: LoopSpec) -> Literal["pv", "error"]:
    start = spec.controller
    return "error" if BLOCKS[start.block].has_derivative_on_error(start) else "pv"
