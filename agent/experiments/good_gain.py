"""The Good Gain test (Haugen, 2012).

Find the P-only gain with some overshoot and a barely visible undershoot, and measure the time
between the two. Then try the rule's PI settings on a step, and back off while they ring.
"""

import statistics
from dataclasses import replace

from agent.core.features import Features, GoodGainFeatures
from agent.core.findings import Findings
from agent.core.reasons import Reason, Stop
from agent.experiments.baseline import Baseline, no_room
from agent.experiments.gain_predictor import Aim
from agent.experiments.gain_search import GainSearch
from agent.experiments.headroom import Envelope, OperatingPoint
from agent.experiments.p_only import POnlyLoop
from agent.experiments.rig import Rig, time_left_s, wait
from agent.experiments.trial import Trial
from agent.lti.margins import peak_sensitivity
from agent.lti.settings import Settings
from agent.signals.ringing import half_period_s
from agent.signals.swings import Swings
from agent.tuning.design import UNSAFE_MS
from agent.tuning.ranges import within_ranges
from agent.tuning.rules.good_gain import good_gain_pi

# The paper's examples use about half the ultimate gain, which overshoots by 25 to 30 %.
_GOOD_GAIN = Aim(0.27, good=(0.2, 0.35), usable=(0.16, 0.42))
_MOST_BACK_OFFS = 3
# In times Tou, which is half a period.
_CHECK_STEP = 7.0
# A swing that keeps more of the one before is poorly damped; a half is quarter-amplitude decay.
_MOST_SWING_KEPT = 0.45
_LEAST_TURN_OF_STEP = 0.04


async def good_gain_test(rig: Rig, baseline: Baseline) -> Findings:
    loop = POnlyLoop(rig, baseline, _GOOD_GAIN)
    search = GainSearch(loop)
    await loop.switch_to_p_only()
    await search.run(baseline.first_step)
    await loop.go_home()
    findings = search.findings()
    assert isinstance(findings.features, Features)
    tou_s = statistics.median([await _tou_s(rig, trial) for trial in search.evidence.trials])
    features = GoodGainFeatures(**vars(findings.features), tou_s=tou_s, back_offs=0)
    await loop.come_to_rest()
    return await _checked(loop, replace(findings, features=features))


async def _tou_s(rig: Rig, trial: Trial) -> float:
    assert trial.features
    record = rig.trace.since(trial.stepped_s + 0.75 * trial.features.tp_s)
    inside = record.time_s <= trial.stepped_s + trial.duration_s
    guess_s = 0.8 * trial.features.tp_s
    return await rig.compute(half_period_s, record.time_s[inside], record.pv[inside], guess_s)


async def _checked(loop: POnlyLoop, findings: Findings) -> Findings:
    rig, model = loop.rig, findings.model
    assert isinstance(findings.features, GoodGainFeatures)
    for back_offs in range(_MOST_BACK_OFFS + 1):
        features = replace(findings.features, back_offs=back_offs)
        wanted = good_gain_pi(features.kc0, features.tou_s, back_offs)
        settings = within_ranges(wanted, rig.profile.ranges, model)
        if model and peak_sensitivity(model, settings) > UNSAFE_MS:
            continue  # Too near oscillation even to try.
        if await _is_well_damped(loop, settings, features):
            await _go_home(loop, features)
            return replace(findings, features=features).warned(*_back_off_warnings(back_offs))
    raise Stop(
        Reason.TOO_OSCILLATORY,
        f"the check step was still poorly damped after backing off {_MOST_BACK_OFFS} times.",
        "Check the valve for sticking. --method kappa allows for more kinds of plant.",
    )


async def _is_well_damped(loop: POnlyLoop, settings: Settings, features: GoodGainFeatures) -> bool:
    rig, noise_sd = loop.rig, loop.guide.noise_sd
    await rig.set_settings(replace(settings, n=rig.settings.n), noise_sd)
    await wait(rig, features.tou_s)
    recent = rig.trace.since(rig.now_s - features.tou_s)
    now = OperatingPoint(rig.setpoint, float(recent.pv.mean()), float(recent.op.mean()))
    envelope = Envelope.with_integral(settings.kc, features.op_per_pv)
    go = loop.room.widest_step if loop.is_home else loop.room.step_home
    if abs(step := go(now, settings.kc, envelope)) < 0.5 * loop.room.least_step:
        raise no_room(loop.room, now)
    rig.announce(f"Check step under {settings}: setpoint to {now.sp + step:.5g}")
    await rig.set_setpoint(now.sp + step)
    stepped_s = rig.now_s
    await wait(rig, features.tp_s + _CHECK_STEP * features.tou_s)
    swings = Swings(_LEAST_TURN_OF_STEP * abs(step))
    for pv in rig.trace.since(stepped_s + 0.5 * features.tp_s).pv.tolist():
        swings.add(pv)
    # The first is the rise. Noise adds about this much to each of the others.
    sizes = [size - 3 * noise_sd for size in swings.sizes[1:]]
    return len(sizes) < 2 or sizes[1] <= max(_MOST_SWING_KEPT * sizes[0], 0.1 * abs(step))


async def _go_home(loop: POnlyLoop, features: GoodGainFeatures) -> None:
    rig = loop.rig
    if not loop.is_home:
        rig.announce(f"Returning the setpoint to {loop.room.home_sp:.5g}")
        await rig.set_setpoint(loop.room.home_sp)
        await wait(rig, min(features.tp_s + 3 * features.tou_s, time_left_s(rig) / 2))


def _back_off_warnings(count: int) -> list[str]:
    times = ("once", "twice")[count - 1] if count < 3 else f"{count} times"
    told = (
        f"The rule's settings were poorly damped, so Kc was lowered and Ti raised by 25 % {times}."
    )
    return [told] if count else []
