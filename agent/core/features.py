"""Defines what each test measures. A rule needs no more, so a stored run can be tuned again.

The field names are the keys of the result's JSON.
"""

from dataclasses import KW_ONLY, dataclass
from enum import StrEnum

from agent.lti.reaction_curve import ReactionCurve


@dataclass(frozen=True)
class Features:
    """Holds a P-only setpoint step's gain, overshoot, peak time and relative final value `b`."""

    kc0: float
    overshoot: float
    tp_s: float
    b: float

    @property
    def op_per_pv(self) -> float:
        """Returns how far the output must move to hold PV one unit higher."""
        return self.kc0 * abs(1 - self.b) / self.b


@dataclass(frozen=True)
class PdFeatures(Features):
    """Holds the features of a step under the series controller `kc0 (1 + td s)`."""

    td_s: float
    p_only: Features | None
    """None for a plant that does not settle without derivative action."""


@dataclass(frozen=True)
class GoodGainFeatures(Features):
    """Holds the Good Gain test's features: `kc0` is the good gain."""

    tou_s: float
    """From the overshoot to the undershoot."""
    back_offs: int
    """How often the trial of the settings was too oscillatory."""


@dataclass(frozen=True)
class ModelFeatures(Features):
    """Holds the quality of a fitted model, and the disturbance and valve terms found with it.

    The inherited four are of the model's own P-only step, at the gain for an overshoot of 0.3.
    """

    period_s: float
    """At a phase of -150 degrees."""
    misfit: float
    """The residual beyond the noise, as a fraction."""
    forecast_error: float | None
    """The validation error, as a fraction. None for a recording with only one move."""
    doubt: float
    """The model uncertainty, as the fraction that it adds to the IAE."""
    load: float | None
    backlash: float | None
    stiction: float | None
    asymmetry: float | None
    """These four, and the next four, are None unless the samples showed them."""
    _: KW_ONLY
    gain_ratio: float | None = None
    """The highest process gain within the tested range, over the lowest."""
    rate_limit_per_s: float | None = None
    """The valve's, in output units."""
    disturbance_sd: float | None = None
    """The standard deviation that a wandering load adds to PV."""
    cycle_period_s: float | None = None
    """The period of a sinusoidal load."""


@dataclass(frozen=True)
class StepFeatures(ModelFeatures):
    """Adds the fields of the model's `ReactionCurve`."""

    a: float
    l_s: float
    kp: float | None
    t_s: float | None
    tau: float | None

    @property
    def curve(self) -> ReactionCurve:
        return ReactionCurve(self.a, self.l_s, self.kp, self.t_s, self.tau)


@dataclass(frozen=True)
class RelayFeatures:
    """Holds a relay test's ultimate gain and period, and the limit cycle that gave them."""

    ku: float
    tu_s: float
    k150: float
    t150_s: float
    """With `k150`, the period and 1/|G| at a phase of -150 degrees."""
    period_s: float
    alpha_deg: float
    """How far short of -180 degrees the plant's phase was at the cycle's own period."""
    op_amplitude: float
    pv_amplitude: float
    hysteresis: float
    asymmetry: float
    """How many times as strongly PV rises as it falls. The gains are the stronger ones."""

    @property
    def imbalance(self) -> float:
        """Returns the ratio of the stronger direction's gain to the weaker's."""
        return max(self.asymmetry, 1 / self.asymmetry)

    @property
    def tp_s(self) -> float:
        """Returns about when a well-tuned loop would peak after a step."""
        return 0.6 * self.t150_s

    @property
    def op_per_pv(self) -> float:
        """Returns an upper bound, since a limit cycle says little of the process gain."""
        return self.k150


@dataclass(frozen=True)
class KappaFeatures(RelayFeatures):
    """Adds the process gain, time constant and dead time from the kappa test's steps."""

    integrating: bool
    kappa: float
    """The gain ratio 1 / (Kp Ku); for an integrating plant, 1 / (Kp (T + L) Ku)."""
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
    """Names a valve's nonlinearity."""

    STICTION = "stiction"
    BACKLASH = "backlash"
    DEAD_BAND = "dead band"
    """Either of the two. Only stored runs have it."""


@dataclass(frozen=True)
class ValveFault:
    """Holds the kind and the size of a valve's fault."""

    trouble: ValveFaultKind
    band: float
    """In output units: the move that it takes to break loose, or to take up the backlash."""


@dataclass(frozen=True)
class Verification:
    """Holds what a setpoint step measured with the applied settings, and what was predicted."""

    step: float
    overshoot: float
    settling_s: float | None
    """Until PV stayed within a tenth of the step; None if it had not by the end."""
    iae_s: float
    """The integrated absolute error over the step's size."""
    predicted_overshoot: float | None = None
    predicted_settling_s: float | None = None
    predicted_iae_s: float | None = None
    """The model's. All three are None where nothing was predicted."""
