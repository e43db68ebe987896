"""Makes real runs on virtual time in a store, and gives their reports as text."""

import html
import re
from contextlib import closing
from pathlib import Path

from typer.testing import CliRunner

from agent.cli.app import app
from agent.report.page import html_of
from agent.report.stored import report_data_of
from agent.store.database import Database
from tests.harness import on_bench

CONFIG = Path(__file__).parents[2] / "config"


def bumpless(*args):
    return CliRunner().invoke(app, [str(arg) for arg in args], catch_exceptions=False)


def site_in(folder):
    path = folder / "site.toml"
    path.write_text((CONFIG / "site-opcua.toml").read_text())
    return path


def stored(folder, scenario, plant=None, **options):
    bench, result = on_bench(folder / "state", scenario, plant, **options)
    bench.database.close()
    return result


def report_data_in(folder, run, site=None):
    with closing(Database(folder / "state")) as database:
        return report_data_of(database, run, site)


def page_in(folder, run, site=None):
    return html_of(report_data_in(folder, run, site))


def text_of(page, section=None):
    if section:
        (page,) = re.findall(rf'<section id="{section}".*?</section>', page, re.DOTALL)
    page = re.sub(r"<(style|svg)\b.*?</\1>", "", page, flags=re.DOTALL)
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", page)).split())


def sections_of(page):
    return re.findall(r'<section id="([^"]+)"', page)
