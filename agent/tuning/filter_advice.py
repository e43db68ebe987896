"""Predicts and words what a recommended filter on PV would do."""

from agent.core.alternatives import FilterAdvice
from agent.core.findings import Findings
from agent.core.remedies import SiteKey
from agent.lti.noise import noise_left_by, travel_per_s
from agent.lti.settings import Settings
from agent.presentation.numbers import figure, seconds
from agent.presentation.settings import settings_summary
from agent.site.schema import Loop
from agent.tuning.held import Held
from agent.tuning.predictions import predicted_on


def filter_advice(
    loop: Loop, findings: Findings, proposed: Settings, filter_s: float, held: Held
) -> FilterAdvice:
    """Returns the advice. It takes the noise as white ahead of any filter that PV has now."""
    assert findings.model
    scan_s, present_s = loop.sample_time_s, loop.pv_filter_s
    raw_noise_sd = findings.noise_sd / noise_left_by(present_s, scan_s)
    predicted = predicted_on(
        loop.model_copy(update={"pv_filter_s": filter_s}),
        findings.model.refiltered(present_s, filter_s),
        held[0],
        raw_noise_sd * noise_left_by(filter_s, scan_s),
    )
    return FilterAdvice(
        filter_s,
        *held,
        predicted,
        travel_per_h=3600 * raw_noise_sd * travel_per_s(held[0], scan_s, filter_s),
        unfiltered_travel_per_h=3600 * raw_noise_sd * travel_per_s(proposed, scan_s, present_s),
    )


def filter_warning(advice: FilterAdvice, loop: Loop) -> str:
    return (
        f"Noise limits the gain. A filter of {seconds(advice.filter_s)} on PV would allow "
        f"{settings_summary(advice.native, advice.settings, loop)}, with a valve travel from noise "
        f"of {figure(advice.travel_per_h, 2)} an hour in place of "
        f"{figure(advice.unfiltered_travel_per_h, 2)}. Bumpless does not set the filter: set it in "
        f"the PLC, add {SiteKey('pv_filter_s', advice.filter_s)} to the loop, and tune again."
    )
