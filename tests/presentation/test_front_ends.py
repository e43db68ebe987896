"""Checks that the terminal and the report word every remedy, and escape text from files."""

import re
from dataclasses import replace

import numpy as np

from agent.cli import output
from agent.cli.wording import as_typed
from agent.core.comparison import Classic
from agent.core.remedies import Action, Option
from agent.core.request import Rule
from agent.lti.settings import Settings
from agent.presentation.rules import RuleSettings
from agent.presentation.table import Row, Table
from agent.report.data import Notice, ReportData
from agent.report.page import html_of
from agent.store.past_run import PastRequest
from agent.trends.trend import Trend
from tests.presentation.examples import DELTAV, PROPOSED
from tests.report.runs import text_of

TOLD = f"Use {Option('method', 'step')} or {Action('recover')}."
HOSTILE = '<img src="x"> {{ 1 }} [red]\x1b[2J\u202e'


def test_the_terminal_leads_with_the_blocks_values(capsys):
    classic = Classic(Rule.SIMC, Settings(8.0, 20.0), PROPOSED.predicted.new)
    result = replace(PROPOSED, proposal=replace(PROPOSED.proposal, classic=classic))
    assert output.report(result, as_json=False, loop=DELTAV) == 0
    shown = capsys.readouterr().out
    assert re.search(r"GAIN .* 0\.3 +1\.2\b.*In ideal form.*Kc .* 3 +12\b", shown, re.DOTALL)
    assert re.search(r"Setpoint overshoot +0 % +\d+ %", shown)
    assert "would give GAIN 0.8 and RESET 20 s (ideal form: Kc 8 and Ti 20 s)" in shown
    assert "gain 0.1 bar/%, time constant 8 s, dead time 3 s." in shown


def test_terminal_tables_word_their_remedies(capsys):
    output.show_table(Table(["Step", "Remedy"], [Row(str(Option("ms")), [TOLD])]))
    table = output.plain_table("Remedy")
    table.add_row(TOLD)
    output.console().print(table)
    shown = capsys.readouterr().out
    assert shown.count("Use --method step or `bumpless recover`.") == 2 and "--ms" in shown


def test_units_cannot_drive_the_terminal(capsys):
    output.report(PROPOSED, as_json=False, loop=DELTAV.model_copy(update={"units": HOSTILE}))
    shown = capsys.readouterr().out
    assert "[red]" in shown and "\x1b" not in shown and "\u202e" not in shown


def test_the_report_words_all_that_it_shows():
    time_s = np.arange(20.0)
    at = "2026-01-01T00:00:00+00:00"
    report_data = ReportData(
        replace(PROPOSED, message=TOLD, warnings=(TOLD,), proposal=None, measurement=None),
        Trend(time_s, time_s, time_s, None, notes=(TOLD,)),
        1.0,
        phases=[(0.0, TOLD)],
        facts=[("Fact", TOLD)],
        notices=[Notice(TOLD)],
        other_rules=[RuleSettings("simc", Settings(8.0, 20.0), None)],
        refused_rules=[("tau PI", TOLD)],
        requests=[PastRequest(at, "ann", "a test", "PIC101", "start", "refused", TOLD)],
    )
    plain, typed = html_of(report_data), html_of(report_data, as_typed)
    assert "⟦" not in plain + typed and "--method" not in plain
    assert text_of(plain).count("Use method = step or the recover command.") == 9
    assert typed.count("Use --method step or <code>bumpless recover</code>.") == 8
    assert "<code>bumpless retune</code> gives it with --rule" in typed


def test_the_report_shows_the_loops_keys_as_text():
    keys = {key: f"{key} {HOSTILE}" for key in ("description", "units", "area")}
    loop = DELTAV.model_copy(update=keys | {"type": "pressure"})
    page = html_of(ReportData(PROPOSED, None, 0.25, loop))
    assert "<img" not in page and "\x1b" not in page and "\u202e" not in page
    text = text_of(page)
    assert all(f'{key} <img src="x"> {{{{ 1 }}}}' in text for key in keys)
    assert "Loop type pressure" in text and text.index("GAIN") < text.index("In ideal form")
