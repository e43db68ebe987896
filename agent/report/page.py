"""Lays a report out as one HTML file, with no script and nothing to fetch.

The file is not signed digitally. Its page numbers need a browser that prints CSS page margins, as
Chromium does.
"""

import re

import jinja2
from markupsafe import Markup, escape

from agent.core.remedies import Action, Option
from agent.presentation import measured, predictions
from agent.presentation.goals import goal_line, goal_table
from agent.presentation.numbers import moment, seconds, sentence
from agent.presentation.operating_points import characteriser_line, operating_point_tables
from agent.presentation.pv_filter import filter_table
from agent.presentation.rules import rule_tables
from agent.presentation.settings import ideal_table, native_table
from agent.presentation.wording import Wording, plainly, without_controls, worded
from agent.report import sections
from agent.report.applied import apply_sections
from agent.report.banner import banner_of, identity_of
from agent.report.data import ReportData
from agent.report.names import file_stem
from agent.report.plots.frequency import frequency_plot
from agent.report.plots.responses import response_plot
from agent.report.sign_off import done_by
from agent.report.valve import valve_section
from agent.report.writes import listings_of


def html_of(report_data: ReportData, wording: Wording = plainly) -> str:
    """Returns the page, with every remedy in the wording of the front end that asks for it."""
    result, loop = report_data.result, report_data.loop
    cases = predictions.cases_of(result, loop, report_data.scan_s)
    name = result.loop or (report_data.trend and report_data.trend.name) or "Unnamed loop"
    time_unit = sections.time_unit_of(report_data)
    html = _template(wording).render(
        report_data=report_data,
        result=result,
        name=name,
        file_stem=file_stem(name, result.run),
        banner=banner_of(report_data),
        identity=identity_of(report_data),
        done_by=done_by(report_data),
        native=native_table(result, loop),
        ideal=ideal_table(result, loop),
        brief=predictions.brief_table(cases, loop),
        goal=goal_line(result, loop),
        goal_figures=goal_table(result, loop),
        process=measured.process_line(result, loop),
        tested_range=measured.tested_range_line(result, loop),
        check_step=measured.check_step_line(result, loop),
        findings=measured.measured_lines(result, loop),
        phases=[(time_unit.of(at_s), phase) for at_s, phase in report_data.phases],
        valve=valve_section(report_data),
        applies=apply_sections(report_data),
        trend=sections.trend_section(report_data),
        model=sections.model_section(report_data),
        cases=cases,
        response_svg=response_plot(cases, report_data),
        responses=predictions.response_table(cases, loop),
        frequency_svg=frequency_plot(cases) if cases else None,
        margins=predictions.margin_table(cases),
        points=operating_point_tables(result, loop),
        characteriser=characteriser_line(result, loop),
        pv_filter=filter_table(result, loop),
        rules=rule_tables(result, loop, report_data.other_rules),
        listings=listings_of(report_data),
    )
    return without_controls(html)


def _template(wording: Wording) -> jinja2.Template:
    def finalize(value: object) -> object:
        """Words every value that the template prints. Markup has passed through here already."""
        is_text = isinstance(value, str) and not isinstance(value, Markup)
        return worded(str(value), wording) if is_text else value

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("agent.report"),
        autoescape=True,
        finalize=finalize,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals |= {"Action": Action, "Option": Option}
    environment.filters |= {
        "moment": moment,
        "seconds": seconds,
        "sentence": sentence,
        "prose": lambda text: _with_code(worded(text, wording)),
        "css_string": _css_string,
    }
    return environment.get_template("report.html")


def _with_code(text: str) -> Markup:
    """Escapes a message, and sets what it has between backticks as code."""
    return Markup(re.sub("`([^`]+)`", r"<code>\1</code>", str(escape(text))))


def _css_string(text: str) -> Markup:
    """Quotes text for a style sheet, where HTML's own escapes mean nothing."""
    return Markup('"' + re.sub(r"[^A-Za-z0-9-]", lambda m: f"\\{ord(m[0]):06x}", text) + '"')
