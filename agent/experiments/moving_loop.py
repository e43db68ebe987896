"""A loop under P-only control that is stepped again before it has come to rest."""

from dataclasses import replace

from agent.experiments.baseline import Baseline
from agent.experiments.headroom import OperatingPoint
from agent.experiments.p_only import POnlyLoop
from agent.experiments.rig import Rig
from agent.identification.identified_model import IdentifiedModel

_SAMPLES_FOR_A_POINT = 3
# Of the output's range: the standard deviation that the test's gain may make of the noise.
_MOST_OUTPUT_NOISE = 0.04


class MovingLoop(POnlyLoop):
    def __init__(self, rig: Rig, baseline: Baseline) -> None:
        super().__init__(rig, baseline)
        self._own_kc = self.kc
        self._recent_s = 0.0

    @property
    def error(self) -> float:
        return self.rig.setpoint - self._point(0.0).pv

    async def learn(self, identity: IdentifiedModel | None, recent_s: float) -> None:
        """`recent_s` is how long a stretch shows where the loop is heading."""
        self._recent_s = recent_s
        await self.guide.adopt(identity.model if identity else None)
        # A sensor that reports in steps shows its noise only once it moves.
        if identity and identity.noise_sd > self.room.noise_sd:
            self.room = replace(self.room, noise_sd=identity.noise_sd)
            self.guide.noise_sd = max(self.guide.noise_sd, identity.noise_sd)
            noisy_kc = _MOST_OUTPUT_NOISE * self.rig.loop.op_span / identity.noise_sd
            self.highest_gain = min(self.highest_gain, self.room.highest_gain(self._home), noisy_kc)

    @property
    def widest_step(self) -> float:
        envelope = self.guide.envelope(self.kc)
        return min((self.room.widest_step(at, self.kc, envelope) for at in self._points()), key=abs)

    @property
    def step_home(self) -> float:
        return self._step_home_at(self.kc)

    def reaches_home(self, kc: float) -> bool:
        left = self.room.home_sp - self.rig.setpoint - self._step_home_at(kc)
        return abs(left) < 0.1 * self.room.least_step

    def gain_for_home(self) -> float:
        """Less gain moves the output less, and overshoots less. The loop's own is the least."""
        gains = [max(self.kc / factor, min(self._own_kc, self.kc)) for factor in (1, 1.5, 2.5, 4)]
        return next(filter(self.reaches_home, gains), gains[-1])

    def _step_home_at(self, kc: float) -> float:
        envelope = self.guide.envelope(kc)
        return min((self.room.step_home(at, kc, envelope) for at in self._points()), key=abs)

    def _points(self) -> list[OperatingPoint]:
        """Where the loop has just been, and where it will be if it goes on as it does."""
        was, now = self._point(self._recent_s), self._point(0.0)
        return [was, OperatingPoint(now.sp, 2 * now.pv - was.pv, 2 * now.op - was.op)]

    def _point(self, since_s: float) -> OperatingPoint:
        recent = self.rig.trace.since(self.rig.now_s - since_s, _SAMPLES_FOR_A_POINT)
        return OperatingPoint(self.rig.setpoint, float(recent.pv.mean()), float(recent.op.mean()))
