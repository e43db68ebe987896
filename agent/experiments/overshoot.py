"""The setpoint overshoot test (Shamsuzzoha and Skogestad, 2010), for PI and for PID.

For PID, the P-only test gives the derivative time, and the same search is run again under PD
control. Whatever goes wrong in that second half, the PI settings still stand.
"""

from dataclasses import replace

from agent.core.features import Features, PdFeatures
from agent.core.findings import Findings
from agent.core.reasons import Reason, Stop
from agent.experiments.baseline import Baseline
from agent.experiments.gain_search import GainSearch
from agent.experiments.p_only import POnlyLoop
from agent.experiments.rig import Rig, time_left_s
from agent.lti.margins import peak_sensitivity
from agent.tuning.design import HIGH_MS
from agent.tuning.rules.overshoot import derivative_time_s, pi_settings, pid_settings

# Derivative action pays if the peak time falls to this share, and the integral gain rises by this.
_PAYING_PEAK_TIME, _PAYING_INTEGRAL_GAIN = 0.75, 1.3
_PD_TEST_IN_PEAK_TIMES = 15
_LEAST_PD_OVERSHOOT = 0.22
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
    loop = POnlyLoop(rig, baseline)
    search = GainSearch(loop)
    await loop.switch_to_p_only()
    await search.run(baseline.first_step)
    await loop.go_home()
    return search.findings()


async def overshoot_pid_test(rig: Rig, baseline: Baseline) -> Findings:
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
        findings = await _pid_if_it_pays(loop, search.findings())
    await loop.go_home()
    return findings


async def _pid_if_it_pays(loop: POnlyLoop, p_only: Findings) -> Findings:
    assert isinstance(p_only.features, Features)
    td_s = min(derivative_time_s(p_only.features.tp_s), loop.rig.profile.ranges.td_s[1])
    why_not = _foreseen_objection(loop, p_only.features, td_s)
    if why_not is None:
        try:
            pd = await _pd_test(loop, td_s, p_only.features)
            if (why_not := _objection(pd, p_only.features)) is None:
                return pd
        except Stop as stop:
            if stop.reason not in _ONLY_THE_TEST_FAILED:
                raise
            why_not = f"in the PD test, {stop.seen}"
    return replace(p_only, why_not_pid=why_not)


async def _pd_test(loop: POnlyLoop, td_s: float, p_only: Features | None) -> Findings:
    await loop.add_derivative(td_s)
    search = GainSearch(loop)
    await loop.come_to_rest()
    await search.run(search.next_step())
    findings = search.findings()
    return replace(
        findings, features=PdFeatures(**vars(findings.features), td_s=td_s, p_only=p_only)
    )


def _foreseen_objection(loop: POnlyLoop, p_only: Features, td_s: float) -> str | None:
    """Derivative action can make a loop with much dead time unstable, so it is not tried blind."""
    if td_s < loop.rig.profile.ranges.td_s[0]:
        return f"the block holds no derivative time as short as {td_s:.3g} s."
    if time_left_s(loop.rig) < _PD_TEST_IN_PEAK_TIMES * p_only.tp_s:
        return "max_duration_s left no time for the PD test."
    if (advice := loop.guide.advice_with(loop.lead_of(td_s))) is None:
        return "no model explains the P-only test well enough to choose a safe PD test."
    if advice.forecaster.step(min(advice.kc, loop.highest_pd_gain)).overshoot < _LEAST_PD_OVERSHOOT:
        return (
            f"the PD test would need a gain of {advice.kc:.3g}, at which derivative action would "
            "shake the output too much, or pass its limits. Filtering PV may allow it."
        )
    forecast = advice.at_kc
    foreseen = PdFeatures(advice.kc, forecast.overshoot, forecast.tp_s, forecast.b, td_s, p_only)
    return _objection(Findings(foreseen, advice.model, is_trusted=False), p_only, "would")


def _objection(pd: Findings, p_only: Features, verb: str = "did") -> str | None:
    assert isinstance(pd.features, PdFeatures)
    pi, pid = pi_settings(p_only), pid_settings(pd.features)
    if pd.features.tp_s > _PAYING_PEAK_TIME * p_only.tp_s:
        return (
            f"derivative action {verb} not shorten the peak time clearly "
            f"({p_only.tp_s:.3g} s without it, {pd.features.tp_s:.3g} s with it)."
        )
    if pid.kc / pid.ti_s < _PAYING_INTEGRAL_GAIN * pi.kc / pi.ti_s:
        return f"derivative action {verb} not allow clearly more integral gain."
    if pd.model and (ms := peak_sensitivity(pd.model, pid)) > HIGH_MS:
        return f"the PID settings would ring (Ms is roughly {min(ms, 99):.1f})."
    return None
