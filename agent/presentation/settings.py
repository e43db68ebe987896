"""Formats settings in the block's own names and units, so that they can be retyped as shown."""

from agent.controller.tags import same
from agent.core.samples import Values
from agent.presentation.numbers import figure
from agent.site.profile_schema import ProfileSpec

_OTHER_NAMES = {
    "setpoint_weight": "setpoint weight",
    "derivative_filter": "derivative filter",
    "dead_time": "dead time",
    "integral_hold": "integral hold",
    "derivative_enable": "derivative switch",
}


def block_name(tag: str, spec: ProfileSpec) -> str:
    """Returns what the block calls a tag, such as GAIN, or else the trade's name for it."""
    # In a path such as GAIN.CV, CV is only the field that holds the parameter's current value.
    path = spec.members.get(tag, "").replace('"', "").removesuffix(".CV")
    if member := path.rpartition(".")[2]:
        return member
    is_parallel = spec.form == "parallel"
    rate = "integral gain" if is_parallel else "reset rate"
    names = {
        "gain": "proportional band" if spec.gain.kind == "band" else "gain",
        "integral": rate if "/" in spec.integral.unit else "integral time",
        "derivative": "derivative gain" if is_parallel else "derivative time",
    }
    return (names | _OTHER_NAMES).get(tag, tag)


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
    four = figure(value, 4)
    return four if same(float(four), value) else figure(value, 3)


def settings_headline(native: Values, spec: ProfileSpec, before: Values | None = None) -> str:
    """Returns settings as in "GAIN 1.2 and RESET 6.73 s".

    Beside the terms that act, it names each tag that differs from `before`: someone who retypes
    PI settings must also switch the old derivative action off.
    """
    has_derivative = native.get("derivative", 0.0) * native.get("derivative_enable", 1.0)
    acting = {"gain", "integral", *(("derivative",) if has_derivative else ())}
    acting |= {"dead_time"} if native.get("dead_time") else set()
    acting |= {"integral_hold"} if native.get("integral_hold") else set()
    acting |= {"setpoint_weight"} if native.get("setpoint_weight", 1.0) != 1 else set()
    parts = [
        f"{block_name(tag, spec)} {setting_figure(value)} {block_unit(tag, spec)}".rstrip()
        for tag, value in native.items()
        if tag in acting or (before and tag in before and not same(before[tag], value))
    ]
    return " and ".join(filter(None, (", ".join(parts[:-1]), *parts[-1:])))
