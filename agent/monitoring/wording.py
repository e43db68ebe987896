"""Words an assessment's summary and figures, for the terminal and the report alike."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence

from agent.monitoring.findings import FindingKind, HealthStatus, LoopHealth
from agent.monitoring.recording import LoopFacts
from agent.presentation.numbers import duration, figure, percent, sentence
from agent.presentation.table import Row, Table

STATUSES = (HealthStatus.POOR, HealthStatus.FAIR, HealthStatus.UNKNOWN, HealthStatus.GOOD)

_KINDS = {
    FindingKind.BAD_DATA: "bad data",
    FindingKind.FROZEN: "frozen PV",
    FindingKind.MANUAL: "manual or off cascade",
    FindingKind.STICTION: "suspected stiction",
    FindingKind.AGGRESSIVE: "aggressive tuning",
    FindingKind.SLUGGISH: "sluggish tuning",
    FindingKind.EXTERNAL_OSCILLATION: "outside oscillation",
}
_Format = Callable[[float, str], str]


def _time(value: float, _: str) -> str:
    return duration(value)


def _share(value: float, _: str) -> str:
    return "under 1 %" if 0 < value < 0.01 else "over 99 %" if 0.99 < value < 1 else percent(value)


def _of_pv(value: float, units: str) -> str:
    return f"{figure(value)} {units}".rstrip()


def _plain(value: float, _: str) -> str:
    return figure(value)


_METRICS: dict[str, tuple[str, _Format]] = {
    "duration_s": ("Time recorded", _time),
    "sample_s": ("Sample time", _time),
    "share_bad": ("Bad or missing data", _share),
    "share_normal_mode": ("Time in normal mode", _share),
    "share_saturated": ("Time saturated", _share),
    "pv_sd": ("Standard deviation of PV", _of_pv),
    "error_sd": ("Standard deviation of the error", _of_pv),
    "op_median": ("Median output", _plain),
    "op_travel_per_h": ("Output travel per hour", _plain),
    "reversals_per_h": ("Reversals per hour", _plain),
    "period_s": ("Period", _time),
    "amplitude": ("Amplitude of PV", _of_pv),
    "stiction_probability": ("Probability of stiction", _share),
    "stiction_band": ("Stiction band, in output units", _plain),
}


def kind_words(kind: FindingKind) -> str:
    return _KINDS.get(kind) or kind.value.replace("-", " ")


def about(facts: LoopFacts) -> str:
    """Returns what is known of a loop beside its name, such as "Feed flow, Unit 100"."""
    slave = f"slave of {facts.master}" if facts.master else ""
    return ", ".join(filter(None, (facts.description, facts.area, slave)))


def status_line(loops: Sequence[LoopHealth]) -> str:
    """Returns a summary such as "12 loops: 2 poor, 1 fair, 9 good."."""
    counts = Counter(each.status for each in loops)
    parts = ", ".join(f"{counts[status]} {status}" for status in STATUSES if counts[status])
    return f"{len(loops)} loop{'' if len(loops) == 1 else 's'}: {parts}."


def kinds_line(loops: Sequence[LoopHealth]) -> str:
    """Counts the loops with each kind of finding. It is empty if there is none."""
    kinds = (kind for each in loops for kind in dict.fromkeys(f.kind for f in each.findings))
    parts = ", ".join(f"{kind_words(k)} ({count})" for k, count in Counter(kinds).most_common())
    return f"Loops with each finding: {parts}." if parts else ""


def area_table(loops: Sequence[LoopHealth]) -> Table | None:
    """Counts each area's ranked loops by status, with the area of the worst loop first."""
    areas: dict[str, list[LoopHealth]] = defaultdict(list)
    for each in loops:
        areas[each.facts.area].append(each)
    if len(areas) < 2:
        return None
    rows = [
        Row(
            area or "No area",
            [
                str(len(own)),
                *(str(sum(each.status is status for each in own)) for status in STATUSES),
                own[0].loop if own[0].findings else "",
            ],
        )
        for area, own in areas.items()
    ]
    return Table(["Area", "Loops", *(sentence(each) for each in STATUSES), "Worst loop"], rows)


def metric_rows(health: LoopHealth) -> list[Row]:
    """Returns the loop's figures with their units."""
    keys = [key for key in _METRICS if key in health.metrics]
    keys += [key for key in health.metrics if key not in _METRICS]
    return [Row(_metric(key)[0], [metric_text(health, key)]) for key in keys]


def metric_text(health: LoopHealth, key: str) -> str:
    """Returns one figure with its unit, or nothing if it was not measured."""
    return figure_of(health.metrics, key, health.facts.units)


def figure_of(metrics: Mapping[str, float], key: str, units: str) -> str:
    return _metric(key)[1](metrics[key], units) if key in metrics else ""


def _metric(key: str) -> tuple[str, _Format]:
    form = _time if key.endswith("_s") else _share if key.startswith("share_") else _plain
    return _METRICS.get(key, (sentence(key.removesuffix("_s").replace("_", " ")), form))


def why_unknown(health: LoopHealth) -> str:
    """Returns why a loop's status is unknown, which is the last of its notes."""
    return health.notes[-1] if health.notes else "The data do not show whether it is healthy."
