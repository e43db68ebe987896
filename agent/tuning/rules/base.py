"""Defines what a rule returns, and the refusals that several rules share."""

from dataclasses import dataclass

from agent.core.features import AnyFeatures, RelayFeatures
from agent.core.reasons import Reason, Stop
from agent.core.remedies import Option
from agent.lti.settings import Settings

# Further than this from the ultimate point, a cycle comes from the hysteresis and not the plant.
MAX_ALPHA_DEG = 55.0


@dataclass(frozen=True)
class RuleResult:
    """Holds a rule's settings, with a note for each way in which they fall short of the request."""

    settings: Settings
    notes: tuple[str, ...] = ()
    sets_weight: bool = False
    sets_filter: bool = False
    """Where the rule does not choose the setpoint weight or N, the block keeps its own."""
    with_a_filter: tuple[float, Settings] | None = None
    """A filter on PV that would do better, with its settings."""


def limit_cycle(features: AnyFeatures) -> RelayFeatures:
    """Returns a relay test's features. Raises Stop if its cycle was far from the ultimate point."""
    assert isinstance(features, RelayFeatures)
    if features.alpha_deg > MAX_ALPHA_DEG:
        raise Stop(
            Reason.NO_LIMIT_CYCLE,
            "the plant has too little dead time for a limit cycle of its own: at the relay's "
            f"period its phase was only {features.alpha_deg - 180:.0f} degrees.",
            f"Use {Option('rule', 'simc')}, which needs none.",
        )
    return features


def needs_derivative_action() -> Stop:
    """Returns the refusal of a PI controller for a double integrator."""
    return Stop(
        Reason.NEEDS_DERIVATIVE,
        "the plant acts as a double integrator, which no PI controller can stabilise.",
        "Keep its derivative action on, and use "
        f"{Option('method', 'overshoot')} with {Option('controller', 'pid')}.",
    )
