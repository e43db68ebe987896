"""Converts the series form `kc (1 + 1/(ti s)) (1 + td s)/(1 + td s/n)` to and from the ideal one.

Both ways are exact, with the filter.
"""

import math
from dataclasses import replace

from agent.lti.settings import Settings


def series_as_ideal(series: Settings, *, leads_the_setpoint: bool) -> Settings:
    """Returns the ideal form. With the lead on PV alone, the setpoint gets a weight."""
    if not series.td_s:
        return series
    lag_s = series.td_s / series.n
    factor = 1 + (series.td_s - lag_s) / series.ti_s
    td_s = series.td_s / factor - lag_s
    if td_s <= 0:  # The filter's time constant is longer than Ti, so the lead acts as more gain.
        return replace(series, kc=series.kc * series.n, ti_s=series.td_s * series.n, td_s=0.0)
    b = series.b if leads_the_setpoint else series.b / factor
    return replace(
        series, kc=series.kc * factor, ti_s=series.ti_s * factor, td_s=td_s, n=td_s / lag_s, b=b
    )


def ideal_as_series(ideal: Settings, n: float) -> Settings:
    """Returns the form of a series block with filter `n`. Ti/Td must reach `min_ti_over_td`."""
    if not ideal.td_s:
        return replace(ideal, n=n)
    kept, share = 1 - 1 / n, min_ti_over_td(n) * ideal.td_s / ideal.ti_s
    td_s = 2 * ideal.td_s / kept / (1 + math.sqrt(max(1 - share, 0.0)))
    factor = 1 - kept * td_s / ideal.ti_s
    return replace(ideal, kc=ideal.kc * factor, ti_s=ideal.ti_s * factor, td_s=td_s, n=n)


def min_ti_over_td(n: float) -> float:
    """Returns the Ti/Td below which the ideal form has complex zeros, as no series block can."""
    return 4 / (1 - 1 / n)
