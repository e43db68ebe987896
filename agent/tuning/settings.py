"""Controller settings in the one form that all the maths uses."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """The ideal form `u = kc (b r - y + e/(ti s) - td s y/(1 + td s/n))`.

    `kc` is positive and in output units per PV unit. `ti_s` is infinite for no integral action.
    """

    kc: float
    ti_s: float
    td_s: float = 0.0
    n: float = 10.0
    b: float = 1.0
