"""The old and the new settings, in the controller's own units and in ideal form."""

import math
from collections.abc import Mapping
from typing import TypeVar

from agent.lti.settings import Settings
from agent.presentation.numbers import NOTHING, figure
from agent.presentation.table import Row, Table
from agent.report.data import ReportData
from agent.site.profile_schema import ProfileSpec

T = TypeVar("T")

_GAIN_UNITS = {
    ("gain", True): "% per %",
    ("gain", False): "output per PV unit",
    ("band", True): "% of PV range",
    ("band", False): "PV units",
}
_TIME_UNITS = {"ms": "milliseconds", "s": "seconds", "min": "minutes"}
_FILTER_UNITS = {"n": "N", "ratio": "1/N"}
_OTHER_TAGS = {
    "setpoint_weight": ("Setpoint weight", ""),
    "dead_time": ("Dead time", "seconds"),
    "integral_hold": ("Integral hold", "1 is held"),
    "derivative_enable": ("Derivative switch", "1 is on"),
}


def native_table(report_data: ReportData) -> Table | None:
    result, spec = report_data.result, report_data.loop.profile if report_data.loop else None
    columns = _columns(report_data, result.old_native, result.native)
    if not columns:
        return None
    rows = []
    for tag in result.native or result.old_native or ():
        name, unit = named(tag, spec)
        member = spec.members.get(tag, "").replace('"', "").rpartition(".")[2] if spec else ""
        cells = [figure(each[tag], 6) if tag in each else NOTHING for each in columns.values()]
        rows.append(Row(name, cells, ", ".join(filter(None, (member, unit)))))
    headings = ["In the controller's units", *columns]
    return Table(headings, rows, len(columns) - 1 if result.native else None)


def ideal_table(report_data: ReportData) -> Table | None:
    result = report_data.result
    columns = _columns(report_data, result.old_settings, result.settings)
    if not columns:
        return None
    terms = [ideal_terms(each) for each in columns.values()]
    rows = [
        Row(name, [each[name] for each in terms], unit)
        for name, unit in terms_in_use(list(columns.values())).items()
    ]
    return Table(["In ideal form", *columns], rows, len(columns) - 1 if result.settings else None)


def ideal_terms(settings: Settings) -> dict[str, str]:
    return {
        "Kc": figure(settings.kc, 4),
        "Ti": figure(settings.ti_s, 4) if math.isfinite(settings.ti_s) else "off",
        "Td": figure(settings.td_s, 4) if settings.td_s else "off",
        "N": figure(settings.n) if settings.td_s else NOTHING,
        "b": figure(settings.b),
        "L": figure(settings.dead_time_s, 4) if settings.dead_time_s else "off",
    }


def terms_in_use(settings: list[Settings]) -> dict[str, str]:
    """With their units."""
    terms = {"Kc": "output per PV unit", "Ti": "seconds", "Td": "seconds"}
    terms |= {"N": "derivative filter"} if any(each.td_s for each in settings) else {}
    terms |= {"b": "setpoint weight"} if any(each.b != 1 for each in settings) else {}
    has_a_predictor = any(each.dead_time_s for each in settings)
    return terms | ({"L": "dead time, seconds"} if has_a_predictor else {})


def old_heading(report_data: ReportData) -> str:
    return "Implied" if report_data.is_analysis else "Old"


def named(tag: str, spec: ProfileSpec | None) -> tuple[str, str]:
    """A setting's name and unit."""
    if spec is None:
        return tag, "unit unknown"
    is_parallel = spec.form == "parallel"
    derivative_unit = _TIME_UNITS[spec.derivative.unit]
    names: Mapping[str, tuple[str, str]] = {
        "gain": (
            "Proportional band" if spec.gain.kind == "band" else "Gain",
            _GAIN_UNITS[spec.gain.kind, spec.gain.normalised],
        ),
        "integral": _integral(spec),
        "derivative": ("Derivative gain" if is_parallel else "Derivative time", derivative_unit),
        "derivative_filter": (
            "Derivative filter",
            _FILTER_UNITS.get(spec.derivative.filter, derivative_unit),
        ),
        **_OTHER_TAGS,
    }
    return names[tag]


def _integral(spec: ProfileSpec) -> tuple[str, str]:
    _, per, time = spec.integral.unit.rpartition("/")
    unit = _TIME_UNITS[time]
    if not per:
        return "Integral time", unit if spec.form == "parallel" else f"{unit} per repeat"
    if spec.form == "parallel":
        return "Integral gain", f"per {unit[:-1]}"
    return "Reset rate", f"repeats per {unit[:-1]}"


def _columns(report_data: ReportData, old: T | None, new: T | None) -> dict[str, T]:
    heading = old_heading(report_data) if new or report_data.is_analysis else "As found"
    return {name: each for name, each in ((heading, old), ("New", new)) if each}
