"""A model as an engineer writes it: a gain, time constants and a dead time."""

import math
from dataclasses import dataclass

import numpy as np

from agent.lti.margins import response_period_s
from agent.lti.model import Model
from agent.presentation.numbers import figure

_MINUS, _THIN = "\N{MINUS SIGN}", "\N{NARROW NO-BREAK SPACE}"
# Rounding splits a repeated root into a pair with a tiny imaginary part.
_REAL = 0.02
# As shares of the loop's period: a lag that hardly shows, and a pole that acts as an integrator.
_FASTEST, _SLOWEST = 1e-4, 10.0


@dataclass(frozen=True)
class Formula:
    numerator: str
    denominator: str
    exponent: str
    """Of e, for the dead time; empty without one."""
    remark: str


def formula_of(model: Model, sign: float = 1.0) -> Formula:
    """`sign` is -1 where PV falls as the output rises."""
    period_s = response_period_s(model)
    # A fit that needs no second lag leaves one of next to nothing.
    least_s = _FASTEST * min(period_s, model.delay_s * 100)
    top, zeros = _factored(model.num, least_s)
    bottom, poles = _factored(model.den, least_s, are_poles=True)
    gain = figure(sign * top / bottom).replace("-", _MINUS)
    return Formula(
        " ".join((gain, *zeros)),
        poles[0].strip("()") if len(poles) == 1 else " ".join(poles) or "1",
        f"{_MINUS}{figure(model.delay_s)}{_THIN}s" if model.delay_s else "",
        _remark(model, period_s),
    )


def _factored(
    polynomial: tuple[float, ...], least_s: float, *, are_poles: bool = False
) -> tuple[float, list[str]]:
    """A factor, and terms that each end in 1; an unstable pole ends in -1."""
    without_integrators = np.trim_zeros(np.array(polynomial), "b")
    factor, terms = float(without_integrators[-1]), []
    for root in sorted(np.roots(without_integrators).astype(np.complex128).tolist(), key=abs):
        time = f"{figure(1 / abs(root))}{_THIN}s"
        if root.real < 0 and abs(root) * least_s > 1:
            continue
        if abs(root.imag) > _REAL * abs(root):
            terms += [_pair(root)] if root.imag > 0 else []
        elif root.real < 0:
            terms.append(f"({time} + 1)")
        elif are_poles:
            factor, terms = -factor, [*terms, f"({time} {_MINUS} 1)"]
        else:
            terms.append(f"(1 {_MINUS} {time})")
    return factor, ["s"] * (len(polynomial) - len(without_integrators)) + terms


def _pair(root: complex) -> str:
    square, middle = 1 / abs(root) ** 2, -2 * root.real / abs(root) ** 2
    sign = "+" if middle >= 0 else _MINUS
    return f"({figure(square)}{_THIN}s² {sign} {figure(abs(middle))}{_THIN}s + 1)"


def _remark(model: Model, period_s: float) -> str:
    remarks = []
    if model.den[-1] == 0:
        remarks.append("It integrates: PV does not settle by itself.")
    growth_per_s = float(np.roots(model.den).real.max(initial=0.0))
    if growth_per_s * _SLOWEST * period_s > 1:
        remarks.append("It is unstable without control.")
    elif growth_per_s > 0:
        remarks.append("Its unstable pole is so slow that it may only stand for a long lag.")
    zeros = np.roots(model.num)
    if ((zeros.real > 0) & (np.abs(zeros) * period_s < 4 * math.tau)).any():
        remarks.append("PV first moves the wrong way.")
    return " ".join(remarks)
