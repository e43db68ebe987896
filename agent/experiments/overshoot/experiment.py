"""Runs the setpoint overshoot test (M. Shamsuzzoha and S. Skogestad, 2010), for PI and for PID.

1. Switch to P-only control at the loop's own gain, and check that the output stays put.
2. Step the setpoint by max_step, or as far as the limits allow, and by at least 10 times the noise.
3. Find the gain that gives about 30 % overshoot. The paper leaves that to the engineer; `search`
   is our own.
4. Measure the peak, its time and the undershoot. The settings come from these alone.
5. For PID, search again under PD control, with Td = 0.27 tp.

The PI settings stand if the PD test fails, if the peak does not come 1.3 times as fast, if the
integral gain is not 1.3 times as high, or if Ms would be high. Where the model predicts that, or
the output's noise would pass 5 % of its range, the PD test is not run. A double integrator goes to
the PD test at its first peak, with half the peak time as Td, or its own Td if that is longer.
"""

from dataclasses import replace

from agent.core.features import Features, PdFeatures
from agent.core.findings import Findings
from agent.core.reasons import Reason, Stop
from agent.experiments.baseline import Baseline
from agent.experiments.overshoot.search import GainSearch
from agent.experiments.p_only import POnlyLoop
from agent.experiments.rig import Rig, gain_text, time_left_s
from agent.lti.margins import peak_sensitivity
from agent.tuning.design import HIGH_MS
from agent.tuning.rules.overshoot import derivative_time_s, pi_settings, pid_settings

# How much faster than PI a PID must be, in peak time and in integral gain, to be worthwhile.
_MIN_SPEED_FACTOR = 1.3
_PD_TEST_TP = 15
# Gives an undamped loop a damping ratio of 0.8, so that more gain means more overshoot.
_DAMPING_TD_OF_PEAK_TIME = 0.5
_ONLY_THE_TEST_FAILED = {
    Reason.NOT_STEADY,
    Reason.NO_ROOM,
    Reason.TOO_NOISY,
    Reason.NO_OVERSHOOT,
    Reason.TOO_OSCILLATORY,
    Reason.SAMPLING_TOO_SLOW,
    Reason.INCONSISTENT,
}


async def overshoot_test(rig: Rig, baseline: Baseline) -> Findings:
    """Runs the test for PI, and ends under P-only control."""
    loop = POnlyLoop(rig, baseline)
    search = GainSearch(loop)
    await loop.switch_to_p_only()
    await search.run(baseline.first_step)
    await loop.return_setpoint()
    return search.findings()


async def overshoot_pid_test(rig: Rig, baseline: Baseline) -> Findings:
    """Runs the test for PID. Where PID is no better, the findings are for PI, and say why."""
    own_td_s, loop = rig.settings.td_s, POnlyLoop(rig, baseline)
    search = GainSearch(loop)
    await loop.switch_to_p_only()
    try:
        await search.run(baseline.first_step)
    except Stop as stop:
        if stop.reason is not Reason.NEEDS_DERIVATIVE:
            raise
        findings = await _pd_test(loop, max(own_td_s, _DAMPING_TD_OF_PEAK_TIME * loop.tp_s), None)
    else:
        findings = await _pid_if_better(loop, search.findings())
    await loop.return_setpoint()
    return findings


async def _pid_if_better(loop: POnlyLoop, p_only: Findings) -> Findings:
    assert isinstance(p_only.features, Features)
    td_s = min(derivative_time_s(p_only.features.tp_s), loop.rig.profile.ranges.td_s[1])
    why_not = _why_no_pd_test(loop, p_only.features, td_s)
    if why_not is None:
        try:
            pd = await _pd_test(loop, td_s, p_only.features)
            if (why_not := _why_not_pid(pd, p_only.features)) is None:
                return pd
        except Stop as stop:
            if stop.reason not in _ONLY_THE_TEST_FAILED:
                raise
            why_not = f"in the PD test, {stop.seen}"
    return replace(p_only, why_not_pid=why_not)


async def _pd_test(loop: POnlyLoop, td_s: float, p_only: Features | None) -> Findings:
    await loop.add_derivative(td_s)
    search = GainSearch(loop)
    await loop.wait_for_steady_state()
    await search.run(search.next_step())
    findings = search.findings()
    return replace(
        findings, features=PdFeatures(**vars(findings.features), td_s=td_s, p_only=p_only)
    )


def _why_no_pd_test(loop: POnlyLoop, p_only: Features, td_s: float) -> str | None:
    """Returns why not to run the PD test, which dead time could make unstable."""
    if td_s < loop.rig.profile.ranges.td_s[0]:
        return f"the block holds no derivative time as short as {td_s:.3g} s."
    if time_left_s(loop.rig) < _PD_TEST_TP * p_only.tp_s:
        return "max_duration_s left no time for the PD test."
    if (prediction := loop.predictor.prediction_with(loop.lead_of(td_s))) is None:
        return "no model explains the P-only test well enough to choose a safe PD test."
    reachable = prediction.steps.step(min(prediction.kc, loop.max_pd_gain))
    if reachable.overshoot < loop.predictor.target.good[0]:
        return (
            f"the PD test would need {gain_text(loop.rig, prediction.kc)}, at which derivative "
            "action would shake the output too much, or pass its limits. Filtering PV may allow it."
        )
    step = prediction.at_kc
    predicted = PdFeatures(prediction.kc, step.overshoot, step.tp_s, step.b, td_s, p_only)
    return _why_not_pid(Findings(predicted, prediction.model, is_trusted=False), p_only, "would")


def _why_not_pid(pd: Findings, p_only: Features, verb: str = "did") -> str | None:
    assert isinstance(pd.features, PdFeatures)
    pi, pid = pi_settings(p_only), pid_settings(pd.features)
    if pd.features.tp_s > p_only.tp_s / _MIN_SPEED_FACTOR:
        return (
            f"derivative action {verb} not shorten the peak time clearly "
            f"({p_only.tp_s:.3g} s without it, {pd.features.tp_s:.3g} s with it)."
        )
    if pid.kc / pid.ti_s < _MIN_SPEED_FACTOR * pi.kc / pi.ti_s:
        return f"derivative action {verb} not allow clearly more integral gain."
    if pd.model and (ms := peak_sensitivity(pd.model, pid)) > HIGH_MS:
        return f"the PID settings would oscillate (Ms is roughly {min(ms, 99):.1f})."
    return None
