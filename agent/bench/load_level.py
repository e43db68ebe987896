"""Computes what a wandering load does to PV in closed loop, from the frequency response."""

import math

import numpy as np
from scipy.integrate import trapezoid

from agent.lti.arrays import Array
from agent.lti.margins import loop_frequencies, loop_response
from agent.lti.model import Model
from agent.lti.settings import Settings
from hil_sim.spec import WanderSpec


def pv_sd_under(load: WanderSpec, plant: Model, settings: Settings) -> float:
    """Returns the standard deviation that the load gives PV, once that is stationary."""
    if load.kind == "sinusoid":
        power = _power_gain(plant, settings, np.array([math.tau / load.time_s]))
        return load.size * math.sqrt(power[0] / 2)
    omega = loop_frequencies(plant, settings)
    if load.kind == "low-pass":
        spectrum = 2 * load.time_s / (1 + (omega * load.time_s) ** 2)
    else:
        spectrum = 1 / (load.time_s * omega**2)
    variance = trapezoid(_power_gain(plant, settings, omega) * spectrum, omega) / math.pi
    return load.size * math.sqrt(variance)


def correlation_time_s(plant: Model, settings: Settings) -> float:
    """Returns the time constant of the first-order lag that is as slow as a load's decay in PV."""
    omega = loop_frequencies(plant, settings)
    spectrum = _power_gain(plant, settings, omega) / omega**2
    return float(math.pi * trapezoid(spectrum**2, omega) / trapezoid(spectrum, omega) ** 2)


def _power_gain(plant: Model, settings: Settings, omega: Array) -> Array:
    """Returns |G / (1 + GC)| squared."""
    return np.abs(plant.at(omega) / (1 + loop_response(plant, settings, omega))) ** 2
