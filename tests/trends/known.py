"""One known recording, and ways to write it to a file and to compare what is read."""

from datetime import datetime, timedelta

import numpy as np
import pytest

from agent.cli.wording import for_the_terminal
from agent.core.reasons import Stop
from agent.site.toml_file import FileError
from agent.trends.reader import read_trend
from agent.trends.trend import Hints

START = datetime(2024, 3, 15, 10, 20, 30)
COUNT = 120


def closed_loop(count=COUNT):
    """A PI loop on a first-order plant, with one setpoint step, to two decimals."""
    noise = np.random.default_rng(0).normal(0, 0.03, count)
    rows, true_pv, integral = [], 50.0, 25.0
    for at in range(count):
        sp, pv = 50.0 if at < count // 3 else 55.0, true_pv + noise[at]
        integral += 0.1 * (sp - pv)
        op = integral + 0.8 * (sp - pv)
        true_pv += (2 * op - true_pv) / 10
        rows.append((sp, pv, op))
    return np.round(rows, 2).T


SP, PV, OP = closed_loop()
TIME_S = np.arange(float(COUNT))


def lines(template, start=START, step_s=1.0):
    """The template sees i, t (a datetime), s (the seconds), sp, pv and op."""
    return [
        template.format(
            i=i, t=start + timedelta(seconds=i * step_s), s=i * step_s, sp=SP[i], pv=PV[i], op=OP[i]
        )
        for i in range(COUNT)
    ]


def stamped(stamps):
    rows = zip(stamps, SP, PV, OP, strict=True)
    return ["Time;SP;PV;OP", *(";".join(map(str, row)) for row in rows)]


def plain():
    return ["Time (s),SP,PV,OP", *lines("{s},{sp},{pv},{op}")]


def read(folder, content, **hints):
    path = folder / "trend.csv"
    text = "\n".join(content) + "\n" if isinstance(content, list) else content
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_trend(path, Hints(**hints))


def refusal(folder, content, **hints):
    with pytest.raises((FileError, Stop)) as refused:
        read(folder, content, **hints)
    return for_the_terminal(str(refused.value))


def assert_known(trend, step_s=1.0, without=(), has_sp=True, time_s=None):
    kept = np.delete(np.arange(COUNT), list(without))
    expected_s = (TIME_S * step_s if time_s is None else np.asarray(time_s))[kept]
    np.testing.assert_allclose(trend.time_s, expected_s - expected_s[0], rtol=0, atol=2e-6)
    np.testing.assert_array_equal(trend.pv, PV[kept])
    np.testing.assert_array_equal(trend.op, OP[kept])
    if has_sp:
        np.testing.assert_array_equal(trend.sp, SP[kept])
    else:
        assert trend.sp is None


def notes_of(trend):
    return for_the_terminal(" ".join(trend.notes))
