"""Puts a dossier into one HTML file, with no script and nothing to fetch."""

import re

import jinja2
from markupsafe import Markup, escape

from agent.report import forecast, rules_table, sections, settings_tables
from agent.report.dossier import Dossier
from agent.report.names import file_stem
from agent.report.numbers import moment, seconds, sentence
from agent.report.plots.frequency import frequency_plot
from agent.report.plots.responses import response_plot
from agent.report.verdict import identity_of, verdict_of
from agent.report.writes import listings_of

_CONTROLS = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def html_of(dossier: Dossier) -> str:
    result, cases = dossier.result, forecast.cases_of(dossier)
    name = result.loop or (dossier.trend and dossier.trend.name) or "Unnamed loop"
    html = _template().render(
        dossier=dossier,
        result=result,
        name=name,
        file_stem=file_stem(name, result.run),
        verdict=verdict_of(dossier),
        identity=identity_of(dossier),
        native=settings_tables.native_table(dossier),
        ideal=settings_tables.ideal_table(dossier),
        brief=forecast.brief_table(cases),
        check_step=sections.check_step_of(dossier),
        findings=sections.findings_of(dossier),
        time_unit=sections.time_unit_of(dossier),
        trend=sections.trend_section(dossier),
        model=sections.model_section(dossier),
        cases=cases,
        response_svg=response_plot(cases, dossier.action_sign),
        responses=forecast.response_table(cases),
        frequency_svg=frequency_plot(cases) if cases else None,
        margins=forecast.margin_table(cases),
        rules=rules_table.rules_table(dossier),
        native_rules=rules_table.native_rules_table(dossier),
        listings=listings_of(dossier),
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
