"""Names the likely cause when a block does not do what its profile says."""

import math
from collections.abc import Mapping

from agent.controller.profile import Profile
from agent.core.reasons import Reason, Stop
from agent.core.remedies import Action, Option, SiteKey
from agent.lti.settings import Settings
from agent.signals.law_measurement import Factor
from agent.signals.significance import detection_threshold
from agent.site.schema import Loop

_ALIKE = math.log(1.25)
_ALIKE_IN_TIME = math.log(2.2)
_MIN_UNIT_RATIO = math.log(10)
_BY_THE_OUTPUT = f"With {Option('method', 'step')}, no setpoint step is needed."
# A PLC's restart or a gap in the readings, in the middle of a pulse, can look like wrong units.
_CORRECT_IT = f"If a second test says the same, correct it; {Action('profiles')} lists the others."


def wrong_action(loop: Loop) -> Stop:
    other = "direct" if loop.action == "reverse" else "reverse"
    return Stop(
        Reason.WRONG_ACTION,
        f'the output moved the wrong way for action = "{loop.action}".',
        f"Set {SiteKey('action', other)} in the site file."
        if loop.profile.gain.sign == "positive"
        else "Check action in the site file, and the sign of the gain in the profile.",
    )


def wrong_gain(profile: Profile, believed: Settings, factor: Factor) -> Stop:
    """Explains an output that shows `factor` times the gain that the profile reads."""
    loop, term = profile.loop, profile.spec.gain
    gain, spans = abs(profile.units.gain(believed.kc)), loop.op_span / loop.pv_span
    meanings = {
        "a gain in % per %": gain * spans,
        "a gain per unit of PV": gain,
        "a proportional band in % of the range": 100 / gain * spans,
        "a proportional band in units of PV": loop.op_span / gain,
    }
    factors = {text: kc / believed.kc for text, kc in meanings.items()}
    cause = f"The {term.kind}'s units in the profile, a tag's scale, pv_range or op_range is wrong"
    if factor.value > detection_threshold(factor.error):
        shown = f"about {factor.value * believed.kc:.3g}"
        if guess := _likely(factors, factor.value, _ALIKE):
            cause = f"The gain tag seems to hold {guess}, so the profile's units are wrong"
    else:
        shown = f"at most {(abs(factor.value) + factor.margin) * believed.kc:.2g}"
        cause += ", as when a band is taken for a gain; or the setpoint ramps very slowly"
    return Stop(
        Reason.WRONG_PROFILE,
        f"the output shows a Kc of {shown} in output units per PV unit, where the profile "
        f"{loop.profile.name} reads {believed.kc:.3g}.",
        f"{cause}. {_CORRECT_IT}",
    )


def wrong_integral(profile: Profile, believed: Settings, factor: float) -> Stop:
    """Explains an output that shows `factor` times the integral action that the profile reads."""
    unit = profile.spec.integral.unit.rpartition("/")[2]
    seconds = {"ms": 0.001, "s": 1.0, "min": 60.0}
    names = {"milliseconds": 0.001, "tenths of a second": 0.1, "seconds": 1.0, "minutes": 60.0}
    told = "repeats, with time in {}" if profile.units.integral_is_a_rate else "{}"
    meanings = {told.format(name): seconds[unit] / size for name, size in names.items()}
    others = {text: ratio for text, ratio in meanings.items() if ratio != 1}
    if guess := _likely(others, factor, _ALIKE_IN_TIME):
        cause = f"The integral tag seems to count {guess}, so the profile's units are wrong."
    elif factor > 0 and abs(math.log(factor)) < _MIN_UNIT_RATIO:
        cause = (
            f"The integral runs at {factor:.2g} times its stated rate. Most likely the block's "
            "cycle time (such as CYCLE or its update time) is not the period of the task that "
            "calls it; or else the profile's form or time units are wrong."
        )
    else:
        cause = (
            "The profile's time units (such as seconds for minutes) or its form are wrong, or "
            "something holds the integral."
        )
    shown = f"an integral time of about {believed.ti_s / factor:.3g} s"
    return Stop(
        Reason.WRONG_PROFILE,
        f"the output shows {shown if factor > 0.002 else 'next to no integral action'}, where the "
        f"profile {profile.spec.name} reads {believed.ti_s:.3g} s.",
        f"{cause} {_CORRECT_IT}",
    )


def p_on_pv() -> Stop:
    return Stop(
        Reason.WRONG_PROFILE,
        "a setpoint step made no jump of the output, so P seems to act on PV, unless the "
        "setpoint ramps slowly.",
        f"Set the block to P on the error. If that cannot be done, set {SiteKey('p_on', 'pv')} in "
        "the site file, and the step test is used.",
    )


def softened_setpoint(share: float, *, creeps: bool) -> Stop:
    seen = (
        f"a setpoint step moved the output by only {max(share, 0):.0%} of the gain times the step"
    )
    if creeps:
        return Stop(
            Reason.WRONG_PROFILE,
            f"{seen}, and then by more: there seems to be a setpoint ramp or filter, or a limit "
            "on the output's rate.",
            "Switch it off for the test. If that cannot be done, set "
            f"{SiteKey('setpoint_filter', True)} in the site file, and the step test is used.",
        )
    return Stop(
        Reason.WRONG_PROFILE,
        f"{seen}: there seems to be a setpoint weight or a dead band.",
        "Name the weight's tag as setpoint_weight, or set "
        f"{SiteKey('setpoint_weight', share):.2f} for the loop in the site file. {_BY_THE_OUTPUT}",
    )


def gain_not_taken(shown_kc: float, written_kc: float) -> Stop:
    return Stop(
        Reason.WRONG_PROFILE,
        f"the output still answers with a gain of about {shown_kc:.3g}, though the gain tag now "
        f"means {written_kc:.3g}: the new gain did not take effect.",
        'If the block loads its settings only in manual, its profile needs changes = "through-'
        'manual". Also look for a gain schedule, or a second set of settings.',
    )


def integral_not_off(drift: float, duration_s: float) -> Stop:
    return Stop(
        Reason.WRONG_PROFILE,
        f"the output crept by {drift:+.3g} in {duration_s:.3g} s with the integral switched off: "
        "it is still at work, or the new setting did not take effect.",
        "Check integral.off and changes in the profile, and look for a feedforward.",
    )


def dropped_bias(jump: float) -> Stop:
    return Stop(
        Reason.BUMP,
        f"the output jumped by {jump:+.3g} when the integral was switched off.",
        "This block does not behave as its profile says. Do not test it again with this profile.",
    )


def write_failed(seen: str) -> Stop:
    return Stop(
        Reason.WRITE_FAILED,
        seen,
        "Check that the tag is writable, and that no PLC logic limits or overwrites it. "
        "If the block has a range for a setting, state it in the site file's limits.",
    )


def or_the_integral(stop: Stop) -> Stop:
    """Adds that a fault under P-only may also come of how the integral was switched off."""
    other = "If that is not the cause, check integral.off in the profile."
    return Stop(stop.reason, stop.seen, f"{stop.remedy} {other}")


def _likely(factors: Mapping[str, float], seen: float, alike: float) -> str | None:
    misses = {text: abs(math.log(seen / factor)) for text, factor in factors.items() if seen > 0}
    best = min(misses, key=misses.__getitem__, default=None)
    return best if best and misses[best] < alike else None
