"""Tests that a plant file which would never finish is refused before it is simulated."""

from pathlib import Path

import pytest

from agent.simulation.plant_file import PlantFile
from agent.site.toml_file import FileError

CASES = Path(__file__).parents[1] / "cases"


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("huge-delay", "plant.delay_s: 1e+09 s is over the limit of 100,000 scans"),
        ("tiny-scan", "controller.scan_s: 1e-09 s is under the limit of 0.001 s"),
        ("huge-duration", "limits.max_duration_s: 1e+12 is over the limit of 1e+10 s"),
    ],
)
def test_the_refusal_names_the_limit(name, words):
    with pytest.raises(FileError) as refusal:
        PlantFile.read(CASES / f"{name}.toml")
    assert words in str(refusal.value)


@pytest.mark.parametrize(("table", "key"), [("controller", "running_for_s"), ("sensor", "delay_s")])
def test_a_run_in_or_an_analyser_delay_has_a_limit_too(tmp_path, table, key):
    text = (CASES / "noisy-flow.toml").read_text()
    (path := tmp_path / "plant.toml").write_text(
        text.replace(f"[{table}]", f"[{table}]\n{key} = 1e9")
    )
    with pytest.raises(FileError, match=rf"{table}\.{key}: 1e\+09 s is over the limit"):
        PlantFile.read(path)
