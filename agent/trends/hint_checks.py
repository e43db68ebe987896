"""Validates the user's hints, and brings each to one spelling."""

import io
from dataclasses import replace
from zoneinfo import available_timezones

from agent.core.remedies import Option
from agent.trends.problems import quoted, usage_error
from agent.trends.times.clock import DATE_ORDERS, unit_s
from agent.trends.trend import Hints

_MARKS = {"point": ".", "dot": ".", ".": ".", "comma": ",", ",": ","}
_DT_RANGE_S = (1e-6, 86_400.0)


def checked(hints: Hints) -> Hints:
    """Returns the hints in their standard spelling. Raises `Stop` for one that is invalid."""
    if hints.dt_s is not None:
        _check_dt(hints.dt_s, hints)
    if hints.time_unit is not None and unit_s(hints.time_unit) is None:
        seen = f"{Option('time_unit')} {quoted(hints.time_unit)} is no unit of time."
        raise usage_error(seen, "Give ns, us, ms, s, min, h or d.")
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
        seen = f"{Option('dt', dt_s)} is not between a microsecond and a day."
        raise usage_error(seen, f"Give the seconds between rows, as in {Option('dt', 0.5)}.")
    if hints.time or hints.time_unit:
        other = Option("time" if hints.time else "time_unit")
        seen = (
            f"{Option('dt')} is in seconds and replaces the time column, "
            f"so {other} cannot go with it."
        )
        raise usage_error(seen, "Give only one of the two.")


def _check_encoding(name: str) -> None:
    try:
        io.TextIOWrapper(io.BytesIO(), name)
    except (LookupError, ValueError):
        seen = f"{Option('encoding')} {quoted(name)} is unknown."
        raise usage_error(seen, "Give one such as utf-8, cp1252, cp1251, gbk or cp932.") from None


def _date_order(typed: str) -> str:
    if (order := typed.strip().lower()) not in DATE_ORDERS:
        raise usage_error(
            f"{Option('date_order')} {quoted(typed)} is unknown.", "Give dmy, mdy or ymd."
        )
    return order


def _decimal_mark(typed: str) -> str:
    if (mark := _MARKS.get(typed.strip().lower())) is None:
        raise usage_error(
            f"{Option('decimal')} {quoted(typed)} is unknown.", "Give point or comma."
        )
    return mark


def _zone_key(typed: str) -> str:
    keys = {key.lower(): key for key in available_timezones()}
    if (key := keys.get(typed.strip().lower())) is None:
        remedy = "Give one such as Europe/Berlin, America/Chicago or UTC."
        raise usage_error(f"{Option('timezone')} {quoted(typed)} is unknown.", remedy)
    return key
