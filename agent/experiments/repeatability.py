"""Weighs the measured steps at one gain, and turns them into findings or a reason to doubt."""

import math
from dataclasses import dataclass, field

from agent.core.features import Features
from agent.core.findings import Findings
from agent.core.reasons import Reason, Stop
from agent.experiments.gain_predictor import GainPredictor
from agent.experiments.trial import Trial
from agent.tuning.p_only_prediction import StepPrediction
from agent.tuning.rules.overshoot import pi_settings

# A clarity of 100 leaves an error of about 0.02 in the overshoot.
GOOD_CLARITY = 100.0
_FAIR_CLARITY = 60.0
_LEAST_CLARITY = 30.0
_LEAST_SAMPLES_TO_PEAK = 4
_ENOUGH_SAMPLES_TO_PEAK = 10


@dataclass(frozen=True)
class _Reading:
    features: Features
    clarity: float
    foreseen: bool
    trial: Trial


@dataclass
class Repeatability:
    _readings: list[_Reading] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self._readings)

    def add(self, trial: Trial) -> None:
        assert trial.features is not None
        foreseen = matches(trial.expected, trial.features)
        self._readings.append(_Reading(trial.features, trial.clarity, foreseen, trial))

    @property
    def clarity(self) -> float:
        return math.hypot(*(reading.clarity for reading in self._agreeing()))

    @property
    def is_repeated(self) -> bool:
        return len(self._agreeing()) > 1

    @property
    def is_corroborated(self) -> bool:
        """A disturbance can fake one step, but hardly two alike, or one that was predicted."""
        return self.is_repeated or (len(self._readings) == 1 and self._readings[0].foreseen)

    @property
    def trials(self) -> list[Trial]:
        """Those that agree."""
        return [reading.trial for reading in self._agreeing()]

    def findings(self, guide: GainPredictor, sample_time_s: float) -> Findings:
        self._refuse_if_doubtful()
        agreeing = self._agreeing()
        others = [reading.features for reading in self._readings if reading not in agreeing]
        if len({reading.trial.step > 0 for reading in agreeing}) == 2:
            others = []  # The plant is the same both ways, so the odd step met a disturbance.
        features = min([_mean(agreeing), *others], key=_integral_gain)
        warnings = self._data_warnings(features, sample_time_s, bool(others))
        model = guide.advice.model if guide.advice else None
        is_trusted = matches(guide.forecast(features.kc0), features)
        return Findings(features, model, is_trusted, tuple(warnings), bool(others))

    def _agreeing(self) -> list[_Reading]:
        """The largest group of readings that are alike."""
        groups = (
            [other for other in self._readings if _alike(one, other)] for one in self._readings
        )
        return max(groups, key=len, default=[])

    def _refuse_if_doubtful(self) -> None:
        if self and self.clarity < _LEAST_CLARITY:
            raise Stop(
                Reason.TOO_NOISY,
                "the peak and the undershoot do not stand clear of the noise.",
                "Double max_step, or sample faster.",
            )
        if not self.is_corroborated:
            raise inconsistent()

    def _data_warnings(self, features: Features, sample_time_s: float, mixed: bool) -> list[str]:
        warnings = []
        if mixed:
            warnings.append(
                "The steps differed, from a disturbance or because the plant is not the same in "
                "both directions. The settings come from the most cautious of them."
            )
        if self.clarity < _FAIR_CLARITY:
            warnings.append(
                "The response was small beside the noise. A larger max_step would help."
            )
        if features.tp_s < _ENOUGH_SAMPLES_TO_PEAK * sample_time_s:
            warnings.append(
                f"The peak came after only {features.tp_s / sample_time_s:.0f} samples, so its "
                f"time is coarse. Try sample_time_s = {features.tp_s / 20:.1g}."
            )
        return warnings


def inconsistent() -> Stop:
    return Stop(
        Reason.INCONSISTENT,
        "no two steps gave the same response.",
        "Try again when the load is quiet, and check the valve for sticking or play.",
    )


def matches(forecast: StepPrediction | None, features: Features) -> bool:
    return (
        forecast is not None
        and min(forecast.b, features.b) > 0
        and abs(forecast.overshoot - features.overshoot) < 0.08 + 0.1 * features.overshoot
        and abs(math.log(forecast.tp_s / features.tp_s)) < 0.25
        and abs(math.log(forecast.b / features.b)) < 0.12
    )


def refuse_if_undersampled(features: Features, sample_time_s: float) -> None:
    if features.tp_s < _LEAST_SAMPLES_TO_PEAK * sample_time_s:
        raise Stop(
            Reason.SAMPLING_TOO_SLOW,
            f"the peak came after {features.tp_s:.2g} s, under {_LEAST_SAMPLES_TO_PEAK} samples.",
            f"Try sample_time_s = {features.tp_s / 20:.1g}. If the PLC scans no faster than now, "
            "the loop has too little dead time for this method: use --method relay --rule simc.",
        )


def _alike(one: _Reading, other: _Reading) -> bool:
    noise = 4 * math.hypot(1 / one.clarity, 1 / other.clarity)
    a, b = one.features, other.features
    return (
        abs(a.overshoot - b.overshoot) < 0.08 + noise
        and abs(math.log(a.tp_s / b.tp_s)) < 0.2 + noise
        and abs(math.log(a.b / b.b)) < 0.12 + noise
    )


def _mean(readings: list[_Reading]) -> Features:
    weights = [reading.clarity**2 for reading in readings]

    def mean_of(name: str) -> float:
        values = (float(getattr(reading.features, name)) for reading in readings)
        return sum(w * value for w, value in zip(weights, values, strict=True)) / sum(weights)

    return Features(readings[0].features.kc0, mean_of("overshoot"), mean_of("tp_s"), mean_of("b"))


def _integral_gain(features: Features) -> float:
    settings = pi_settings(features)
    return settings.kc / settings.ti_s
