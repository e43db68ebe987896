"""One known trend in random combinations of forms, and with random damage."""

import csv
import io
import random
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from agent.core.reasons import Stop
from agent.site.toml_file import FileError
from tests.trends.known import COUNT, OP, PV, SP, assert_known, read

NAMES = [
    ("SP", "PV", "OP"),
    ("FIC-101.SV", "FIC-101.PV", "FIC-101.MV"),
    ("Sollwert [°C]", "Istwert [°C]", "Stellgröße [%]"),
    ("set point", "process value", "output"),
]
STARTS = [
    datetime(2024, 3, 5, 23, 59),
    datetime(2023, 12, 31, 23, 58, 30),
    datetime(2024, 7, 4, 11, 59),
]
STAMPS = [
    "%Y-%m-%dT%H:%M:%SZ",
    "%d.%m.%Y %H:%M:%S",
    "%m/%d/%Y %I:%M:%S %p",
    "%d %b %Y %H:%M:%S.%f",
    "%H:%M:%S",
]


def time_columns(choose, step_s, number):
    """Their headers, and their cells for a row."""
    start, form = choose(STARTS), choose(STAMPS)

    def at(row):
        return start + timedelta(seconds=row * step_s)

    def serial(row):
        return (at(row) - datetime(1899, 12, 30)) / timedelta(days=1)

    return choose(
        [
            (["Timestamp"], lambda row: [at(row).strftime(form)]),
            (["Zeit"], lambda row: [at(row).strftime(form)]),
            (["Date", "Time"], lambda row: [f"{at(row):%d/%m/%Y}", f"{at(row):%H:%M:%S}"]),
            (["Time (s)"], lambda row: [number(row * step_s + 7.5)]),
            (["time_ms"], lambda row: [str(row * step_s * 1000)]),
            (["epoch"], lambda row: [f"{at(row).replace(tzinfo=UTC).timestamp() * 1000:.0f}"]),
            (["Date"], lambda row: [number(serial(row), ".9f")]),
        ]
    )


def table(dice, step_s, mark, bad):
    style, names = dice.choice(["", ".2f", ".6f", ".5E"]), dice.choice(NAMES)

    def number(value, style=style):
        return format(value, style).replace(".", mark)

    headers, time = time_columns(dice.choice, step_s, number)
    values = [[number(signal[row]) for signal in (SP, PV, OP)] for row in range(COUNT)]
    for row in bad:
        values[row][dice.randrange(3)] = dice.choice(["Bad", "NaN", "#N/A", "No Data"])
    order = range(COUNT)[:: dice.choice([1, 1, -1])]
    if dice.random() < 0.3:
        pairs = [(row, tag) for row in order for tag in range(3)]
        pairs.sort(key=dice.choice([lambda pair: 0, lambda pair: pair[1]]))
        rows = [[*time(row), names[tag], values[row][tag]] for row, tag in pairs]
        return [[*headers, "Tag", "Value"], *rows]
    rows = [[*headers, *names, "Mode", "Ambient"]]
    rows += [[*time(row), *values[row], "AUTO", number(20 + row % 7 / 10)] for row in order]
    places = dice.sample(range(len(rows[0])), len(rows[0]))
    return [[row[place] for place in places] for row in rows]


def saved(dice, rows, separator):
    width = len(rows[0])
    extras = [
        (len(rows), ["Average", *["1"] * (width - 1)]),
        (70, rows[0]),
        (30, []),
        (20, ["# operator changed"]),
        (1, ["[-]"] * width),
        (0, ["Exported", "2024-03-06 08:00"]),
        (0, ["Unit 7, step test"]),
    ]
    for at, extra in extras:
        if dice.random() < 0.3:
            rows.insert(at, extra)
    file = io.StringIO()
    quoting, end = (
        dice.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        dice.choice(["\n", "\r\n", "\r"]),
    )
    tail = dice.choice([[], [""]])
    writer = csv.writer(file, delimiter=separator, quoting=quoting, lineterminator=end)
    writer.writerows(row + tail for row in rows)
    return file.getvalue().encode(
        dice.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
    )


def any_file(seed):
    dice = random.Random(seed)
    step_s, bad = dice.choice([1, 2, 10]), dice.sample(range(1, COUNT - 1), dice.choice([0, 0, 3]))
    rows = table(dice, step_s, dice.choice(".,"), bad)
    return saved(dice, rows, dice.choice(",;\t|")), step_s, bad


@pytest.mark.parametrize("seed", range(100))
def test_the_values_come_back(tmp_path, seed):
    data, step_s, bad = any_file(seed)
    assert_known(read(tmp_path, data), step_s, without=bad)


def damaged(seed):
    dice, data = random.Random(seed), bytearray(any_file(seed)[0])
    for _ in range(dice.choice([1, 3, 30])):
        at = dice.randrange(dice.choice([200, len(data)]))
        data[at : at + dice.choice([0, 1, 40])] = dice.choices(
            b'0123456789,;.:-"\n e\0\xff', k=dice.randrange(4)
        )
    return bytes(data[: dice.choice([150, 400, None, None])])


@pytest.mark.parametrize("seed", range(100))
def test_damage_gives_a_valid_trend_or_a_message(tmp_path, seed):
    try:
        trend = read(tmp_path, damaged(seed))
    except (FileError, Stop) as refused:
        message = str(refused)
    else:
        message = "read."
        assert trend.time_s[0] == 0 and (np.diff(trend.time_s) > 0).all()
        assert np.isfinite([trend.time_s, trend.pv, trend.op]).all()
    assert message.endswith(".") and "\n" not in message
