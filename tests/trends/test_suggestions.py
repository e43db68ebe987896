"""What is suggested for columns without names, and what is said of columns that are missing."""

import re

import numpy as np
import pytest
from scipy.signal import lfilter

from agent.site.toml_file import FileError
from tests.trends.known import lines, read, refusal


def lagged(values, rows):
    pole = np.exp(-1 / rows)
    return values[0] + lfilter([1 - pole], [1, -pole], values - values[0])


def recording(dice, is_closed):
    """Returns the signals of a random FOPDT loop, and those that a logger may write beside them."""
    count, lag, delay = dice.integers(200, 700), dice.uniform(4, 40), dice.integers(1, 8)
    gain, level, bias = dice.uniform(0.3, 3), dice.uniform(20, 200), dice.uniform(20, 60)
    first, size = dice.integers(20, count // 3), dice.choice([-1, 1]) * dice.uniform(3, 10)
    steps = (
        size
        * (np.arange(count) >= first)
        * (np.arange(count) < dice.choice([count, 2 * count // 3]))
    )
    noise = dice.normal(0, abs(size) * dice.choice([0.002, 0.01, 0.03]), count)
    kc = lag / gain / (delay + lag * dice.uniform(0.3, 1))
    pv, op, integral, state = np.zeros(count), steps.copy(), np.zeros(count), 0.0
    for at in range(count):
        pv[at] = state + noise[at]
        if is_closed:
            integral[at] = integral[at - 1] + kc / lag * (steps[at] - pv[at])
            op[at] = kc * (steps[at] - pv[at]) + integral[at]
        state += (gain * op[at - delay] * (at >= delay) - state) / lag
    loop = {"pv": level + pv, "op": bias + op}
    others = {
        "total": np.cumsum(loop["pv"]),
        "energy": np.cumsum(loop["op"]),
        "constant": np.full(count, bias),
        "walk": 20 + dice.normal(0, 0.1, count).cumsum(),
        "noise": dice.normal(5, 1, count),
        "wave": 30 + 5 * np.sin(np.arange(count) / dice.uniform(10, 200)),
        "flag": 1.0 * (np.arange(count) > dice.integers(count)),
        "downstream": lagged(0.5 * pv, 3 * lag) + dice.normal(400, 0.02, count),
    }
    if is_closed:
        loop["sp"] = level + steps
        others |= {"error": steps - pv, "p": kc * (steps - pv), "i": integral}
        others["fahrenheit"] = 1.8 * loop["pv"] + 32
    return loop, others


def suggestion(folder, seed, is_closed):
    """Returns the signal that was suggested or taken for each role, among random columns."""
    dice = np.random.default_rng(seed)
    loop, others = recording(dice, is_closed)
    names = [name for name in loop if name == "pv" or dice.random() < 0.85]
    if "op" not in names:  # Without the output, a term is the output of a P or an I controller.
        others = {name: values for name, values in others.items() if name not in ("p", "i")}
    names = list(dice.permutation([*names, *dice.choice(list(others), dice.integers(1, 5), False)]))
    table = np.column_stack([np.arange(len(loop["pv"])) / 2, *map((loop | others).get, names)])
    try:
        taken = read(folder, ["\t".join(f"{value:.4f}" for value in row) for row in table]).columns
        numbers = [(role, taken[role].split()[1]) for role in taken if role != "time"]
    except FileError as asked:
        numbers = re.findall(r"set (sp|pv|op)=(\d+)", str(asked))
    return {role: names[int(number) - 2] for role, number in numbers}


@pytest.mark.parametrize("is_closed", [True, False])
def test_a_suggestion_is_right_or_is_not_made(tmp_path, is_closed):
    made = [suggestion(tmp_path, seed, is_closed) for seed in range(40)]
    assert [each for each in made if list(each) != list(each.values())] == []
    assert sum(map(bool, made)) >= (20 if is_closed else 6)


def test_a_running_total_and_a_bias_are_passed_over(tmp_path):
    loop, others = recording(np.random.default_rng(0), is_closed=True)
    columns = loop["sp"], loop["pv"], others["constant"], others["p"] + others["i"], others["total"]
    rows = [
        "\t".join(f"{v:.4f}" for v in (at / 2, *row))
        for at, row in enumerate(zip(*columns, strict=True))
    ]
    assert refusal(tmp_path, rows).endswith("give --sp 2 --pv 3 --op 5.")


def test_a_setpoint_is_not_offered_as_the_output(tmp_path):
    assert "Give --pv COLUMN --op COLUMN." in refusal(tmp_path, lines("{s},{sp},{pv}"))


@pytest.mark.parametrize(
    ("header", "template", "lack"),
    [
        ("time,temperature", "{s},{pv}", "output"),
        ("Time,PV", "{s},{pv}", "output"),
        ("Time,SP,PV", "{s},{sp},{pv}", "output"),
        ("Time,SP,Oven,Mode", "{s},{sp},{pv},AUTO", "output"),
        ("Time,Tag,Value", "{s},TT101,{pv}", "output"),
        ("Time,SP,OP", "{s},{sp},{op}", "measured value"),
    ],
)
def test_a_column_that_is_not_there_is_not_asked_for(tmp_path, header, template, lack):
    message = refusal(tmp_path, [header, *lines(template)])
    assert f"has no {lack}" in message and "Record the" in message and "--" not in message


def test_a_time_column_that_is_not_there_is_not_asked_for(tmp_path):
    assert refusal(tmp_path, ["SP,PV,OP", *lines("{sp},{pv},{op}")]).endswith("--dt 1.")
