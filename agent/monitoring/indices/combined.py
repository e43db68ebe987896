"""Runs every test on one window."""

import math
from dataclasses import dataclass

import numpy as np

from agent.lti.arrays import Array
from agent.monitoring.indices.controller import ControllerFit, fit_controller
from agent.monitoring.indices.events import event_indices
from agent.monitoring.indices.hammerstein import HammersteinFit, fit_hammerstein
from agent.monitoring.indices.moves import move_indices
from agent.monitoring.indices.signals import LoopSignals, log_ratio
from agent.monitoring.indices.spectrum import SpectralPeak, strongest_peak
from agent.signals.resolution import min_move
from agent.site.schema import LoopType


@dataclass(frozen=True)
class WindowTests:
    """Holds what the tests found in a window, and all their indices by name."""

    signals: LoopSignals
    peak: SpectralPeak
    controller: ControllerFit
    valve: HammersteinFit
    indices: dict[str, float]


def run_tests(pv: Array, op: Array, sp: Array | None, loop_type: LoopType) -> WindowTests:
    """Tests evenly spaced samples of a loop in auto."""
    signals = LoopSignals.of(pv, op, sp)
    peak = strongest_peak(signals)
    controller = fit_controller(signals, peak.period_samples)
    valve, valve_indices = fit_hammerstein(signals, controller, peak)
    indices = (
        peak.indices
        | controller.indices
        | valve_indices
        | event_indices(signals, controller)
        | move_indices(signals, controller.sign, peak.period_samples)
        | _resolution("pv", signals.pv)
        | _resolution("op", signals.op)
        | {
            "samples": math.log(len(pv)),
            "sp moves": 0.0 if sp is None else float(np.mean(np.diff(sp) != 0)),
            "op at its ends": float(np.mean((op == op.min()) | (op == op.max()))),
            "is a flow": float(loop_type == "flow"),
            "is of another type": float(loop_type in ("pressure", "temperature", "composition")),
            "is a level": float(loop_type in ("level", "surge-level")),
        }
    )
    return WindowTests(signals, peak, controller, valve, indices)


def _resolution(name: str, values: Array) -> dict[str, float]:
    """Tells a coarse or compressed signal, whose steps and corners are no valve's."""
    return {
        f"{name} held": float(np.mean(np.diff(values) == 0)),
        f"{name} straight": float(
            np.mean(np.abs(np.diff(values, 2)) < 1e-3 * np.abs(np.diff(values)[1:]))
        ),
        f"{name} resolution": log_ratio(min(min_move(values), 10.0) + 0.02, 1.0),
    }
