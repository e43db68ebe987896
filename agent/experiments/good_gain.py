"""Runs the Good Gain test (F. Haugen, "The Good Gain method", 2012).

1. Find the P-only gain KcGG with some overshoot and a barely visible undershoot, by the search of
   the setpoint overshoot test.
2. Measure Tou, the time from overshoot to undershoot, by fitting a damped cosine.
3. Try the rule's PI settings on the loop, with a check step.
4. If a swing keeps more than 45 % of the one before, lower Kc and raise Ti, up to three times.
"""

import statistics
from dataclasses import replace

from agent.core.features import Features, GoodGainFeatures
from agent.core.findings import Findings
from agent.core.reasons import Reason, Stop
from agent.core.remedies import TEST_THE_VALVE, Option
from agent.experiments.baseline import Baseline, no_headroom
from agent.experiments.gain_predictor import OvershootTarget
from agent.experiments.headroom import Envelope, OperatingPoint
from agent.experiments.monitoring_period import MONITORING_TP
from agent.experiments.overshoot.search import GainSearch
from agent.experiments.overshoot.trial import Trial
from agent.experiments.p_only import POnlyLoop
from agent.experiments.rig import Rig, gain_text, time_left_s, wait
from agent.lti.margins import peak_sensitivity
from agent.lti.settings import Settings
from agent.signals.oscillation import half_period_s, is_well_damped, swing_sizes
from agent.tuning.design import UNSAFE_MS, within_ranges
from agent.tuning.rules.good_gain import good_gain_pi

# The paper's examples use about half the ultimate gain, which overshoots by 25 to 30 %.
_GOOD_GAIN = OvershootTarget(0.27, good=(0.2, 0.35), usable=(0.16, 0.42))
_MAX_BACK_OFFS = 3
_MIN_SWING_OF_STEP, _NEGLIGIBLE_SWING_OF_STEP = 0.04, 0.1


async def good_gain_test(rig: Rig, baseline: Baseline) -> Findings:
    """Runs the test, and ends under the PI settings that passed the check step."""
    loop = POnlyLoop(rig, baseline, _GOOD_GAIN)
    search = GainSearch(loop)
    await loop.switch_to_p_only()
    await search.run(baseline.first_step)
    await loop.return_setpoint()
    findings = search.findings()
    assert isinstance(findings.features, Features)
    tou_s = statistics.median([await _tou_s(rig, trial) for trial in search.repeatability.trials])
    features = GoodGainFeatures(**vars(findings.features), tou_s=tou_s, back_offs=0)
    await loop.wait_for_steady_state()
    return await _check_and_back_off(loop, replace(findings, features=features))


async def _tou_s(rig: Rig, trial: Trial) -> float:
    assert trial.features
    record = rig.trace.since(trial.stepped_s + 0.75 * trial.features.tp_s)
    inside = record.time_s <= trial.stepped_s + trial.duration_s
    guess_s = 0.8 * trial.features.tp_s
    return await rig.compute(half_period_s, record.time_s[inside], record.pv[inside], guess_s)


async def _check_and_back_off(loop: POnlyLoop, findings: Findings) -> Findings:
    rig, model = loop.rig, findings.model
    assert isinstance(findings.features, GoodGainFeatures)
    for back_offs in range(_MAX_BACK_OFFS + 1):
        features = replace(findings.features, back_offs=back_offs)
        wanted = good_gain_pi(features.kc0, features.tou_s, back_offs)
        settings = within_ranges(wanted, rig.profile.ranges, model)
        if model and peak_sensitivity(model, settings) > UNSAFE_MS:
            continue  # Too near oscillation even to try.
        if await _passes_check_step(loop, settings, features):
            await _return_setpoint(loop, features)
            return replace(findings, features=features).warned(*_back_off_warnings(back_offs))
    raise Stop(
        Reason.TOO_OSCILLATORY,
        f"the check step was still poorly damped after backing off {_MAX_BACK_OFFS} times.",
        f"Check the valve for sticking with {TEST_THE_VALVE}. "
        f"{Option('method', 'kappa')} suits more kinds of plant.",
    )


async def _passes_check_step(
    loop: POnlyLoop, settings: Settings, features: GoodGainFeatures
) -> bool:
    rig, noise_sd = loop.rig, loop.predictor.noise_sd
    await rig.set_settings(replace(settings, n=rig.settings.n), noise_sd)
    await wait(rig, features.tou_s)
    recent = rig.trace.since(rig.now_s - features.tou_s)
    now = OperatingPoint.mean_of(recent, rig.setpoint)
    envelope = Envelope.with_integral(settings.kc, features.op_per_pv)
    size_of = loop.headroom.widest_step if loop.has_returned else loop.headroom.return_step
    if abs(step := size_of(now, settings.kc, envelope)) < 0.5 * loop.headroom.min_step:
        raise no_headroom(loop.headroom, now)
    gain = gain_text(rig, settings.kc)
    rig.announce(f"Check step under PI control: setpoint to {now.sp + step:.5g}, {gain}")
    await rig.set_setpoint(now.sp + step)
    stepped_s = rig.now_s
    await wait(rig, MONITORING_TP * features.tou_s)  # Tou, like a peak time, is half a period.
    pv = rig.trace.since(stepped_s + 0.5 * features.tp_s).pv
    swings = swing_sizes(pv, _MIN_SWING_OF_STEP * abs(step))
    return is_well_damped(swings, noise_sd, _NEGLIGIBLE_SWING_OF_STEP * abs(step))


async def _return_setpoint(loop: POnlyLoop, features: GoodGainFeatures) -> None:
    rig = loop.rig
    if not loop.has_returned:
        rig.announce(f"Returning the setpoint to {loop.headroom.original_sp:.5g}")
        await rig.set_setpoint(loop.headroom.original_sp)
        await wait(rig, min(features.tp_s + 3 * features.tou_s, time_left_s(rig) / 2))


def _back_off_warnings(count: int) -> list[str]:
    times = ("once", "twice")[count - 1] if count < 3 else f"{count} times"
    warning = (
        f"The rule's settings were poorly damped, so Kc was lowered and Ti raised by 25 % {times}."
    )
    return [warning] if count else []
