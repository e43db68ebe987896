"""Compares the measured steps at one gain, and turns them into findings or a reason to refuse.

A step counts only if a second one agrees with it, or the steps before it predicted it. Steps that
agree are averaged, weighted by their signal-to-noise ratio (SNR).
"""

import math
from dataclasses import dataclass, field, replace

from agent.core.features import Features
from agent.core.findings import Findings
from agent.core.reasons import Reason, Stop
from agent.core.remedies import TEST_THE_VALVE, Option, SiteKey
from agent.experiments.gain_predictor import GainPredictor
from agent.experiments.overshoot.trial import Trial
from agent.tuning.p_only_prediction import StepPrediction
from agent.tuning.rules.overshoot import pi_settings

# An SNR of 100 leaves an error of about 0.02 in the overshoot.
GOOD_SNR, _MIN_SNR = 100.0, 30.0
_MIN_SAMPLES_TO_PEAK, _GOOD_SAMPLES_TO_PEAK = 4, 10


@dataclass(frozen=True)
class _MeasuredStep:
    features: Features
    snr: float
    was_predicted: bool
    trial: Trial


@dataclass
class Repeatability:
    """Collects the usable trials at one gain. It is false while there is none."""

    _readings: list[_MeasuredStep] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self._readings)

    def add(self, trial: Trial) -> None:
        assert trial.features is not None
        was_predicted = matches(trial.expected, trial.features)
        self._readings.append(_MeasuredStep(trial.features, trial.snr, was_predicted, trial))

    @property
    def snr(self) -> float:
        return math.hypot(*(reading.snr for reading in self._agreeing()))

    @property
    def is_repeated(self) -> bool:
        return len(self._agreeing()) > 1

    @property
    def is_corroborated(self) -> bool:
        """Tells whether two steps agree or one was predicted, which a disturbance hardly fakes."""
        return self.is_repeated or (len(self._readings) == 1 and self._readings[0].was_predicted)

    @property
    def trials(self) -> list[Trial]:
        """Returns the trials that agree."""
        return [reading.trial for reading in self._agreeing()]

    def findings(self, predictor: GainPredictor, sample_time_s: float) -> Findings:
        self._refuse_if_unreliable()
        agreeing = self._agreeing()
        others = [reading.features for reading in self._readings if reading not in agreeing]
        if len({reading.trial.step > 0 for reading in agreeing}) == 2:
            others = []  # The plant is the same both ways, so the odd step met a disturbance.
        features = min([_mean(agreeing), *others], key=_integral_gain)
        warnings = self._data_warnings(features, sample_time_s, bool(others))
        model = predictor.prediction.model if predictor.prediction else None
        is_trusted = matches(predictor.step_at(features.kc0), features)
        found = Findings(features, model, is_trusted, tuple(warnings), bool(others))
        return replace(found, fitted=predictor.fitted if model else None)

    def _agreeing(self) -> list[_MeasuredStep]:
        """Returns the largest group of readings that are alike."""
        groups = (
            [other for other in self._readings if _alike(one, other)] for one in self._readings
        )
        return max(groups, key=len, default=[])

    def _refuse_if_unreliable(self) -> None:
        if self and self.snr < _MIN_SNR:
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
        if self.snr / _MIN_SNR < GOOD_SNR / self.snr:  # It is nearer to a refusal than to good.
            warnings.append(
                "The response was small beside the noise. A larger max_step would help."
            )
        if features.tp_s < _GOOD_SAMPLES_TO_PEAK * sample_time_s:
            warnings.append(
                f"The peak came after only {features.tp_s / sample_time_s:.0f} samples, so its "
                f"time is coarse. Try {SiteKey('sample_time_s', features.tp_s / 20):.1g}."
            )
        return warnings


def inconsistent() -> Stop:
    return Stop(
        Reason.INCONSISTENT,
        "no two steps gave the same response.",
        "Try again when the load is quiet, and check the valve for stiction or backlash with "
        f"{TEST_THE_VALVE}.",
    )


def matches(prediction: StepPrediction | None, features: Features) -> bool:
    """Tells whether a measured step is as a model predicted it."""
    return (
        prediction is not None
        and min(prediction.b, features.b) > 0
        and abs(prediction.overshoot - features.overshoot) < 0.08 + 0.1 * features.overshoot
        and abs(math.log(prediction.tp_s / features.tp_s)) < 0.25
        and abs(math.log(prediction.b / features.b)) < 0.12
    )


def refuse_if_undersampled(features: Features, sample_time_s: float) -> None:
    if features.tp_s < _MIN_SAMPLES_TO_PEAK * sample_time_s:
        raise Stop(
            Reason.SAMPLING_TOO_SLOW,
            f"the peak came after {features.tp_s:.2g} s, under {_MIN_SAMPLES_TO_PEAK} samples.",
            f"Try {SiteKey('sample_time_s', features.tp_s / 20):.1g}. "
            "If the PLC scans no faster than now, "
            f"the loop has too little dead time for this method: use {Option('method', 'relay')} "
            f"with {Option('rule', 'simc')}.",
        )


def _alike(one: _MeasuredStep, other: _MeasuredStep) -> bool:
    noise = 4 * math.hypot(1 / one.snr, 1 / other.snr)
    a, b = one.features, other.features
    return (
        abs(a.overshoot - b.overshoot) < 0.08 + noise
        and abs(math.log(a.tp_s / b.tp_s)) < 0.2 + noise
        and abs(math.log(a.b / b.b)) < 0.12 + noise
    )


def _mean(readings: list[_MeasuredStep]) -> Features:
    weights = [reading.snr**2 for reading in readings]

    def mean_of(name: str) -> float:
        values = (float(getattr(reading.features, name)) for reading in readings)
        return sum(w * value for w, value in zip(weights, values, strict=True)) / sum(weights)

    return Features(readings[0].features.kc0, mean_of("overshoot"), mean_of("tp_s"), mean_of("b"))


def _integral_gain(features: Features) -> float:
    settings = pi_settings(features)
    return settings.kc / settings.ti_s
