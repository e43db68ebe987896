"""Checks that a test's move takes PV the way that it should."""

import math
from dataclasses import replace

import numpy as np

from agent.core.reasons import Reason, Stop
from agent.core.remedies import Option, SiteKey
from agent.experiments.baseline import Baseline
from agent.experiments.fitting import FitJob
from agent.experiments.rig import Rig
from agent.identification.identified_model import Effort
from agent.lti.arrays import Array
from agent.signals.significance import detection_threshold
from agent.site.schema import Loop

RUNAWAY_REMEDY = (
    "If the load changed, try again. For a plant that is unstable without control, use "
    f"{Option('method', 'auto')}."
)


def disturbance_sd(rig: Rig) -> float:
    """Returns how far noise and load may take PV under P-only control, as a standard deviation.

    It is judged from the samples before the first setpoint change. The control error shows a part.
    The output's motion shows what was held off, which P-only control turns into an offset.
    """
    samples = rig.trace.since(0.0)
    untouched = np.cumsum(samples.sp != samples.sp[0]) == 0
    error = (samples.sp - samples.pv)[untouched]
    offset = float(samples.op[untouched].std()) / rig.settings.kc
    return math.sqrt(float(np.mean(error**2)) + offset**2)


def check_direction(response: Array, disturbance: float = 0.0) -> None:
    """Raises Stop if PV goes the wrong way by more than the step, as no inverse response does.

    `response` is PV's move, and `disturbance` is `disturbance_sd`, both over the setpoint step.
    """
    allowance = detection_threshold(abs(disturbance))
    if response.max() < 0.5 + allowance and np.median(response[-3:]) < -1.0 - allowance:
        raise Stop(
            Reason.WRONG_DIRECTION,
            "PV moved away from the new setpoint, by more than the step.",
            "Try again when the load is quiet. If it recurs, check the PID block's own action.",
        )


class WrongWayCheck:
    """Stops a test in manual when the output has clearly moved PV the wrong way.

    A load or a drift can do that too, so the evidence is a fit with the other sign. On a loop that
    was found in auto, the profile check has seen the block's action, which is then not blamed.
    """

    def __init__(self, rig: Rig, baseline: Baseline) -> None:
        self._rig, self._baseline = rig, baseline
        self._found_in_auto, self._started_s, self._due_s = not rig.in_manual, rig.now_s, 0.0

    async def run(self) -> None:
        """Fits the samples so far, unless they have hardly grown since the last time."""
        rig, baseline = self._rig, self._baseline
        if rig.now_s < self._due_s:
            return
        self._due_s = rig.now_s + (rig.now_s - self._started_s) / 5
        job = FitJob.of(rig, baseline.since_s, baseline.until_s)
        job = replace(job, action_sign=-job.action_sign)
        backwards = await rig.compute(job.run_if_stable, 0.0, Effort.ROUGH)
        if backwards and backwards.has_clearly_responded:
            raise _against_the_step() if self._found_in_auto else wrong_action(rig.loop)


def _against_the_step() -> Stop:
    return Stop(
        Reason.WRONG_DIRECTION,
        "PV moved against the output's step.",
        "Check that the output reaches the plant, and the PID block's own action.",
    )


def wrong_action(loop: Loop) -> Stop:
    """Returns the stop for a PV that responds to the output against the stated action."""
    other = "direct" if loop.action == "reverse" else "reverse"
    return Stop(
        Reason.WRONG_ACTION,
        f'PV responded to the output the wrong way for action = "{loop.action}".',
        f"Unless the load changed just then, set {SiteKey('action', other)} in the site file.",
    )


def frozen(duration_s: float) -> Stop:
    """Returns the stop for a frozen PV without noise, which the supervisor cannot detect."""
    return Stop(
        Reason.FROZEN_DATA,
        f"PV responded to an earlier move, but has not changed in {duration_s:.3g} s of this one.",
        "Check the transmitter, the input card and any gateway, and that the valve moves.",
    )
