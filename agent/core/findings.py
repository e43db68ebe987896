"""What an experiment hands back. Settings are made from it afterwards, away from the plant."""

from dataclasses import dataclass, replace

from agent.core.features import AnyFeatures
from agent.lti.model import Model


@dataclass(frozen=True)
class Findings:
    features: AnyFeatures
    model: Model | None
    """As the controller sees the plant, with half a sample of delay."""
    is_trusted: bool
    """A model that is not may still warn of trouble, but is neither shown nor designed on."""
    warnings: tuple[str, ...] = ()
    steps_differed: bool = False
    is_explained: bool = False
    """Its model leaves nothing of the samples for a faulty valve to explain."""
    why_not_pid: str = ""
    uncertainty_set: tuple[Model, ...] = ()
    """The edges of the set of models that the samples allow."""
    noise_sd: float = 0.0

    def warned(self, *warnings: str) -> "Findings":
        return replace(self, warnings=(*self.warnings, *warnings))
