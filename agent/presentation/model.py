"""Formats a process model: as process gain, time constants and dead time, and as a formula."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from agent.lti.margins import response_period_s
from agent.lti.model import Model
from agent.lti.time_constants import ModelFactor, TimeConstantForm, time_constant_form
from agent.presentation.numbers import duration, figure, listed
from agent.presentation.units import EngineeringUnits
from agent.site.schema import Loop

_MINUS, _THIN = "\N{MINUS SIGN}", "\N{NARROW NO-BREAK SPACE}"
# A plant test does not tell a model's parameters any closer.
_DIGITS = 2
# In periods of the loop: an unstable pole slower than this acts as an integrator.
_MAX_UNSTABLE_TIME = 10.0
# In periods of the loop: an inverse response faster than this looks like dead time.
_MIN_INVERSE_TIME = 1 / (4 * math.tau)


@dataclass(frozen=True)
class Formula:
    """Holds the parts of a transfer function, for a front end to typeset."""

    kind: str
    """Such as FOPDT, SOPDT or integrating."""
    numerator: str
    denominator: str
    exponent: str
    """Of e, for the dead time; empty without one."""
    remark: str


def process_parameters(
    gain: float,
    time_constants_s: Sequence[float],
    dead_time_s: float | None,
    loop: Loop | None,
    *,
    integrators: int = 0,
    lead_s: float | None = None,
) -> str:
    """Returns text such as "gain 0.87 degC/%, time constant 31 min, dead time 4.2 min"."""
    rate = f" per s{f'^{integrators}' * (integrators > 1)}" * (integrators > 0)
    parts = ["integrating"] * (integrators > 0)
    parts.append(f"gain {figure(gain, _DIGITS)}{_gain_unit(loop)}{rate}")
    if times := [duration(each, _DIGITS) for each in time_constants_s]:
        parts.append(f"time constant{'s' * (len(times) > 1)} {listed(times)}")
    if lead_s:
        name = "lead" if lead_s > 0 else "inverse response"
        parts.append(f"{name} {duration(abs(lead_s), _DIGITS)}")
    if dead_time_s is not None:
        parts.append(f"dead time {duration(dead_time_s, _DIGITS)}")
    return ", ".join(parts)


def model_parameters(
    model: Model, loop: Loop | None, sign: float = 1.0, sample_time_s: float = 0.0
) -> str:
    """Returns a model's parameters as text. `sign` is -1 where PV falls as the output rises.

    A time constant under the sample time cannot be told from dead time, and is added to that.
    """
    form = time_constant_form(model, drop_negligible=True)
    fast = [x for x in form.poles if x.damping is None and 0 < x.time_s < sample_time_s]
    form = replace(
        form,
        poles=tuple(pole for pole in form.poles if pole not in fast),
        dead_time_s=form.dead_time_s + sum(pole.time_s for pole in fast),
    )
    text = process_parameters(
        sign * _written_gain(form),
        form.time_constants_s,
        form.dead_time_s,
        loop,
        integrators=form.integrators,
        lead_s=form.lead_s,
    )
    ratios = (pole.damping for pole in form.poles if pole.damping is not None)
    text += "".join(f", damping ratio {figure(each, _DIGITS)}" for each in ratios)
    if form.kind != "unstable":
        return text
    return f"{'unstable' if _runs_away(form, model) else 'nearly integrating'}, {text}"


def formula_of(model: Model, sign: float = 1.0) -> Formula:
    """Returns a model's transfer function. `sign` is -1 where PV falls as the output rises."""
    form = time_constant_form(model, drop_negligible=True)
    gain = figure(sign * _written_gain(form)).replace("-", _MINUS)
    zeros = ["s"] * -form.integrators + [_factor(each, is_pole=False) for each in form.zeros]
    poles = ["s"] * form.integrators + [_factor(each, is_pole=True) for each in form.poles]
    return Formula(
        form.kind,
        " ".join((gain, *zeros)),
        poles[0].strip("()") if len(poles) == 1 else " ".join(poles) or "1",
        f"{_MINUS}{figure(model.delay_s)}{_THIN}s" if model.delay_s else "",
        _remark(form, model),
    )


def _gain_unit(loop: Loop | None) -> str:
    if not (units := EngineeringUnits.of(loop)).pv:
        return ""
    if not units.op:
        return f" {units.pv} per output unit"
    return f" {units.pv} per {units.op}" if "/" in units.pv else f" {units.pv}/{units.op}"


def _written_gain(form: TimeConstantForm) -> float:
    """Returns the gain with each unstable real pole written as `T s - 1`, as is usual."""
    return -form.gain if sum(pole.time_s < 0 for pole in form.poles) % 2 else form.gain


def _factor(factor: ModelFactor, *, is_pole: bool) -> str:
    time = f"{figure(abs(factor.time_s))}{_THIN}s"
    if factor.damping is not None:
        middle = 2 * factor.damping * factor.time_s
        term = f"{'+' if middle >= 0 else _MINUS} {figure(abs(middle))}{_THIN}s"
        return f"({figure(factor.time_s**2)}{_THIN}s² {term} + 1)"
    if factor.time_s > 0:
        return f"({time} + 1)"
    return f"({time} {_MINUS} 1)" if is_pole else f"(1 {_MINUS} {time})"


def _runs_away(form: TimeConstantForm, model: Model) -> bool:
    """Returns whether an unstable pole is fast enough to matter to the loop."""
    growth_per_s = max(-(pole.damping or 1.0) / pole.time_s for pole in form.poles)
    return growth_per_s * _MAX_UNSTABLE_TIME * response_period_s(model) > 1


def _remark(form: TimeConstantForm, model: Model) -> str:
    remarks = ["It integrates: PV does not settle by itself."] * (form.integrators > 0)
    if form.kind == "unstable":
        remarks.append(
            "It is unstable without control."
            if _runs_away(form, model)
            else "Its unstable pole is so slow that it may only stand for a long time constant."
        )
    min_time_s = _MIN_INVERSE_TIME * response_period_s(model)
    if any(zero.is_in_right_half_plane and abs(zero.time_s) > min_time_s for zero in form.zeros):
        remarks.append("It has an inverse response: PV first moves the wrong way.")
    return " ".join(remarks)
