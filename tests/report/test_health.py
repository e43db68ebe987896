"""Tests the health report's page and its drawings."""

import re
from dataclasses import replace

import numpy as np
import pytest

from agent.core.remedies import Option
from agent.monitoring.findings import (
    Confidence,
    Cycle,
    FindingKind,
    HealthFinding,
    HealthStatus,
    LoopHealth,
    Ranking,
    SharedOscillation,
)
from agent.monitoring.recording import LoopFacts, LoopRecording
from agent.report.health_figures import figures_of, hourly_svg
from agent.report.health_page import HealthReportData, LoopPast, health_html
from agent.report.health_svg import ClockFace, Shading, TrendLine, TrendPanel, trend_svg

CLOCK = ClockFace(is_dated=True)
TIME_S = 1_710_460_800 + 10.0 * np.arange(8640)
SPAN_S = TIME_S[0], TIME_S[-1]
WAVE = np.sin(TIME_S / 50) + np.random.default_rng(0).normal(0, 0.1, len(TIME_S))
ODD = '"; } </style></title><script>1</script><img src="x.png"> {{ 1 }} 温度'


def sticking(name, **changes):
    facts = LoopFacts("flow", name, name, name)
    recording = replace(LoopRecording(name, TIME_S, WAVE, -WAVE, 0 * WAVE, facts=facts), **changes)
    advice, shown_s = f"Try {Option('ms', 2)}.", (TIME_S[100], TIME_S[400])
    finding = HealthFinding(FindingKind.STICTION, name, advice, Confidence.LOW, 1, {}, shown_s)
    cycle = Cycle(314.0, 1.0, TIME_S[0], 10.0, WAVE[:2048])
    metrics = {"pv_sd": 0.7, "settling_s": 600.0}
    return recording, LoopHealth(
        name, HealthStatus.POOR, metrics, (finding,), (name,), facts, cycle
    )


def page_of(*names):
    pairs = [sticking(name) for name in names]
    group = SharedOscillation(314.0, names, names[0], names[0])
    ranking = Ranking(tuple(health for _, health in pairs), (group,))
    figures = {health.loop: figures_of(recording, health, CLOCK) for recording, health in pairs}
    hours = hourly_svg([(TIME_S[0] + 3600 * at, {"pv_sd": at}) for at in range(3)], names[0], CLOCK)
    pasts = {names[0]: LoopPast(None, hours, [f"Applied to {names[0]}."])}
    return health_html(HealthReportData(names[0], names[0], ranking, names, CLOCK, figures, pasts))


def strokes_of(svg, style):
    """Returns the points of each unbroken part of a line."""
    steps = re.search(rf'class="{style}" d="([^"]*)"', svg)[1]
    numbers = (re.findall(r"-?\d+", part) for part in steps.split("M")[1:])
    return [np.array(each, int).reshape(-1, 2).cumsum(axis=0) for each in numbers]


def test_a_page_has_the_group_the_close_up_and_the_valves_curve():
    html = page_of("FIC101", "LIC102")
    assert (
        html.count('class="source"') == 1
        and ">LIC102: PV<" in html
        and "Applied to FIC101." in html
    )
    assert html.count(">PV against output<") == html.count("50 min from 2024-03-15 00:16:40") == 2
    assert "Try ms = 2." in html and "<dt>Settling</dt><dd>10 min</dd>" in html
    assert set(re.findall(r'href="#([^"]+)', html)) <= set(re.findall(r' id="([^"]+)', html))


def test_no_name_becomes_markup():
    html = page_of(ODD, "LIC102\u202e")
    assert not re.search("<script|<img|\u202e", html) and "温度" in html
    assert html.count("</style>") == html.count("</title>") == 1


def test_a_loop_of_a_day_adds_under_30_kb():
    assert len(page_of("A", "B", "C")) - len(page_of("A", "B")) < 30_000


def test_a_long_trend_keeps_its_spike_and_is_broken_at_bad_values_and_gaps():
    values = np.zeros(len(TIME_S))
    values[1234], values[3000:3500] = 1.0, np.nan
    is_kept = (TIME_S[6000] > TIME_S) | (TIME_S[7000] < TIME_S)
    panel = TrendPanel("PV", [TrendLine("pv", TIME_S[is_kept], values[is_kept])], 224)
    svg = trend_svg([panel], SPAN_S, CLOCK, [Shading("bad", TIME_S, np.isnan(values))])
    first, second, _ = strokes_of(svg, "pv")
    assert np.ptp(first[:, 1]) == 200 and np.ptp(second[:, 1]) == 0
    left, right = map(int, re.search(r'class="bad" d="M(\d+) \d+H(\d+)', svg).groups())
    assert (left, right) == pytest.approx((first[-1, 0], second[0, 0]), abs=10)
    assert ">15 Mar<" in svg and ">12:00<" in svg


@pytest.mark.parametrize("value", [np.nan, 0.0, -3e20, 1e-30])
@pytest.mark.parametrize("time_s", [TIME_S, TIME_S[:2], np.arange(5) / 100])
def test_any_recording_can_be_drawn(value, time_s):
    same = np.full(len(time_s), value)
    pair = sticking("A", time_s=time_s, pv=same, op=same, sp=same, in_normal_mode=same > 0)
    figures = figures_of(*pair, CLOCK)
    assert figures.whole.startswith("<svg") and "nan" not in repr(
        (figures.whole, figures.close_ups)
    )
