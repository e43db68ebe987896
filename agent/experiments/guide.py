"""Predicts the next gain, and the room that it needs, from the responses so far.

It steers the test and cross-checks it. The settings come from the measured features alone.
"""

from dataclasses import dataclass

from agent.experiments.rig import Rig, Stretch
from agent.experiments.room import Envelope, Point
from agent.tuning.fit import fit_model
from agent.tuning.forecast import Forecast, Forecaster
from agent.tuning.model import Model
from agent.tuning.noise import Rest, noise_in_motion
from agent.tuning.series import Array

# A little above the paper's 0.30: its estimate of the final value is at its best from here up.
TARGET_OVERSHOOT = 0.32
_MOST_MISFIT = 0.05
_LARGEST_SANE_PEAK = 3.0


@dataclass(frozen=True)
class Advice:
    model: Model
    forecaster: Forecaster
    kc: float
    at_kc: Forecast


class Guide:
    def __init__(self, rig: Rig, at_rest: Rest) -> None:
        self.advice: Advice | None = None
        self.earlier_advice: Advice | None = None
        self.noise_sd = self._noise_at_rest = at_rest.white_sd
        self.wander = at_rest.wander
        self._samples_heard = 0
        self._rig = rig
        self._rests: list[tuple[float, Point]] = []

    def note_rest(self, since_s: float, point: Point) -> None:
        """A fit can start wherever the loop was at rest."""
        self._rests.append((since_s, point))

    def listen(self, pv: Array) -> None:
        """Revise the noise. A longer record overrules a shorter one."""
        heard_sd = noise_in_motion(pv)
        if len(pv) >= self._samples_heard or heard_sd > 1.5 * self.noise_sd:
            self._samples_heard = len(pv)
            self.noise_sd = max(self._noise_at_rest, heard_sd)

    async def update(self) -> None:
        """Fit the last two steps, or the last alone if a disturbance spoils the pair."""
        rig, advice = self._rig, None
        for since_s, rest in self._rests[-2:]:
            stretch = rig.trace.since(since_s)
            self.listen(stretch.pv)
            advice = await rig.compute(self._advise, stretch, rest)
            if advice:
                break
        self.earlier_advice, self.advice = self.advice, advice

    def forecast(self, kc: float) -> Forecast | None:
        return self.advice.forecaster.step(kc) if self.advice else None

    def envelope(self, kc: float) -> Envelope:
        forecast = self.forecast(kc)
        if forecast and forecast.overshoot < 1 and forecast.pv_extremes[1] < _LARGEST_SANE_PEAK:
            return Envelope.around(forecast)
        return Envelope.unknown(kc)

    def _advise(self, stretch: Stretch, rest: Point) -> Advice | None:
        loop = self._rig.loop
        op = loop.action_sign * (stretch.op - rest.op)
        fit = fit_model(stretch.time_s, op, stretch.pv - rest.pv, self.noise_sd)
        model = fit.model.sampled_every(loop.sample_time_s)
        forecaster = Forecaster.of(model) if fit.misfit <= _MOST_MISFIT else None
        if forecaster is None:
            return None
        kc = forecaster.gain_for(TARGET_OVERSHOOT)
        return Advice(model, forecaster, kc, forecaster.step(kc))
