"""The goal table of a site file."""

import pytest

from agent.core.goals import Goal, GoalKind
from agent.site.loader import SiteFile
from agent.site.toml_file import FileError
from agent.tuning.goals.of_the_loop import default_goal

SITE = """
[connections.plc]
protocol = "modbus-tcp"
host = "127.0.0.1"
[defaults]
connection = "plc"
profile = "eurotherm-3200"
action = "reverse"
sample_time_s = 1
pv_range = [0, 400]
op_range = [0, 100]
limits = { pv = [150, 210], op = [5, 95], max_step = 5, max_duration_s = 7200 }
"""


def goal_of(tmp_path, own, default=""):
    path = tmp_path / "site.toml"
    path.write_text(f"{SITE}{default}\n[loops.Oven]\n{own}\n")
    return default_goal(SiteFile.load(path).loop("Oven"))


def test_a_default_goal_is_completed_by_the_loop_or_replaced_by_another_kind(tmp_path):
    default = 'goal = { kind = "level", max_flow_change = 20 }'
    completed = goal_of(tmp_path, "goal.max_deviation = 5", default)
    assert completed == Goal(GoalKind.LEVEL, max_flow_change=20, max_deviation=5)
    assert goal_of(tmp_path, 'goal.kind = "setpoint"', default) == Goal(GoalKind.SETPOINT)


@pytest.mark.parametrize(
    ("own", "words"),
    [
        ('goal = { kind = "lambda" }', "the lambda goal needs lambda_s"),
        ('goal = { kind = "lambda", lambda = 30 }', "lambda_s"),
        ('goal = { kind = "load", max_overshoot = 5 }', "means nothing to the load goal"),
        ('goal = { kind = "setpoint", max_overshoot = 80 }', "goal.max_overshoot"),
        ('goal = { kind = "smooth" }', "setpoint"),
        ("goal = { lambda_s = 30 }", "goal.kind"),
        ('goal = "level"', "table"),
        ("pv_filter_s = -1", "pv_filter_s"),
    ],
)
def test_a_wrong_goal_is_named(tmp_path, own, words):
    with pytest.raises(FileError, match=words):
        goal_of(tmp_path, own)
