"""Loads the benchmark plants, each with three starting settings."""

import functools
import tomllib
from dataclasses import dataclass
from importlib.resources import files

from hil_sim.spec import ControllerSpec, PlantSpec

STARTS = ("sluggish", "fair", "ringing")


@dataclass(frozen=True)
class BenchmarkPlant:
    """Holds a plant from the literature, with its time scale, its starts and its best IAE."""

    name: str
    families: tuple[str, ...]
    plant: PlantSpec
    period_s: float
    starts: dict[str, ControllerSpec]
    best_iae: float
    """Of the best PI, after a unit step of load, under Ms and Mt of at most 1.6."""


@functools.cache
def benchmark_plants() -> tuple[BenchmarkPlant, ...]:
    text = files("hil_sim.plant").joinpath("benchmark_plants.toml").read_text(encoding="utf-8")
    return tuple(
        BenchmarkPlant(
            entry["name"],
            tuple(entry["families"]),
            PlantSpec(
                num=tuple(entry["gain"] * term for term in entry["num"]),
                den=entry["den"],
                delay_s=entry["delay_s"],
            ),
            entry["period_s"],
            {start: ControllerSpec(scan_s=entry["scan_s"], **entry[start]) for start in STARTS},
            entry["best"]["iae"],
        )
        for entry in tomllib.loads(text)["plants"]
    )
