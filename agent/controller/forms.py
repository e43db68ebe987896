"""The series form `kc (1 + 1/(ti s)) (1 + td s)/(1 + td s/n)`, to and from the ideal one.

Both ways are exact, with the filter.
"""

import math
from dataclasses import replace

from agent.lti.settings import Settings


def series_as_ideal(series: Settings, *, leads_the_setpoint: bool) -> Settings:
    """Where the lead is on PV alone, the setpoint meets less gain than PV does."""
    if not series.td_s:
        return series
    lag_s = series.td_s / series.n
    factor = 1 + (series.td_s - lag_s) / series.ti_s
    td_s = series.td_s / factor - lag_s
    if td_s <= 0:  # The filter's lag is longer than Ti, so the lead acts as more gain.
        return replace(series, kc=series.kc * series.n, ti_s=series.td_s * series.n, td_s=0.0)
    b = series.b if leads_the_setpoint else series.b / factor
    return replace(
        series, kc=series.kc * factor, ti_s=series.ti_s * factor, td_s=td_s, n=td_s / lag_s, b=b
    )


def ideal_as_series(ideal: Settings, n: float) -> Settings:
    """`n` is the series block's. Ti must be at least `least_ti_of_td(n)` times Td."""
    if not ideal.td_s:
        return replace(ideal, n=n)
    kept, share = 1 - 1 / n, least_ti_of_td(n) * ideal.td_s / ideal.ti_s
    td_s = 2 * ideal.td_s / kept / (1 + math.sqrt(max(1 - share, 0.0)))
    factor = 1 - kept * td_s / ideal.ti_s
    return replace(ideal, kc=ideal.kc * factor, ti_s=ideal.ti_s * factor, td_s=td_s, n=n)


def least_ti_of_td(n: float) -> float:
    """Below it the ideal form has complex zeros, which no series block has."""
    return 4 / (1 - 1 / n)
