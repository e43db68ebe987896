"""Predicts a P-only test's next gain, and the headroom that it needs, from the responses so far.

It steers the test and cross-checks it. The settings come from the measured features alone.
"""

from dataclasses import dataclass, replace

from agent.core.findings import FittedPv
from agent.experiments.fitting import FitJob
from agent.experiments.headroom import Envelope
from agent.experiments.rig import Rig
from agent.identification.acceptance import can_guide
from agent.identification.identified_model import Effort
from agent.lti.arrays import Array
from agent.lti.model import Model
from agent.signals.noise import noise_in_motion
from agent.signals.steady_state import LineFit
from agent.tuning.p_only_prediction import StepPrediction, StepPredictor
from agent.tuning.rules.overshoot import VALID_OVERSHOOT

# At the frequency of the peak, which is all that the smoothing lets through.
_LEAD_NOISE_FACTOR = 3.5


@dataclass(frozen=True)
class OvershootTarget:
    """Gives the overshoot to aim at, the range good enough to stop at, and the range of any use."""

    overshoot: float
    good: tuple[float, float]
    usable: tuple[float, float]


# A little above the paper's 0.30: its estimate of the final value is at its best from here up,
# and shows an overshoot of 0.11 even where there is none.
THIRTY_PERCENT = OvershootTarget(0.32, good=(0.24, 0.44), usable=(0.16, VALID_OVERSHOOT[1]))


@dataclass(frozen=True)
class GainPrediction:
    """Holds the gain at which a model meets the target, and its step response there."""

    model: Model
    steps: StepPredictor
    kc: float
    at_kc: StepPrediction


class GainPredictor:
    """Fits a model to the latest steps, and tracks the noise that they show."""

    def __init__(self, rig: Rig, baseline: LineFit, target: OvershootTarget) -> None:
        self.target = target
        self.model: Model | None = None
        """Of the plant, as the controller sees it."""
        self.fitted: FittedPv | None = None
        self.lead: Model | None = None
        """The derivative action of a PD test, which then counts as part of the plant."""
        self.prediction: GainPrediction | None = None
        self.earlier_prediction: GainPrediction | None = None
        self.noise_sd = self._baseline_noise_sd = baseline.white_sd
        self.wander = baseline.wander
        self._noise_samples = 0
        self._rig = rig
        self._steady_states: list[tuple[float, float]] = []

    @property
    def response_noise_sd(self) -> float:
        """Returns the noise of what a trial reads: PV, or under derivative on PV, its lead."""
        is_led = self.lead is not None and self._rig.loop.derivative_on == "pv"
        return self.noise_sd * (_LEAD_NOISE_FACTOR if is_led else 1.0)

    def note_steady_state(self, since_s: float) -> None:
        """Notes that the loop has been steady since then, so a fit can start there."""
        self._steady_states.append((since_s, self._rig.now_s))

    def update_noise(self, pv: Array) -> None:
        """Revises the noise estimate. A longer record overrules a shorter one."""
        estimate_sd = noise_in_motion(pv)
        if len(pv) >= self._noise_samples or estimate_sd > 1.5 * self.noise_sd:
            self._noise_samples = len(pv)
            self.noise_sd = max(self._baseline_noise_sd, estimate_sd)

    async def update(self) -> None:
        """Fits the last two steps, or the last alone if a disturbance spoils the pair."""
        rig, prediction, self.model = self._rig, None, None
        for since_s, moved_s in self._steady_states[-2:]:
            job = FitJob.of(rig, since_s, moved_s)
            self.update_noise(job.samples.pv)
            identified = await rig.compute(job.run, rig.loop.sample_time_s / 2, Effort.LINEAR)
            if can_guide(identified):
                self.model, self.fitted = identified.model, identified.fitted_pv
            if prediction := await rig.compute(_prediction, self.model, self.lead, self.target):
                break
        self.earlier_prediction, self.prediction = self.prediction, prediction

    async def adopt(self, model: Model | None) -> None:
        """Takes the model of a test that fits its own."""
        self.model = model
        self.prediction = await self._rig.compute(_prediction, model, None, self.target)

    def step_at(self, kc: float) -> StepPrediction | None:
        return self.prediction.steps.step(kc) if self.prediction else None

    def envelope(self, kc: float) -> Envelope:
        envelope = Envelope.of(self.step_at(kc), kc)
        if self.lead is None:
            return envelope
        kick = self.lead.num[0] / self.lead.den[0]
        if self._rig.loop.derivative_on == "error":
            envelope = replace(envelope, op=(envelope.op[0] - 2 * kc, (kick + 0.5) * kc))
        return replace(envelope, noise_gain=kick)

    def prediction_with(self, lead: Model | None) -> GainPrediction | None:
        return _prediction(self.model, lead, self.target)


def _prediction(
    model: Model | None, lead: Model | None, target: OvershootTarget
) -> GainPrediction | None:
    if model is None or (steps := StepPredictor.of(model.times(lead) if lead else model)) is None:
        return None
    kc = steps.gain_for(target.overshoot)
    return GainPrediction(model, steps, kc, steps.step(kc))
