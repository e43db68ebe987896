"""Designs for one request and one block: the proposal itself, and the alternatives beside it."""

import functools
from dataclasses import dataclass, replace

from agent.controller.profile import Profile
from agent.core.findings import Findings, MeasuredPoint
from agent.core.reasons import Stop
from agent.core.request import Request
from agent.core.results import Result
from agent.core.samples import Values
from agent.lti.settings import Settings
from agent.tuning.design import Design, design, own_design
from agent.tuning.filter_advice import filter_advice, filter_warning
from agent.tuning.held import Held, as_proposed
from agent.tuning.own_numbers import with_own_numbers
from agent.tuning.predictions import predicted_on
from agent.tuning.robust import UncertainModel
from agent.tuning.schedule import GainScheduler


@dataclass(frozen=True)
class Designer:
    """Designs for one request and one block, on whichever models it is given."""

    findings: Findings
    request: Request
    profile: Profile
    present: Values
    old: Settings

    def held(self, settings: Settings) -> Held:
        return as_proposed(self.profile, self.present, settings)

    def design(self, plants: UncertainModel | None, noise_sd: float) -> Design:
        return design(
            self.findings.features,
            plants.best if plants else None,
            self.request,
            self.profile.abilities(self.old),
            trusted=self.findings.is_trusted,
            uncertainty_set=plants.uncertainty_set if plants else (),
            remote=plants.remote if plants else (),
            noise_sd=noise_sd,
            as_held=lambda settings: self.held(settings)[0],
        )

    def held_for(self, plants: UncertainModel, noise_sd: float) -> Held | None:
        try:
            return self.held(self.design(plants, noise_sd).settings)
        except Stop:
            return None

    def proposed(self, plants: UncertainModel | None, noise_sd: float) -> tuple[Design, Held]:
        """Returns the design or the engineer's own numbers, and what the block would then hold."""
        if self.request.own is None:
            made = self.design(plants, noise_sd)
            return made, self.held(made.settings)
        native = with_own_numbers(self.profile, self.present, self.request.own)
        settings = self.profile.from_native(native)
        return own_design(self.findings.features, plants, settings), (settings, native)


def with_the_filter(result: Result, made: Design, designer: Designer) -> Result:
    """Adds the design's advice on a filter for PV, if it has any."""
    findings, loop = designer.findings, designer.profile.loop
    if not (made.with_a_filter and findings.model and result.proposal):
        return result
    filter_s, settings = made.with_a_filter
    held = designer.held(settings)
    advice = filter_advice(loop, findings, result.proposal.settings, filter_s, held)
    return replace(result, proposal=replace(result.proposal, pv_filter=advice)).warned(
        filter_warning(advice, loop)
    )


def with_the_schedule(result: Result, points: list[MeasuredPoint], designer: Designer) -> Result:
    """Adds the gain schedule, any characteriser, and what the points show of the process."""
    assert result.proposal
    loop, settings = designer.profile.loop, result.proposal.settings
    scheduler = GainScheduler(
        points, loop, designer.held_for, functools.partial(predicted_on, loop)
    )
    proposal = replace(
        result.proposal,
        schedule=scheduler.schedule(settings),
        characteriser=scheduler.characteriser(),
    )
    return replace(result.warned(*scheduler.warnings(settings)), proposal=proposal)
