"""Holds what a valve test measured. The field names are keys of the result's JSON.

Both bands are in % of the output's range. Backlash is the output's travel that is lost at each
reversal. Stiction is the further travel that a valve at rest needs before it slips, and so the size
of its jump. In the two-parameter models they are S - J and J, or 2 fd and fs - fd.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum

from agent.core.features import ValveFaultKind

VALVE_TEST = "valve-test"
CONFIDENCE = 0.99
"""The probability with which a band lies in its stated range."""
GOOD_BAND = 0.5
"""A valve is good if both bands are surely narrower."""
MAX_TUNABLE_BAND = 2.0
"""With a wider band, the valve is to be repaired before the loop is tuned."""
# Under the first, a band cannot be told from none. Under the second, it is no fault.
_NO_BAND, _MIN_FAULT = 0.1, 0.3
_TOLERANCE, _TOLERANCE_OF_BAND = 0.2, 0.2


def tolerance_of(band: float) -> float:
    """Returns how closely a test sets out to measure a band of this size."""
    return max(_TOLERANCE, _TOLERANCE_OF_BAND * band)


class ValveVerdict(StrEnum):
    """Names what a valve test concluded."""

    GOOD = "good"
    BACKLASH = "backlash"
    STICTION = "stiction"
    BOTH = "backlash-and-stiction"
    DEAD_BAND = "dead-band"
    """The valve has one or the other, and the test could not tell which."""
    INCONCLUSIVE = "inconclusive"


@dataclass(frozen=True)
class BandEstimate:
    """Holds a band's likeliest size, and the range that it lies in."""

    median: float
    low: float
    high: float

    @property
    def is_found(self) -> bool:
        return self.low > _NO_BAND

    @property
    def is_a_fault(self) -> bool:
        return self.is_found and self.median >= _MIN_FAULT

    def spanning(self, others: Iterable[float]) -> "BandEstimate":
        """Returns the estimate with a range that takes in other figures for the band."""
        ends = (self.low, self.high, *others)
        return BandEstimate(self.median, min(ends), max(ends))

    def is_precise(self, share: float = 1.0) -> bool:
        """Tells whether `size` is within that share of the tolerance, wherever the band lies."""
        if not self.is_found:
            return self.high <= share * GOOD_BAND
        ends = (self.low, self.high)
        return all(abs(self._centred - end) <= share * tolerance_of(end) for end in ends)

    @property
    def size(self) -> float | None:
        """Returns the figure to report: 0 for no band, and None for one that may be hidden."""
        if self.is_found:
            return round(self._centred, 2)
        return 0.0 if self.is_precise() else None

    @property
    def ends(self) -> tuple[float, float]:
        return round(self.low, 2) if self.is_found else 0.0, round(self.high, 2)

    @property
    def _centred(self) -> float:
        """Returns the median, drawn towards the middle where that leaves an end too far away."""
        middle = (self.low + self.high) / 2
        lowest = min(self.high - tolerance_of(self.high) / 2, middle)
        highest = max(self.low + tolerance_of(self.low) / 2, middle)
        return min(max(self.median, lowest), highest)


Bands = tuple[BandEstimate, BandEstimate, BandEstimate]
"""The backlash, the stiction and their sum."""


@dataclass(frozen=True)
class ValveStep:
    """Holds one step of the output, and where it left the valve."""

    at_s: float
    op: float
    fitted_travel: float
    """From where the test found the valve, in % of range, by the likeliest valve model."""
    travel: float | None
    """The same as PV shows it, or None where the noise hides it."""


@dataclass(frozen=True)
class ValveMeasurement:
    """Holds a valve test's verdict, its bands with their ranges, and its steps."""

    verdict: ValveVerdict
    backlash: float | None
    stiction: float | None
    dead_band: float | None
    """The sum of the two. Each of the three is None if only its upper bound is known."""
    backlash_range: tuple[float, float]
    stiction_range: tuple[float, float]
    dead_band_range: tuple[float, float]
    is_precise: bool
    """True if both bands are known to a fifth of their size or 0.2 %, or are too small to count."""
    trouble: ValveFaultKind | None
    band: float | None
    """The larger fault and its size in output units, as a recording's `valve` has them."""
    delay_s: float
    """The dead time from the output to PV."""
    steps: tuple[ValveStep, ...]

    @classmethod
    def of(
        cls,
        bands: Bands,
        op_span: float,
        delay_s: float,
        steps: tuple[ValveStep, ...],
    ) -> "ValveMeasurement":
        """Judges the backlash, the stiction and their sum."""
        backlash, stiction, dead_band = bands
        kinds = {ValveFaultKind.BACKLASH: backlash, ValveFaultKind.STICTION: stiction}
        faults = {kind: band for kind, band in kinds.items() if band.is_a_fault}
        is_good = max(backlash.high, stiction.high) <= GOOD_BAND
        if not (faults or is_good) and dead_band.is_a_fault:
            faults = {ValveFaultKind.DEAD_BAND: dead_band}
        trouble = max(faults, key=lambda kind: faults[kind].median, default=None)
        if trouble is None:
            verdict = ValveVerdict.GOOD if is_good else ValveVerdict.INCONCLUSIVE
        else:
            verdict = ValveVerdict.BOTH if len(faults) > 1 else ValveVerdict[trouble.name]
        sizes = backlash.size, stiction.size
        return cls(
            verdict,
            *sizes,
            dead_band.size if None in sizes else round(sum(filter(None, sizes), 0.0), 2),
            backlash.ends,
            stiction.ends,
            dead_band.ends if any(sizes) or None in sizes else (0.0, dead_band.ends[1]),
            backlash.is_precise() and stiction.is_precise(),
            trouble,
            (faults[trouble].size or 0.0) * op_span / 100 if trouble else None,
            delay_s,
            steps,
        )
