"""Holds the figures that a benchmark reports. Their names are the keys of its JSON."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from agent.core.reasons import Reason
from agent.core.results import Result

Figures = dict[str, float | None]
"""A figure is None if there was nothing to compute it from."""


@dataclass(frozen=True)
class MethodReport:
    """Holds one set of figures, and the reason of each named case that ended without settings."""

    figures: Figures
    no_proposal: dict[str, Reason]

    @classmethod
    def of(cls, figures: Figures, results: Mapping[str, Result]) -> Self:
        return cls(figures, {name: each.reason for name, each in results.items() if each.reason})


@dataclass(frozen=True)
class GroupReport:
    """Holds the figures of one of several groups of runs, and counts its refusals by reason."""

    figures: Figures
    no_proposal: Counter[Reason]


def count_reasons(reasons: Iterable[Reason | None]) -> Counter[Reason]:
    return Counter(filter(None, reasons))


def percentile(values: Iterable[float], percent: float) -> float | None:
    listed = list(values)
    return float(np.percentile(listed, percent)) if listed else None
