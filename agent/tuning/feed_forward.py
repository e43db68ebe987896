"""Designs a lead-lag feed-forward from a measured load, to work beside a PID.

Source: Guzman and Hagglund (2011). Where the output cannot act as soon as the load does, the lag is
shortened, and the gain is cut by what the integral action would otherwise have to take back.
"""

from dataclasses import replace

import numpy as np

from agent.core.recording import FeedForward
from agent.lti.closed_loop import ClosedLoop
from agent.lti.model import Model
from agent.lti.settings import Settings
from agent.lti.time_response import LaplaceInversion
from agent.tuning.rules.simc import ReducedModel, reduced

_LAG_PER_LATENESS = 1 / 1.7
# Of lead over lag: how many times its final size the output's first move may be.
_MAX_KICK = 5.0
_POINTS = 4096


def feed_forward(process: Model, load: Model, settings: Settings) -> FeedForward:
    """Returns the feed-forward to subtract, for models whose gains are both positive."""
    horizon_s = ClosedLoop(process, settings).horizon_s()
    # Beyond the loop's own response, a time constant acts as an integrator, and is as uncertain.
    integrates = max(reduced(each, lags_kept=1).lag_s for each in (process, load)) > 5 * horizon_s
    of_output, of_load = (_fopdt(each, integrates) for each in (process, load))
    static = FeedForward(of_load.gain / of_output.gain, 0.0, 0.0, 0.0)
    found = lead_lag(of_output, of_load, settings)
    if integrates:  # Any other gain would leave a lasting imbalance.
        found = replace(found, gain=static.gain)
    horizon_s += 5 * (found.lag_s + found.lead_s) + load.delay_s
    alone, with_static, with_it = (
        _iae(process, load, settings, each, horizon_s)
        for each in (replace(static, gain=0.0), static, found)
    )
    return replace(
        found if with_it < with_static else static,
        iae_ratio=min(with_it, with_static) / alone,
        static_gain=static.gain,
        static_iae_ratio=with_static / alone,
    )


def lead_lag(of_output: ReducedModel, of_load: ReducedModel, settings: Settings) -> FeedForward:
    """Applies the rule to two FOPDT models."""
    late_s, lead_s = max(of_output.delay_s - of_load.delay_s, 0.0), of_output.lag_s
    lag_s = max(of_load.lag_s - _LAG_PER_LATENESS * late_s, lead_s / _MAX_KICK)
    area = of_load.gain * (late_s - of_load.lag_s + lag_s)
    gain = of_load.gain / of_output.gain - settings.kc / settings.ti_s * area
    return FeedForward(gain, lead_s, lag_s, max(of_load.delay_s - of_output.delay_s, 0.0))


def _fopdt(model: Model, integrates: bool) -> ReducedModel:
    """Reduces a model to FOPDT. If the two paths integrate, it is that of the model's slope."""
    if not integrates:
        return reduced(model, lags_kept=1)
    both = reduced(model, lags_kept=2)
    return ReducedModel(both.gain / both.lag_s, both.second_lag_s, both.delay_s)


def _iae(
    process: Model, load: Model, settings: Settings, added: FeedForward, horizon_s: float
) -> float:
    """Returns the IAE after a unit step of the load."""
    inversion = LaplaceInversion(horizon_s, _POINTS)
    s, plant = inversion.s, process.laplace(inversion.s)
    path = Model((added.gain * added.lead_s, added.gain), (added.lag_s, 1.0), added.delay_s)
    error = (load.laplace(s) - plant * path.laplace(s)) / (1 + plant * settings.laplace(s))
    return float(np.abs(inversion.step_response(error)).sum() * inversion.step_s)
