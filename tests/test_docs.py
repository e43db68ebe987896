"""The docs list what the code has."""

import re
from pathlib import Path

import pytest
import typer.main
from pydantic import BaseModel

from agent.cli.app import app
from agent.core.reasons import Reason
from agent.core.results import Result
from agent.runtime import lifecycle
from agent.site import profile_schema, schema, wiring
from hil_sim import spec

ROOT = Path(__file__).parent.parent


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def test_every_reason_code():
    table = page("safety.md").partition("## Reason codes")[2]
    assert re.findall(r"^\| `([a-z-]+)` \|", table, re.MULTILINE) == list(Reason)


def test_every_kind_of_fault():
    assert [kind for kind in spec.FaultKind if f"`{kind}`" not in page("files.md")] == []


def test_the_state_diagram():
    assert f"```mermaid\n{lifecycle.diagram()}\n```" in page("safety.md")


def test_every_result_field():
    assert [name for name in Result.model_fields if f"`{name}`" not in page("interface.md")] == []


@pytest.mark.parametrize(
    ("module", "name"),
    [
        (schema, "files.md"),
        (spec, "files.md"),
        (profile_schema, "profiles.md"),
        (wiring, "connections.md"),
    ],
)
def test_every_file_key(module, name):
    models = [m for m in vars(module).values() if isinstance(m, type) and issubclass(m, BaseModel)]
    models = [model for model in models if model.__module__ == module.__name__]
    keys = {field.alias or key for m in models for key, field in m.model_fields.items()}
    assert [key for key in keys if not re.search(rf"[`\[. ]{key}[`\]. ]", page(name))] == []


def test_every_command_and_option():
    commands = typer.main.get_command(app).commands
    commands |= {f"bench {name}": each for name, each in commands.pop("bench").commands.items()}
    table = page("interface.md").partition("## The result")[0]
    for name, command in commands.items():
        (row,) = re.findall(rf"^\| `{name}[ `].*", table, re.MULTILINE)
        options = [opt for param in command.params for opt in param.opts if opt.startswith("--")]
        assert [option for option in options if option not in row] == []


@pytest.mark.parametrize("path", [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))])
def test_links_lead_somewhere(path):
    targets = re.findall(r"\]\(([^)#]+)", path.read_text(encoding="utf-8"))
    assert [target for target in targets if not (path.parent / target).exists()] == []
    for target, anchor in re.findall(r"\]\(([^)#]*)#([^)]+)", path.read_text(encoding="utf-8")):
        text = (path.parent / (target or path.name)).read_text(encoding="utf-8")
        headings = re.findall(r"^#+ (.*)", text.lower(), re.MULTILINE)
        assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]
