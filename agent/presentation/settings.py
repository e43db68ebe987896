"""Formats settings as text and as tables.

The block's own names and units come first, so that they can be retyped as shown. The ideal form
comes second, and is labelled as such.
"""

import math
from collections.abc import Sequence
from typing import TypeVar

from agent.controller.tags import same, settings_in
from agent.core.results import Result
from agent.core.samples import Values
from agent.lti.settings import Settings
from agent.presentation.numbers import NOTHING, figure, listed, sentence
from agent.presentation.table import Row, Table
from agent.presentation.units import EngineeringUnits
from agent.site.profile_schema import ProfileSpec
from agent.site.schema import Loop

T = TypeVar("T")

NATIVE_HEADING, IDEAL_HEADING = "In the controller's units", "In ideal form"

_OTHER_NAMES = {
    "setpoint_weight": "setpoint weight",
    "derivative_filter": "derivative filter",
    "dead_time": "dead time",
    "integral_hold": "integral hold",
    "derivative_enable": "derivative switch",
}
_TIME_UNITS = {"ms": "milliseconds", "s": "seconds", "min": "minutes"}
_FILTER_UNITS = {"n": "N", "ratio": "1/N"}


def block_name(tag: str, spec: ProfileSpec) -> str:
    """Returns what the block calls a tag, such as GAIN, or else the trade's name for it."""
    # In a path such as GAIN.CV, CV is only the field that holds the parameter's current value.
    path = spec.members.get(tag, "").replace('"', "").removesuffix(".CV")
    return path.rpartition(".")[2] or _trade_name(tag, spec)


def block_unit(tag: str, spec: ProfileSpec) -> str:
    """Returns the unit in which the block holds a setting, or "" for a plain number."""
    units = {
        "gain": "%" if spec.gain.kind == "band" and spec.gain.normalised else "",
        "integral": spec.integral.unit.replace("1/", "per "),
        "derivative": spec.derivative.unit,
        "derivative_filter": spec.derivative.unit if spec.derivative.filter == "time" else "",
        "dead_time": "s",
    }
    return units.get(tag, "")


def setting_figure(value: float) -> str:
    """Returns three significant digits, or a panel's four where they give the value exactly."""
    return figure(value, 4 if same(float(f"{value:.4g}"), value) else 3)


def settings_headline(native: Values, spec: ProfileSpec, before: Values | None = None) -> str:
    """Returns settings as in "GAIN 1.2 and RESET 6.73 s".

    Beside the terms that act, it names each tag that differs from `before`: someone who retypes
    PI settings must also switch the old derivative action off.
    """
    return listed(_native_terms(native, spec, before))


def native_lines(native: Values | None, loop: Loop | None) -> list[str]:
    """Returns the terms that act, as in ["GAIN 1.2", "RESET 6.73 s"].

    Without the loop, they have their tags' names and no units.
    """
    return _native_terms(native or {}, loop.profile if loop else None, None)


def _ideal_headline(settings: Settings) -> str:
    """Returns settings as in "Kc 12 and Ti 6.73 s". The caller says that this is the ideal form."""
    terms = ideal_terms(settings)
    parts = [f"Kc {terms['Kc']}"]
    parts.append(f"Ti {terms['Ti']} s" if math.isfinite(settings.ti_s) else "no integral action")
    parts += [f"Td {terms['Td']} s"] if settings.td_s else []
    parts += [f"setpoint weight {terms['b']}"] if settings.b != 1 else []
    parts += [f"dead time {terms['L']} s"] if settings.dead_time_s else []
    return listed(parts)


def in_ideal_form(settings: Settings) -> str:
    """Returns settings as in "Kc 12 and Ti 6.73 s (ideal form)", so that no one retypes them."""
    return f"{_ideal_headline(settings)} (ideal form)"


def settings_summary(native: Values | None, ideal: Settings, loop: Loop | None) -> str:
    """Returns settings as in "GAIN 1.2 and RESET 6.73 s (ideal form: Kc 12 and Ti 6.73 s)"."""
    if not (native and loop):
        return in_ideal_form(ideal)
    headline = settings_headline(settings_in(native), loop.profile)
    return f"{headline} (ideal form: {_ideal_headline(ideal)})"


def native_table(result: Result, loop: Loop | None) -> Table | None:
    """Returns the old and the new value of each tag, or None if the block's values are unknown."""
    if not (columns := _columns(result, result.old.native, result.native)):
        return None
    rows = []
    for tag in result.native or result.old.native or ():
        cells = [setting_figure(each[tag]) if tag in each else NOTHING for each in columns.values()]
        label, note = _label(tag, loop) if loop else (tag, "unit unknown")
        rows.append(Row(label, cells, note))
    return Table([NATIVE_HEADING, *columns], rows, len(columns) - 1 if result.native else None)


def ideal_table(result: Result, loop: Loop | None = None) -> Table | None:
    """Returns the old and the new settings in ideal form, or None if there are neither."""
    if not (columns := _columns(result, result.old.settings, result.settings)):
        return None
    terms = [ideal_terms(each) for each in columns.values()]
    rows = [
        Row(name, [each[name] for each in terms], unit)
        for name, unit in terms_in_use(list(columns.values()), loop).items()
    ]
    return Table([IDEAL_HEADING, *columns], rows, len(columns) - 1 if result.settings else None)


