"""Designs settings for a process model that the user gives, through the same gates as a test's."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from agent.controller.profile import Profile
from agent.core.features import ModelFeatures
from agent.core.findings import Findings
from agent.core.reasons import Outcome, Reason, Stop
from agent.core.remedies import Option
from agent.core.request import Request
from agent.core.results import Result
from agent.identification.acceptance import features_of_model
from agent.identification.proposer import Proposer
from agent.lti.margins import ultimate_point
from agent.lti.model import Model
from agent.service.recordings import BlockDescription
from agent.tuning.proposal import choices_of, proposal_message, with_findings
from agent.tuning.suitability import check_request

# Of the ultimate period. A scan this short costs under a tenth of a degree of phase.
_NEGLIGIBLE_SCAN = 0.0005
# Of the shortest time constant: the usual choice of a scan.
_USUAL_SCAN = 0.1


def model_from(num: Sequence[float], den: Sequence[float], delay_s: float) -> Model:
    """Returns `num(s) / den(s) * exp(-delay_s s)`. Raises ValueError if that is no process."""
    top, bottom = (np.atleast_1d(np.asarray(each, dtype=np.float64)) for each in (num, den))
    if top.ndim != 1 or bottom.ndim != 1 or not np.isfinite([*top, *bottom]).all():
        raise ValueError("num and den must be lists of finite numbers, highest power first.")
    top, bottom = np.trim_zeros(top, "f"), np.trim_zeros(bottom, "f")
    if not len(top) or not top[-1]:
        raise ValueError("num must not end in 0: no controller can hold a process without gain.")
    if len(bottom) < len(top):
        raise ValueError("den must be of at least the order of num.")
    if not 0 <= delay_s < math.inf:
        raise ValueError(f"delay_s must be 0 or more, not {delay_s!r}.")
    sign = np.sign(bottom[0])
    return Model(tuple((sign * top).tolist()), tuple((sign * bottom).tolist()), float(delay_s))


def design_for(
    model: Model, request: Request, block: BlockDescription, loop_name: str | None, noise_sd: float
) -> Result:
    """Returns a proposal for a model that is taken as exact, or why there is none.

    Raises Stop or FileError for a block that is wrongly described.
    """
    target, name = block.target(loop_name)
    result = Result(loop=name or loop_name or "model", method="design", choices=choices_of(request))
    sign = math.copysign(1.0, model.num[-1])
    model = model.scaled(sign)
    stated_s = target.scan_s or (target.loop and target.loop.sample_time_s)
    scan_s, warnings = (stated_s, ()) if stated_s else _assumed_scan_s(model)
    loop = target.loop_for(None, scan_s, sign)
    if loop.action_sign != sign:
        seen = f'the sign of the model\'s gain does not suit action = "{loop.action}".'
        raise Stop(Reason.BAD_USAGE, seen, "Correct one of the two.")
    check_request(loop, request, tests=False)
    try:
        sampled = model.sampled_every(scan_s)
        findings = Findings(_features(sampled), sampled, True, warnings, noise_sd=noise_sd)
        result = with_findings(result, findings, loop)
        result = Proposer(findings, Profile(loop), None, None, True).proposal(result, request)
    except Stop as stop:
        return result.stopped(Outcome.REFUSED, stop, "Nothing is proposed.")
    if result.proposal and not target.has_units:
        result = replace(result, proposal=replace(result.proposal, native=None, resolution={}))
    return replace(result, message=proposal_message(result, loop))


def _features(model: Model) -> ModelFeatures:
    try:
        return features_of_model(model)
    except Stop as stop:  # Its own remedy is for a plant test.
        raise Stop(
            stop.reason,
            "no P-only controller stabilises this model, and the design starts from one.",
            "Check the model. A double integrator needs a plant test with derivative action.",
        ) from stop


def _assumed_scan_s(model: Model) -> tuple[float, tuple[str, ...]]:
    """Returns a scan too short to matter, or the usual one where nothing else limits the gain."""
    if point := ultimate_point(model):
        return _NEGLIGIBLE_SCAN * point[1], ()
    fastest_pole = float(np.abs(np.roots(model.den)).max(initial=0.0))
    scan_s = _USUAL_SCAN / fastest_pole if fastest_pole else 1.0
    return scan_s, (
        f"This model has no dead time to limit the gain, so the settings rest on an assumed scan "
        f"of {scan_s:.3g} s. Give the block's own with {Option('scan')}.",
    )
