"""Reads a loop's recording from a delimited text file."""

import csv
import re
from datetime import datetime
from pathlib import Path

import numpy as np

from agent.site.toml_file import FileError, decoded
from agent.trends.export import exported_name
from agent.trends.trend import Hints, Trend

_NAMES = {
    "time": r"time.*|tagname",
    "sp": r"(.*\.)?(sp|sv)|set_c",
    "pv": r"(.*\.)?pv|oven_c",
    "op": r"(.*\.)?(op|mv)|output",
}


def read_trend(path: Path, hints: Hints) -> Trend:
    text = decoded(path.read_bytes())
    lines = csv.reader(text.splitlines(True), delimiter="\t" if "\t" in text else ",")
    rows = [row for row in lines if row]
    data = [row for row in rows if len(row) == len(rows[-1]) and re.match(r"-?\d", row[0])]
    headers = next(row for row in rows if len(row) == len(rows[-1]))
    places = {role: _place(path, role, getattr(hints, role), headers) for role in _NAMES}
    cells = {role: [row[at] for row in data] for role, at in places.items() if at is not None}
    if missing := {"pv", "op", *(() if hints.dt_s else ("time",))} - set(cells):
        raise FileError(path, [f"needs --{role} COLUMN." for role in sorted(missing)])
    stamps = cells.pop("time", [])
    time_s = np.array([_seconds(stamp) for stamp in stamps])
    if hints.dt_s:
        time_s = np.arange(len(data)) * hints.dt_s
    values = {role: np.array(column, dtype=float) for role, column in cells.items()}
    columns = {role: headers[at] for role, at in places.items() if at is not None}
    name = exported_name(headers) or columns["pv"].rpartition(".")[0] or None
    return Trend(
        time_s - time_s[0], values["pv"], values["op"], values.get("sp"), name, None, columns
    )


def _place(path: Path, role: str, hint: str | None, headers: list[str]) -> int | None:
    if hint and hint.isdigit():
        return int(hint) - 1
    pattern = re.escape(hint) if hint else _NAMES[role]
    return next((at for at, h in enumerate(headers) if re.fullmatch(pattern, h, re.I | re.S)), None)


def _seconds(stamp: str) -> float:
    if ":" in stamp:
        return (datetime.fromisoformat(stamp) - datetime(1970, 1, 1)).total_seconds()
    return float(stamp)
