"""Defines what an experiment returns. Settings are designed from it later, away from the plant."""

from dataclasses import dataclass, replace

from agent.core.features import AnyFeatures
from agent.lti.model import Model


@dataclass(frozen=True)
class Findings:
    """Holds a test's features, its model and the model's uncertainty."""

    features: AnyFeatures
    model: Model | None
    """As the controller sees the plant, with half a sample of delay."""
    is_trusted: bool
    """A model that is not may still warn of trouble, but is neither shown nor designed on."""
    warnings: tuple[str, ...] = ()
    steps_differed: bool = False
    is_explained: bool = False
    """The model leaves no residual for a faulty valve to explain."""
    why_not_pid: str = ""
    uncertainty_set: tuple[Model, ...] = ()
    """The extreme models that are consistent with the samples."""
    noise_sd: float = 0.0

    def warned(self, *warnings: str) -> "Findings":
        return replace(self, warnings=(*self.warnings, *warnings))
