"""Predicts a loop's margins, load IAE, setpoint overshoot and output noise from a model."""

import math
from dataclasses import dataclass, replace

from agent.lti.closed_loop import ClosedLoop, LoadIae
from agent.lti.margins import StabilityMargins, stability_margins
from agent.lti.model import Model
from agent.lti.noise import output_noise
from agent.lti.settings import Settings

_HORIZON_IN_PERIODS, _POINTS = 12, 4096


@dataclass(frozen=True)
class Prediction:
    """Holds what a model predicts for one set of settings.

    None stands for no finite value. An unstable loop has nothing but its noise.
    """

    stable: bool
    op_noise: float
    """The output's standard deviation."""
    ms: float | None = None
    mt: float | None = None
    gain_margin: float | None = None
    phase_margin_deg: float | None = None
    delay_margin_s: float | None = None
    iae: float | None = None
    """In PV units times seconds, after a load of one output unit."""
    setpoint_overshoot: float | None = None
    """As a fraction of PV's final change. A stored result may lack it, and all that follows."""
    process_overshoot: float | None = None
    """That of the process behind a filter on PV, if there is one."""
    rise_s: float | None = None
    """From a setpoint step until PV stays past nine tenths of it."""
    lambda_s: float | None = None
    """The closed-loop time constant, or on an integrating process the arrest time."""
    load_peak: float | None = None
    """The process's largest deviation after a load of one output unit."""
    op_rate_per_s: float | None = None
    """The output's fastest change after that load."""
    op_overshoot: float | None = None
    """How far the output then passes its final change, as a fraction of it."""

    @property
    def overshoot(self) -> float:
        """Returns the process's own overshoot, behind any filter. It is infinite if unknown."""
        known = (self.process_overshoot, self.setpoint_overshoot, math.inf)
        return next(each for each in known if each is not None)

    @property
    def peak(self) -> float:
        """Returns the larger of Ms and Mt."""
        return max(self.ms or math.inf, self.mt or math.inf)


def predict(
    plant: Model,
    settings: Settings,
    noise_sd: float,
    scan_s: float,
    *,
    derivative_on_error: bool = False,
    pv_filter_s: float = 0.0,
) -> Prediction:
    """Returns the prediction for these settings. `plant` includes the delay of the scan."""
    op_noise = noise_sd * output_noise(settings, scan_s)
    margins = stability_margins(plant, settings)
    if not margins.stable:
        return Prediction(False, op_noise)
    loop = ClosedLoop(plant, settings, derivative_on_error)
    process, horizon_s = replace(loop, pv_filter_s=pv_filter_s), loop.horizon_s()
    setpoint, load = loop.setpoint_step(horizon_s), process.load_step(horizon_s)
    return Prediction(
        True,
        op_noise,
        margins.ms,
        margins.mt,
        margins.gain_margin,
        margins.phase_margin_deg,
        margins.delay_margin_s,
        _load_iae(plant, settings, margins),
        setpoint.overshoot,
        process_overshoot=process.setpoint_step(horizon_s).overshoot if pv_filter_s else None,
        rise_s=setpoint.rise_s,
        load_peak=max(load.peak, load.final_pv),
        op_rate_per_s=load.op_rate_per_s(scan_s),
        op_overshoot=max(float(-load.op.min()) - 1, 0.0),
    )


def _load_iae(plant: Model, settings: Settings, margins: StabilityMargins) -> float | None:
    """Returns a stable loop's load IAE, or None without integral action, which leaves an offset."""
    if math.isinf(settings.ti_s):
        return None
    # A poorly damped response lasts for more periods.
    periods = _HORIZON_IN_PERIODS * min(max(margins.ms / 2, 1.0), 8.0)
    iae = LoadIae(plant, periods * 2 * math.pi / margins.bandwidth, _POINTS)
    integrated_error = (settings.ti_s + settings.dead_time_s) / settings.kc
    return float(iae.of(settings.laplace(iae.s), integrated_error))
