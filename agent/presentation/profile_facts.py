"""Describes a profile, and gives the lines that a loop on it needs in a site file."""

from collections.abc import Iterator

from agent.site.profile_schema import ProfileSpec
from agent.site.schema import Tags

_CHANGES = {
    "ramp": "in auto, the gain in small steps",
    "at-once": "in auto, at once",
    "through-manual": "in manual, with the output held",
}
_INTEGRAL_OFF = {
    "zero": "by writing 0",
    "largest": "by its longest time",
    "hold": "by the integral_hold tag",
    "bias": "by writing 0, with the bias preloaded",
}
_INPUTS = {"error": "the error", "pv": "PV"}


def facts_of(spec: ProfileSpec) -> dict[str, str]:
    facts = {
        "Form": spec.form,
        "Gain": _gain(spec),
        "Integral": f"in {spec.integral.unit}; off {_INTEGRAL_OFF[spec.integral.off]}",
        "Derivative": f"in {spec.derivative.unit}; on {_INPUTS[spec.derivative_on]}",
        "P acts on": _INPUTS[spec.p_on]
        + f", with a setpoint weight of {spec.setpoint_weight:g}" * (spec.setpoint_weight != 1),
        "Setpoint": "passes a filter or a ramp" * spec.setpoint_filter,
        "Settings change": _CHANGES[spec.changes],
        "Modes": ", ".join(spec.modes),
        "Checks, if named": ", ".join(spec.requires),
        "EEPROM": f"at most {spec.eeprom.writes_per_run} writes in a run" if spec.eeprom else "",
    }
    return {name: text for name, text in facts.items() if text}


def _gain(spec: ProfileSpec) -> str:
    units = {
        ("gain", True): "in % of the output's range per % of PV's",
        ("gain", False): "in units of the output per unit of PV",
        ("band", True): "a proportional band, in % of PV's range",
        ("band", False): "a proportional band, in units of PV",
    }[spec.gain.kind, spec.gain.normalised]
    sign = spec.gain.sign.replace("-", " ")
    return units if sign == "positive" else f"{units}; {sign} action"


def loop_lines(spec: ProfileSpec, quoted_name: str) -> Iterator[str]:
    yield from ("[loops.TIC101]", 'connection = "plc"', f"profile = {quoted_name}")
    yield from ('action = "reverse"', "sample_time_s = 0.5")
    yield from ("pv_range = [0, 100]", "op_range = [0, 100]")
    yield "limits = { pv = [35, 65], op = [5, 95], max_step = 5, max_duration_s = 1800 }"
    if spec.registers:
        yield "device_id = 1"
        if spec.with_decimals:
            yield "decimals = 1  # as the display shows PV"
    elif spec.members:
        member = spec.members.get("pv", "")
        instance = '"TIC101".' if member.startswith('"') else "TIC101."
        yield f"node_prefix = 'ns=3;s={instance}'  # so that PV is ns=3;s={instance}{member}"
    yield from _tag_lines(spec)


def _tag_lines(spec: ProfileSpec) -> Iterator[str]:
    usual = [tag for tag, field in Tags.model_fields.items() if field.is_required()]
    needed = dict.fromkeys((*usual, "manual_op", *sorted(spec.needed_tags)))
    for tag in needed:
        if tag not in (spec.registers or spec.members):
            yield f'tags.{tag} = "ns=2;s=TIC101.{tag}"'
