"""What each test measures. It is all that a rule needs, so a stored run can be tuned again."""

from dataclasses import dataclass
from enum import StrEnum


@dataclass(frozen=True)
class Features:
    """Of a P-only setpoint step."""

    kc0: float
    overshoot: float
    tp_s: float
    b: float

    @property
    def op_per_pv(self) -> float:
        """How far the output must move to hold PV one unit higher."""
        return self.kc0 * abs(1 - self.b) / self.b


@dataclass(frozen=True)
class PdFeatures(Features):
    """Of a step under the series controller `kc0 (1 + td s)`."""

    td_s: float
    p_only: Features | None
    """None for a plant that does not settle without derivative action."""


@dataclass(frozen=True)
class GoodGainFeatures(Features):
    """`kc0` is the good gain."""

    tou_s: float
    back_offs: int


@dataclass(frozen=True)
class ModelFeatures(Features):
    """The first four are of the model's own P-only step, at the gain for an overshoot of 0.3."""

    period_s: float
    """At a phase of -150 degrees."""
    misfit: float
    forecast_error: float | None
    """None for a recording with only one move."""
    doubt: float
    load: float | None
    backlash: float | None
    stiction: float | None
    asymmetry: float | None
    """These four are None unless the samples showed them."""


@dataclass(frozen=True)
class StepFeatures(ModelFeatures):
    """With the model's `ReactionCurve`."""

    a: float
    l_s: float
    kp: float | None
    t_s: float | None
    tau: float | None


@dataclass(frozen=True)
class RelayFeatures:
    ku: float
    tu_s: float
    k150: float
    t150_s: float
    """With `k150`, what `ku` and `tu_s` are at -180 degrees, but at -150."""
    period_s: float
    alpha_deg: float
    """How far short of -180 degrees the plant's phase was at the cycle's own period."""
    op_amplitude: float
    pv_amplitude: float
    hysteresis: float
    asymmetry: float
    """How many times as strongly PV rises as it falls. The gains are for the stronger way."""

    @property
    def imbalance(self) -> float:
        """The stronger way over the weaker, whichever it is."""
        return max(self.asymmetry, 1 / self.asymmetry)

    @property
    def tp_s(self) -> float:
        """About when a well-tuned loop would peak after a step."""
        return 0.6 * self.t150_s

    @property
    def op_per_pv(self) -> float:
        """A bound, since a cycle says little of the static gain."""
        return self.k150


@dataclass(frozen=True)
class KappaFeatures(RelayFeatures):
    integrating: bool
    kappa: float
    kp: float
    """PV per output unit; for an integrating plant, that each second."""
    tar_s: float
    """The mean residence time T + L, an integrator aside."""
    kp_tar: float | None
    """Kp (T + L), of an integrating plant alone. The next three are of a stable one alone."""
    t_s: float | None
    l_s: float | None
    tau: float | None

    @property
    def op_per_pv(self) -> float:
        return 0.0 if self.integrating else 1 / self.kp


AnyFeatures = (
    Features
    | PdFeatures
    | GoodGainFeatures
    | ModelFeatures
    | StepFeatures
    | RelayFeatures
    | KappaFeatures
)


class ValveFaultKind(StrEnum):
    STICTION = "stiction"
    BACKLASH = "backlash"
    DEAD_BAND = "dead band"


@dataclass(frozen=True)
class ValveFault:
    trouble: ValveFaultKind
    band: float
    """In output units: the move that it takes to break loose, or to take up the play.

    Of a dead band, it is only the largest move that is known to have been ignored.
    """


@dataclass(frozen=True)
class Verification:
    step: float
    overshoot: float
    settling_s: float | None
    """Until PV stayed within a tenth of the step; None if it had not by the end."""
    iae_s: float
    """The integrated absolute error over the step's size."""