def setting_rows(held: Sequence[tuple[Settings, Values | None]], loop: Loop | None) -> list[Row]:
    """Returns a row for each term in use, in the block's units if all columns have them."""
    natives = [native for _, native in held if native]
    if not (loop and natives and len(natives) == len(held)):
        terms = terms_in_use([settings for settings, _ in held], loop)
        cells = [ideal_terms(settings) for settings, _ in held]
        return [Row(name, [each[name] for each in cells], unit) for name, unit in terms.items()]
    tags = [
        tag
        for tag in natives[0]
        if any(tag in _acting_tags(each) or each[tag] != natives[0][tag] for each in natives)
    ]
    labels = {tag: _label(tag, loop) for tag in tags}
    return [
        Row(label, [setting_figure(each[tag]) for each in natives], note)
        for tag, (label, note) in labels.items()
    ]


def ideal_terms(settings: Settings) -> dict[str, str]:
    """Returns the figure of each term of the ideal form, by its symbol. Times are in seconds."""
    return {
        "Kc": setting_figure(settings.kc),
        "Ti": setting_figure(settings.ti_s) if math.isfinite(settings.ti_s) else "off",
        "Td": setting_figure(settings.td_s) if settings.td_s else "off",
        "N": figure(settings.n) if settings.td_s else NOTHING,
        "b": figure(settings.b),
        "L": setting_figure(settings.dead_time_s) if settings.dead_time_s else "off",
    }


def terms_in_use(settings: Sequence[Settings], loop: Loop | None = None) -> dict[str, str]:
    """Returns the symbol and the unit of each term that any of the settings needs."""
    terms = {"Kc": EngineeringUnits.of(loop).controller_gain, "Ti": "seconds", "Td": "seconds"}
    terms |= {"N": "derivative filter"} if any(each.td_s for each in settings) else {}
    terms |= {"b": "setpoint weight"} if any(each.b != 1 for each in settings) else {}
    has_a_predictor = any(each.dead_time_s for each in settings)
    return terms | ({"L": "dead time, seconds"} if has_a_predictor else {})


def old_heading(result: Result) -> str:
    """Returns "Old", or "Implied" for settings that were estimated from a recording."""
    return "Implied" if result.is_off_line else "Old"


def _acting_tags(native: Values) -> set[str]:
    has_derivative = native.get("derivative", 0.0) * native.get("derivative_enable", 1.0)
    acting = {"gain", "integral", *(("derivative",) if has_derivative else ())}
    acting |= {"dead_time"} if native.get("dead_time") else set()
    acting |= {"integral_hold"} if native.get("integral_hold") else set()
    return acting | ({"setpoint_weight"} if native.get("setpoint_weight", 1.0) != 1 else set())


def _native_terms(native: Values, spec: ProfileSpec | None, before: Values | None) -> list[str]:
    acting = _acting_tags(native)
    return [
        f"{block_name(tag, spec)} {setting_figure(value)} {block_unit(tag, spec)}".rstrip()
        if spec
        else f"{tag} {setting_figure(value)}"
        for tag, value in native.items()
        if tag in acting or (before and tag in before and not same(before[tag], value))
    ]


def _trade_name(tag: str, spec: ProfileSpec) -> str:
    is_parallel = spec.form == "parallel"
    rate = "integral gain" if is_parallel else "reset rate"
    names = {
        "gain": "proportional band" if spec.gain.kind == "band" else "gain",
        "integral": rate if "/" in spec.integral.unit else "integral time",
        "derivative": "derivative gain" if is_parallel else "derivative time",
    }
    return (names | _OTHER_NAMES).get(tag, tag)


def _label(tag: str, loop: Loop) -> tuple[str, str]:
    """Returns a row's label, and a note with the unit and whatever the label does not say."""
    name, meaning = block_name(tag, loop.profile), _trade_name(tag, loop.profile)
    unit = _unit_in_full(tag, loop.profile, EngineeringUnits.of(loop))
    if name.lower() == meaning:
        return sentence(name), unit
    return name, ", ".join(filter(None, (meaning, unit)))


def _unit_in_full(tag: str, spec: ProfileSpec, units: EngineeringUnits) -> str:
    gain_units = {
        ("gain", True): "% per %",
        ("gain", False): units.controller_gain,
        ("band", True): "% of PV range",
        ("band", False): units.pv_name,
    }
    _, is_a_rate, time = spec.integral.unit.rpartition("/")
    integral, derivative = _TIME_UNITS[time], _TIME_UNITS[spec.derivative.unit]
    has_repeats = spec.form != "parallel"
    return {
        "gain": gain_units[spec.gain.kind, spec.gain.normalised],
        "integral": f"{'repeats ' * has_repeats}per {integral[:-1]}"
        if is_a_rate
        else f"{integral}{' per repeat' * has_repeats}",
        "derivative": derivative,
        "derivative_filter": _FILTER_UNITS.get(spec.derivative.filter, derivative),
        "dead_time": "seconds",
        "integral_hold": "1 is held",
        "derivative_enable": "1 is on",
    }.get(tag, "")


def _columns(result: Result, old: T | None, new: T | None) -> dict[str, T]:
    heading = old_heading(result) if new or result.method == "analyze" else "As found"
    return {name: each for name, each in ((heading, old), ("New", new)) if each}
