"""Checks the hints, and brings each to one spelling."""

import io
from dataclasses import replace
from zoneinfo import available_timezones

from agent.trends.problems import quoted, wrong_flag
from agent.trends.times.units import unit_s
from agent.trends.trend import Hints

DATE_ORDERS = ("dmy", "mdy", "ymd")
_MARKS = {"point": ".", "dot": ".", ".": ".", "comma": ",", ",": ","}
_DT_RANGE_S = (1e-6, 86_400.0)


def checked(hints: Hints) -> Hints:
    if hints.dt_s is not None:
        _check_dt(hints.dt_s, hints)
    if hints.time_unit is not None and unit_s(hints.time_unit) is None:
        seen = f"--time-unit {quoted(hints.time_unit)} is no unit of time."
        raise wrong_flag(seen, "Give ns, us, ms, s, min, h or d.")
    if hints.encoding is not None:
        _check_encoding(hints.encoding)
    return replace(
        hints,
        date_order=hints.date_order and _date_order(hints.date_order),
        decimal=hints.decimal and _decimal_mark(hints.decimal),
        timezone=hints.timezone and _zone_key(hints.timezone),
    )


def _check_dt(dt_s: float, hints: Hints) -> None:
    if not _DT_RANGE_S[0] <= dt_s <= _DT_RANGE_S[1]:
        seen = f"--dt {dt_s:g} is not between a microsecond and a day."
        raise wrong_flag(seen, "Give the seconds between rows, as in --dt 0.5.")
    if hints.time or hints.time_unit:
        other = "--time" if hints.time else "--time-unit"
        seen = f"--dt is in seconds and replaces the time column, so {other} cannot go with it."
        raise wrong_flag(seen, "Give only one of the two.")


def _check_encoding(name: str) -> None:
    try:
        io.TextIOWrapper(io.BytesIO(), name)
    except (LookupError, ValueError):
        seen = f"--encoding {quoted(name)} is unknown."
        raise wrong_flag(seen, "Give one such as utf-8, cp1252, cp1251, gbk or cp932.") from None


def _date_order(typed: str) -> str:
    if (order := typed.strip().lower()) not in DATE_ORDERS:
        raise wrong_flag(f"--date-order {quoted(typed)} is unknown.", "Give dmy, mdy or ymd.")
    return order


def _decimal_mark(typed: str) -> str:
    if (mark := _MARKS.get(typed.strip().lower())) is None:
        raise wrong_flag(f"--decimal {quoted(typed)} is unknown.", "Give point or comma.")
    return mark


def _zone_key(typed: str) -> str:
    keys = {key.lower(): key for key in available_timezones()}
    if (key := keys.get(typed.strip().lower())) is None:
        remedy = "Give one such as Europe/Berlin, America/Chicago or UTC."
        raise wrong_flag(f"--timezone {quoted(typed)} is unknown.", remedy)
    return key
