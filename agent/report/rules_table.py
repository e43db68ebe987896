"""The other rules side by side."""

import math
from dataclasses import astuple, dataclass

from agent.controller.profile import Profile
from agent.lti.prediction import Prediction
from agent.lti.settings import Settings
from agent.presentation.numbers import NOTHING, figure
from agent.presentation.table import Row, Table
from agent.report.data import ReportData
from agent.report.predictions import FIGURES, UNSTABLE
from agent.report.settings_tables import ideal_terms, named, old_heading, terms_in_use

_FIGURES = ("Ms", "Gain margin", "Phase margin", "Load IAE", "Output noise")
_IN_SECONDS = ("Ti", "Td", "L")
_TAGS = ("gain", "integral", "derivative")


@dataclass(frozen=True)
class _Entry:
    name: str
    settings: Settings
    predicted: Prediction | None
    is_this_run: bool = False

    def row(self, cells: list[str]) -> Row:
        note = _kind(self.settings) + ", this run" * self.is_this_run
        return Row(self.name, cells, note, self.is_this_run)


def rules_table(report_data: ReportData) -> Table | None:
    if not (entries := _entries(report_data)):
        return None
    terms = [each for each in terms_in_use([entry.settings for entry in entries]) if each != "N"]
    figures = _FIGURES if any(entry.predicted for entry in entries) else ()
    rows = [
        entry.row(
            [ideal_terms(entry.settings)[term] for term in terms]
            + [_figure(name, entry.predicted) for name in figures]
        )
        for entry in entries
    ]
    headings = [f"{term}, s" if term in _IN_SECONDS else term for term in terms]
    return Table(["In ideal form", *headings, *figures], rows)


def native_rules_table(report_data: ReportData) -> Table | None:
    """None where it would only repeat the ideal form."""
    present = report_data.result.old_native or report_data.result.native
    entries = _entries(report_data, with_the_old=False)
    if not (report_data.loop and present and entries):
        return None
    profile = Profile(report_data.loop)
    natives = [profile.to_native(entry.settings, present) for entry in entries]
    if all(map(_is_ideal, entries, natives)):
        return None
    rows = [
        entry.row([_held(tag, native, entry.settings) for tag in _TAGS])
        for entry, native in zip(entries, natives, strict=True)
    ]
    headings = [", ".join(named(tag, profile.spec)) for tag in _TAGS]
    return Table(["In the controller's units", *headings], rows)


def _entries(report_data: ReportData, *, with_the_old: bool = True) -> list[_Entry]:
    result, predicted = report_data.result, report_data.result.predicted
    others = [_Entry(each.rule, each.settings, each.predicted) for each in report_data.other_rules]
    others += [_Entry(rule, settings, None) for rule, settings in report_data.unpredicted_rules]
    own = []
    if with_the_old and result.old_settings:
        name = f"{old_heading(report_data)} settings"
        own.append(_Entry(name, result.old_settings, predicted.old if predicted else None))
    if result.settings:
        new = _Entry(
            result.rule or "New", result.settings, predicted.new if predicted else None, True
        )
        own.append(new)
        others = [entry for entry in others if not _are_alike(entry, new)]
    return [*own, *others] if others else []


def _are_alike(one: _Entry, other: _Entry) -> bool:
    pairs = zip(astuple(one.settings), astuple(other.settings), strict=True)
    return one.name == other.name and all(math.isclose(*pair, rel_tol=1e-3) for pair in pairs)


def _is_ideal(entry: _Entry, native: dict[str, float]) -> bool:
    pairs = zip((native[tag] for tag in _TAGS), astuple(entry.settings), strict=False)
    return all(math.isclose(*pair, rel_tol=1e-3) for pair in pairs)


def _held(tag: str, native: dict[str, float], settings: Settings) -> str:
    return "off" if tag == "derivative" and not settings.td_s else figure(native[tag], 4)


def _kind(settings: Settings) -> str:
    if settings.dead_time_s:
        return "PPI"
    return "P" + "I" * math.isfinite(settings.ti_s) + "D" * bool(settings.td_s)


def _figure(name: str, predicted: Prediction | None) -> str:
    if predicted is None:
        return NOTHING
    return FIGURES[name](predicted) if predicted.stable else UNSTABLE
