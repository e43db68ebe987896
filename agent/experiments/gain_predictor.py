"""Predicts the next gain, and the room that it needs, from the responses so far.

It steers the test and cross-checks it. The settings come from the measured features alone.
"""

from dataclasses import dataclass, replace

from agent.core.samples import Stretch
from agent.experiments.headroom import Envelope, OperatingPoint
from agent.experiments.rig import Rig
from agent.identification.fit import fit_model
from agent.lti.arrays import Array
from agent.lti.model import Model
from agent.signals.noise import Rest, noise_in_motion
from agent.site.schema import Loop
from agent.tuning.p_only_prediction import StepPrediction, StepPredictor
from agent.tuning.rules.overshoot import VALID_OVERSHOOT

_MOST_MISFIT = 0.05
# At the frequency of the peak, which is all that the smoothing lets through.
_NOISE_OF_A_LEAD = 3.5


@dataclass(frozen=True)
class Aim:
    """The overshoot to look for: at best, good enough to stop at, and still of use."""

    overshoot: float
    good: tuple[float, float]
    usable: tuple[float, float]


# A little above the paper's 0.30: its estimate of the final value is at its best from here up,
# and shows an overshoot of 0.11 even where there is none.
THIRTY_PERCENT = Aim(0.32, good=(0.24, 0.44), usable=(0.16, VALID_OVERSHOOT[1]))


@dataclass(frozen=True)
class Advice:
    model: Model
    forecaster: StepPredictor
    kc: float
    at_kc: StepPrediction


class GainPredictor:
    def __init__(self, rig: Rig, at_rest: Rest, aim: Aim) -> None:
        self.aim = aim
        self.model: Model | None = None
        """Of the plant, as the controller sees it."""
        self.lead: Model | None = None
        """The derivative action of a PD test, which then counts as part of the plant."""
        self.advice: Advice | None = None
        self.earlier_advice: Advice | None = None
        self.noise_sd = self._noise_at_rest = at_rest.white_sd
        self.wander = at_rest.wander
        self._samples_heard = 0
        self._rig = rig
        self._rests: list[tuple[float, OperatingPoint]] = []

    @property
    def response_noise_sd(self) -> float:
        """Of what a trial reads: PV, or under derivative action on PV, the lead of it."""
        is_led = self.lead is not None and self._rig.loop.derivative_on == "pv"
        return self.noise_sd * (_NOISE_OF_A_LEAD if is_led else 1.0)

    def note_rest(self, since_s: float, point: OperatingPoint) -> None:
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
        rig, advice, self.model = self._rig, None, None
        for since_s, rest in self._rests[-2:]:
            stretch = rig.trace.since(since_s)
            self.listen(stretch.pv)
            fitted = await rig.compute(_fit, stretch, rest, rig.loop, self.noise_sd)
            self.model = fitted or self.model
            if advice := await rig.compute(_advice, self.model, self.lead, self.aim):
                break
        self.earlier_advice, self.advice = self.advice, advice

    async def adopt(self, model: Model | None) -> None:
        """For a test that fits its own."""
        self.model = model
        self.advice = await self._rig.compute(_advice, model, None, self.aim)

    def forecast(self, kc: float) -> StepPrediction | None:
        return self.advice.forecaster.step(kc) if self.advice else None

    def envelope(self, kc: float) -> Envelope:
        envelope = Envelope.of(self.forecast(kc), kc)
        if self.lead is None:
            return envelope
        kick = self.lead.num[0] / self.lead.den[0]
        if self._rig.loop.derivative_on == "error":
            envelope = replace(envelope, op=(envelope.op[0] - 2 * kc, (kick + 0.5) * kc))
        return replace(envelope, noise_gain=kick)

    def advice_with(self, lead: Model | None) -> Advice | None:
        return _advice(self.model, lead, self.aim)


def _advice(model: Model | None, lead: Model | None, aim: Aim) -> Advice | None:
    if (
        model is None
        or (forecaster := StepPredictor.of(model.times(lead) if lead else model)) is None
    ):
        return None
    kc = forecaster.gain_for(aim.overshoot)
    return Advice(model, forecaster, kc, forecaster.step(kc))


def _fit(stretch: Stretch, rest: OperatingPoint, loop: Loop, noise_sd: float) -> Model | None:
    op = loop.action_sign * (stretch.op - rest.op)
    fit = fit_model(stretch.time_s, op, stretch.pv - rest.pv, noise_sd)
    return fit.model.sampled_every(loop.sample_time_s) if fit.misfit <= _MOST_MISFIT else None
