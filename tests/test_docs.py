"""The manual lists what the code has, and its links lead somewhere."""

import re
from typing import get_args

import pytest

from agent.core.features import AnyFeatures
from agent.core.result_json import ResultDocument
from scripts.reference_tables import ROOT, TABLES, field_names, pages, regenerated

every_page = pytest.mark.parametrize("page", pages(), ids=lambda page: str(page.relative_to(ROOT)))


def text_of(page):
    return page.read_text(encoding="utf-8")


def links_in(page):
    """Yields the file and the anchor of each link."""
    prose = re.sub(r"```.*?```", "", text_of(page), flags=re.DOTALL)
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", prose):
        yield (page.parent / (target or page.name)).resolve(), anchor


@every_page
def test_the_generated_tables_are_up_to_date(page):
    assert text_of(page) == regenerated(text_of(page)), "Run `make docs`."


def test_every_generated_table_is_on_one_page():
    marked = re.findall(r"<!-- generated: (.*?) -->", "".join(map(text_of, pages())))
    assert sorted(marked) == sorted(TABLES)


def test_every_field_of_a_result_is_listed():
    features = (re.findall(r"`(\w+)`", field_names(each)) for each in get_args(AnyFeatures))
    names = {*ResultDocument.model_fields, *(name for each in features for name in each)}
    listed = text_of(ROOT / "docs" / "reference" / "results.md")
    assert [name for name in names if f"`{name}`" not in listed] == []


@every_page
def test_links_lead_somewhere(page):
    for target, anchor in links_in(page):
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(target).lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]


def test_the_readme_leads_to_every_page():
    readme, *manual = pages()
    linked = {target for target, _ in links_in(readme)}
    assert [page for page in manual if page.resolve() not in linked] == []


def test_the_pages_that_the_code_cites_exist():
    folders = ("agent", "drivers", "hil_sim", "config", "scripts")
    files = [path for folder in folders for path in (ROOT / folder).rglob("*.*")]
    missing = [
        (path.name, cited)
        for path in (*files, ROOT / "compose.yaml")
        if path.suffix in (".py", ".toml", ".service", ".yaml", ".html")
        for cited in re.findall(r"docs/[\w/-]+\.md", text_of(path))
        if not (ROOT / cited).exists()
    ]
    assert missing == []
