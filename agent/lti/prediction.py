"""Predicts a loop's margins, load IAE, setpoint overshoot and output noise from a model."""

import math
from dataclasses import dataclass

from agent.lti.closed_loop import ClosedLoop, LoadIae
from agent.lti.margins import StabilityMargins, stability_margins
from agent.lti.model import Model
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
    """As a fraction of PV's final change. A stored result may lack it."""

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
) -> Prediction:
    """Returns the prediction for these settings. `plant` includes the delay of the scan."""
    op_noise = noise_sd * output_noise(settings, scan_s)
    margins = stability_margins(plant, settings)
    if not margins.stable:
        return Prediction(False, op_noise)
    loop = ClosedLoop(plant, settings, derivative_on_error)
    return Prediction(
        True,
        op_noise,
        margins.ms,
        margins.mt,
        margins.gain_margin,
        margins.phase_margin_deg,
        margins.delay_margin_s,
        _load_iae(plant, settings, margins),
        loop.setpoint_step(loop.horizon_s()).overshoot,
    )


def output_noise(settings: Settings, scan_s: float) -> float:
    """Returns the output's standard deviation from unit white noise, through the P and D terms."""
    if not settings.td_s:
        return settings.kc
    filter_s = settings.td_s / settings.n
    kick, decay = settings.td_s / (filter_s + scan_s), filter_s / (filter_s + scan_s)
    return settings.kc * math.sqrt((1 + kick) ** 2 + kick**2 * (1 - decay) / (1 + decay))


def _load_iae(plant: Model, settings: Settings, margins: StabilityMargins) -> float | None:
    """Returns a stable loop's load IAE, or None without integral action, which leaves an offset."""
    if math.isinf(settings.ti_s):
        return None
    # A poorly damped response lasts for more periods.
    periods = _HORIZON_IN_PERIODS * min(max(margins.ms / 2, 1.0), 8.0)
    iae = LoadIae(plant, periods * 2 * math.pi / margins.bandwidth, _POINTS)
    integrated_error = (settings.ti_s + settings.dead_time_s) / settings.kc
    return float(iae.of(settings.laplace(iae.s), integrated_error))
