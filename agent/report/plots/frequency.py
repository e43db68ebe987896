"""Plots the open loop: Nyquist with the Ms circle, and Bode with the margins."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MultipleLocator, NullLocator

from agent.lti.arrays import Array
from agent.lti.margins import StabilityMargins, loop_frequencies, loop_response
from agent.lti.model import Spectrum
from agent.presentation.predictions import PredictedCase
from agent.report.plots.canvas import GREY, INK, NEW, OLD, RED, canvas, legend_below, svg_of

_REAL, _IMAGINARY = (-2.2, 1.2), (-2.1, 1.3)
_GAINS, _PHASES_DEG = (0.02, 50.0), (-315.0, 0.0)
_LABEL: dict[str, Any] = {"textcoords": "offset points", "color": RED, "size": 7.5}


def frequency_plot(cases: list[PredictedCase]) -> str:
    with canvas(2.8) as figure:
        axes = figure.subplot_mosaic([["nyquist", "gain"], ["nyquist", "phase"]])
        _nyquist(axes["nyquist"], cases)
        _bode(axes["gain"], axes["phase"], cases)
        legend_below(figure, axes["nyquist"])
        return svg_of(figure, "frequency")


def _nyquist(axes: Axes, cases: list[PredictedCase]) -> None:
    for case in cases:
        coarse = loop_frequencies(case.loop.plant, case.loop.settings)
        omega = np.geomspace(coarse[0], coarse[-1], 4 * len(coarse))
        # Further on, the dead time turns the curve faster than the grid can follow.
        loop = _response(case, omega[omega * case.loop.plant.delay_s < 40])
        loop[np.abs(loop) > 50] = np.nan
        label = f"{case.name} settings" + ", unstable" * (not case.predicted.stable)
        axes.plot(loop.real, loop.imag, label=label, **(NEW if case.is_new else OLD))
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 121))
    axes.plot(circle.real, circle.imag, color=GREY, linewidth=0.5, linestyle=":", label="Gain of 1")
    if ms := cases[-1].predicted.ms:
        around = -1 + circle / ms
        style: dict[str, Any] = {"facecolor": (RED, 0.07), "edgecolor": RED, "linewidth": 0.8}
        axes.fill(around.real, around.imag, label=f"Circle of the new Ms, {ms:.2f}", **style)
    axes.plot(-1, 0, "+", color=RED, markersize=8)
    axes.axhline(0, color=GREY, linewidth=0.5)
    axes.axvline(0, color=GREY, linewidth=0.5)
    axes.set(xlim=_REAL, ylim=_IMAGINARY, aspect="equal", xlabel="Real", ylabel="Imaginary")
    axes.set_title("Nyquist")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MultipleLocator(1))


def _bode(gain_axes: Axes, phase_axes: Axes, cases: list[PredictedCase]) -> None:
    crossovers = [case.margins.bandwidth for case in cases]
    highest = max(30 * crossovers[-1], 3 * max(crossovers))
    omega = np.geomspace(min(crossovers) / 10, highest, 1200)
    for case in cases:
        gain, phase_deg = np.abs(_response(case, omega)), _phase_deg(case, omega)
        style = NEW if case.is_new else OLD
        gain_axes.loglog(omega, gain, **style)
        phase_axes.semilogx(omega, np.maximum(phase_deg, 2 * _PHASES_DEG[0]), **style)
    gain_axes.set_xlim(omega[0], omega[-1])
    phase_axes.set_xlim(omega[0], omega[-1])
    _mark_margins(gain_axes, phase_axes, cases[-1].margins)
    gain_axes.axhline(1, color=INK, linewidth=0.6)
    phase_axes.axhline(-180, color=INK, linewidth=0.6)
    gain_axes.set(ylim=_GAINS, ylabel="Gain")
    gain_axes.set_title("Bode")
    gain_axes.tick_params(labelbottom=False)
    phase_axes.set(ylim=_PHASES_DEG, ylabel="Phase, degrees", xlabel="Frequency, rad/s")
    phase_axes.yaxis.set_major_locator(MultipleLocator(90))
    for axis in (gain_axes.xaxis, gain_axes.yaxis, phase_axes.xaxis):
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_locator(NullLocator())


def _response(case: PredictedCase, omega: Array) -> Spectrum:
    return loop_response(case.loop.plant, case.loop.settings, omega)


def _phase_deg(case: PredictedCase, omega: Array) -> Array:
    """Returns the phase, unwrapped so that it lies between -360 and 0 at the loop's bandwidth."""
    delay = omega * case.loop.plant.delay_s
    phase = np.degrees(np.unwrap(np.angle(_response(case, omega) * np.exp(1j * delay))) - delay)
    return np.asarray(phase - 360 * np.ceil(np.interp(case.margins.bandwidth, omega, phase) / 360))


def _mark_margins(gain_axes: Axes, phase_axes: Axes, margins: StabilityMargins) -> None:
    if (margin := margins.gain_margin) and (at := margins.phase_crossover):
        gain_axes.plot([at, at], [1 / margin, 1], color=RED, linewidth=1.4)
        gain_axes.annotate(f"Margin {margin:.1f}", (at, 1), (0, 4), ha="center", **_LABEL)
    if (margin := margins.phase_margin_deg) and (at := margins.gain_crossover):
        phase_axes.plot([at, at], [-180, margin - 180], color=RED, linewidth=1.4)
        phase_axes.annotate(f"Margin {margin:.0f}°", (at, -180), (0, -10), ha="center", **_LABEL)
