"""A remedy survives as text, and each front end words it for its own user."""

import pickle
import random

import pytest

from agent.cli.wording import for_the_terminal
from agent.core.reasons import Outcome, Reason, Stop
from agent.core.remedies import Action, Option, SiteKey, remedies_in, split
from agent.core.results import Result
from agent.presentation.wording import worded


@pytest.mark.parametrize(
    ("remedy", "typed", "plain"),
    [
        (Option("method", "step"), "--method step", "method = step"),
        (Option("detune", 2.0), "--detune 2", "detune = 2"),
        (Option("from_s"), "--from", "the from option"),
        (SiteKey("action", "direct"), 'action = "direct"', 'action = "direct"'),
        (SiteKey("leave_cascade", True), "leave_cascade = true", "leave_cascade = true"),
        (SiteKey("sample_time_s", 2e-5), "sample_time_s = 2e-05", "sample_time_s = 2e-05"),
        (Action("history"), "`bumpless history`", "the history command"),
        (
            Action("recover", options=(Option("keep", "TIC101"),)),
            "`bumpless recover SITE --keep TIC101`",
            "the recover command with keep = TIC101",
        ),
    ],
)
def test_wordings(remedy, typed, plain):
    assert for_the_terminal(f"Use {remedy}.") == f"Use {typed}."
    assert worded(f"Use {remedy}.") == f"Use {plain}."


def test_any_value_comes_back_whole():
    draw = random.Random(0)
    for _ in range(500):
        one, other = ("".join(draw.choices("⟦⟧%|=7Cset °\n", k=draw.randrange(8))) for _ in "12")
        remedies = [Option("pv", one), Action("pin", (one,), (Option("loop", other),))]
        assert split("a {} b {}".format(*remedies))[1::2] == remedies


def test_quotation_marks_in_a_header_are_no_remedy():
    text = "The column «set point» was read, and ⟦key a = 007⟧ was not."
    assert remedies_in(text) == [] and for_the_terminal(text) == text


def test_a_result_lists_its_remedies_after_a_worker_and_the_store():
    stop = Stop(Reason.RULED_OUT, "seen.", f"Use {Option('method', 'step')}.")
    warning = f"Try {SiteKey('max_step', 2.46):.2g}, or see {Action('history')}."
    result = Result(loop="A").stopped(Outcome.REFUSED, pickle.loads(pickle.dumps(stop)), "")
    stored = Result.from_json(result.warned(warning).as_json())
    assert stored.as_json()["remedies"] == [
        {"kind": "option", "name": "method", "value": "step"},
        {"kind": "key", "name": "max_step", "value": "2.5"},
        {"kind": "command", "name": "history", "value": None},
    ]
