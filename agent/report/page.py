"""Puts a dossier into one HTML file, with no script and nothing to fetch."""

import re

import jinja2
from markupsafe import Markup, escape

from agent.presentation.numbers import moment, seconds, sentence
from agent.report import predictions, rules_table, sections, settings_tables
from agent.report.data import ReportData
from agent.report.names import file_stem
from agent.report.plots.frequency import frequency_plot
from agent.report.plots.responses import response_plot
from agent.report.verdict import identity_of, verdict_of
from agent.report.writes import listings_of

_CONTROLS = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def html_of(report_data: ReportData) -> str:
    result, cases = report_data.result, predictions.cases_of(report_data)
    name = result.loop or (report_data.trend and report_data.trend.name) or "Unnamed loop"
    html = _template().render(
        report_data=report_data,
        result=result,
        name=name,
        file_stem=file_stem(name, result.run),
        verdict=verdict_of(report_data),
        identity=identity_of(report_data),
        native=settings_tables.native_table(report_data),
        ideal=settings_tables.ideal_table(report_data),
        brief=predictions.brief_table(cases),
        check_step=sections.check_step_of(report_data),
        findings=sections.findings_of(report_data),
        time_unit=sections.time_unit_of(report_data),
        trend=sections.trend_section(report_data),
        model=sections.model_section(report_data),
        cases=cases,
        response_svg=response_plot(cases, report_data.action_sign),
        responses=predictions.response_table(cases),
        frequency_svg=frequency_plot(cases) if cases else None,
        margins=predictions.margin_table(cases),
        rules=rules_table.rules_table(report_data),
        native_rules=rules_table.native_rules_table(report_data),
        listings=listings_of(report_data),
    )
    # These could hide or reorder the text around a name from a file.
    return _CONTROLS.sub("\N{REPLACEMENT CHARACTER}", html)


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("agent.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "moment": moment,
        "seconds": seconds,
        "sentence": sentence,
        "prose": _with_code,
        "css_string": _css_string,
    }
    return environment.get_template("report.html")


def _with_code(text: str) -> Markup:
    """Messages put commands between backticks."""
    return Markup(re.sub("`([^`]+)`", r"<code>\1</code>", str(escape(text))))


def _css_string(text: str) -> Markup:
    """HTML's own escapes mean nothing inside a style sheet."""
    return Markup('"' + re.sub(r"[^A-Za-z0-9-]", lambda m: f"\\{ord(m[0]):06x}", text) + '"')
