import json
from dataclasses import replace

import pytest
from typer.testing import CliRunner

from agent.bench import analysis
from agent.bench.cases import random_cases
from agent.cli.bench import Recorded, bench


@pytest.mark.parametrize("kind", [each.value for each in Recorded if each is not Recorded.AUTO])
def test_each_kind_is_a_recording_of_its_own(kind):
    (case,) = random_cases(1, 0.1, 2)
    trend, plain = (analysis.recorded(case, each, 1)[0] for each in (kind, "setpoint-back"))
    is_plain = all(
        getattr(trend, name).tolist() == getattr(plain, name).tolist() for name in ("pv", "op")
    )
    assert is_plain == (kind == "setpoint-back")


def test_the_wrong_action_is_counted(monkeypatch):
    (case,) = random_cases(1, 0.1, 2)
    trend, _ = analysis.recorded(case, "output-back", 1)
    right = analysis.score((case, "output-back", 1))
    monkeypatch.setattr(analysis, "recorded", lambda *_: (replace(trend, pv=-trend.pv), None))
    figures = analysis.summarise([right, analysis.score((case, "output-back", 1))])
    assert (figures["proposed"], figures["wrong_action"], figures["valve_blamed"]) == (2, 1, 0)


@pytest.mark.slow
def test_the_command_scores_unrelated_signals():
    words = ["analyze", "--random", "2", "--recording", "unrelated", "--json"]
    figures = json.loads(CliRunner().invoke(bench, words).stdout)["recordings"]["unrelated"]
    assert (figures["runs"], figures["proposed"]) == (2, 0)
