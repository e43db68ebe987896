"""Checks reports as Chromium shows and prints them."""

import csv
import math
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from agent.core.comparison import compared
from agent.core.features import Features
from agent.core.reasons import Outcome, Reason
from agent.core.results import Measurement, OldSettings, Proposal, Result
from agent.lti.model import Model
from agent.lti.prediction import predict
from agent.lti.settings import Settings
from agent.report.data import Fitted, ReportData
from agent.report.page import html_of
from agent.trends.trend import Trend
from tests.needs import needs
from tests.report.runs import report_data_in, stored, text_of

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = [needs(CHROMIUM, "Chromium"), pytest.mark.slow]
NAMES = [
    "<script>console.error(1)</script>",
    "=1+1",
    '"; } </style></title><img src="x.png"> $a^$ {{ 1 }} `<b>` 温度',
]


@pytest.fixture(scope="module")
def report_data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    return report_data_in(folder, stored(folder, lambda bench: bench.tune()).run)


@pytest.fixture
def opened(tmp_path):
    """Opens a page from a file. It must ask for nothing else, and log nothing."""

    def open_page(html):
        file = tmp_path / "report.html"
        file.write_text(html, encoding="utf-8")
        page.goto(file.as_uri())
        assert (requests, messages) == ([file.as_uri()], [])
        ids = page.eval_on_selector_all("[id]", "all => all.map(each => each.id)")
        assert len(ids) == len(set(ids))
        assert set(re.findall(r'(?:url\(|href=")#([^)"]+)', html)) <= set(ids)
        assert page.locator("script, img, iframe").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
        return page

    # Playwright keeps an event loop running, so it must be gone before any other test starts one.
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=CHROMIUM).new_page()
        requests, messages = [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: messages.append(message.text))
        page.on("pageerror", messages.append)
        yield open_page


def analysis(name, count=500, old=None):
    time_s = np.arange(count, dtype=np.float64)
    pv = 50 + np.random.default_rng(0).normal(0, 0.2, count)
    model, new = Model((2.0,), (30.0, 1.0), 5.0), Settings(1.2, 25.0)
    predictions = [each and predict(model.sampled_every(1), each, 0.2, 1) for each in (old, new)]
    result = Result(
        loop=name,
        method="analyze",
        outcome=Outcome.PROPOSED,
        message=name,
        warnings=(name,),
        old=OldSettings(old),
        measurement=Measurement(Features(1.0, 0.3, 20.0, 0.7), model),
        proposal=Proposal(new, predicted=compared(*predictions)),
    )
    trend = Trend(time_s, pv, pv + 1, None, name, columns={"pv": name}, notes=(name,))
    fitted = [Fitted(time_s[start : start + 100], np.full(100, 50.0)) for start in (0, 300)]
    return ReportData(result, trend, 1.0, phases=[(0, name)], fitted=fitted, facts=[(name, name)])


@needs(shutil.which("pdftotext"), "poppler-utils")
def test_a_report_asks_for_nothing_and_its_first_page_can_be_signed(report_data, opened, tmp_path):
    page = opened(html_of(report_data))
    assert min(svg.bounding_box()["height"] for svg in page.locator("svg").all()) > 200
    for paper in ("A4", "Letter"):
        page.pdf(path=tmp_path / "report.pdf", format=paper)
        command = ["pdftotext", tmp_path / "report.pdf", "-"]
        first, *others = subprocess.check_output(command, encoding="utf-8").strip().split("\f")
        wanted = (
            "New settings proposed",
            "Integral time",
            "Process, approximately: gain",
            "Approved",
            "Undershoot",
            "Page 1 of",
        )
        assert all(words in first for words in wanted) and len(others) <= 4


@pytest.mark.parametrize("name", NAMES)
def test_names_stay_text_in_the_page_and_in_its_csv(name, opened):
    page = opened(html_of(analysis(name)))
    assert page.locator("h1").text_content() == page.title().replace(":", "", 1)
    assert page.locator("h1").text_content() == f"Tuning report {name}"
    assert page.locator("q").first.text_content() == name
    with page.expect_download() as download:
        page.get_by_text("Download the samples").click()
    with download.value.path().open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.reader(file))
    assert len(rows) == 501 and name in rows[0][1]
    assert not [cell for row in rows for cell in row if cell.startswith(("=", "+", "@"))]


def test_a_million_samples_and_old_settings_that_are_unstable(opened):
    html = html_of(analysis("FIC1", 10**6, old=Settings(9.0, math.inf)))
    assert len(html) < 400_000
    text = opened(html).locator("main").inner_text()
    assert "implied settings are unstable on this model" in text
    assert "not read from a controller" in text and "too many to keep in this page" in text


def test_a_refused_analysis_shows_its_fit_as_not_trusted(opened):
    refusal = Result(method="analyze", reason=Reason.VALVE_FAULT, message="the valve sticks.")
    page = opened(html_of(replace(analysis("FIC1"), result=refusal)))
    assert "The valve sticks." in page.locator("#banner").inner_text()
    assert "not trusted" in page.locator("#model").inner_text()
    assert page.locator("svg").count() == 2


def test_over_a_thousand_writes_are_all_printed_on_a_few_pages(report_data, opened):
    (test,) = report_data.changes
    ramp = [replace(test.writes[2], value=number + 0.5) for number in range(1200)]
    ramp[600] = replace(ramp[600], read_back=None, settled=False)
    html = html_of(replace(report_data, changes=[replace(test, writes=ramp)]))
    page = opened(html)
    assert page.locator("#all-writes tbody tr").count() == 1200
    assert page.locator("#writes tbody tr").count() == 3
    assert "600.5 unknown" in text_of(html, "writes")
    assert len(re.findall(rb"/Type /Page\b", page.pdf(format="A4"))) < 16
