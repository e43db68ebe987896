"""Reads the unit's loops from unit_loops.toml."""

import functools
import tomllib
from collections.abc import Mapping
from importlib.resources import files

from hil_sim.spec import SlaveSpec


class UnitLoop(SlaveSpec):
    """Describes a loop of the unit: a plant file's keys, its labels, and its ties to others."""

    description: str
    area: str
    type: str
    units: str = "%"
    pv_range: tuple[float, float] = (0.0, 100.0)
    trouble: str | None = None
    """What is wrong with the loop, for the manual. None if it is healthy."""
    master: str | None = None
    upset_by: str | None = None
    """An earlier loop with the same scan time, whose valve's flow is a load on this one."""
    past_setpoints: tuple[tuple[float, float], ...] = ()
    """An operator's changes, as seconds and % of range. Live, they would interrupt a test."""


@functools.cache
def unit_loops() -> Mapping[str, UnitLoop]:
    text = files("hil_sim.unit").joinpath("unit_loops.toml").read_text(encoding="utf-8")
    return {name: UnitLoop.model_validate(keys) for name, keys in tomllib.loads(text).items()}
