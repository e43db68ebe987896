"""Reads instrument tags by their ISA 5.1 letters: FT101, FIC101 and FV101 are one flow loop."""

import re
from dataclasses import dataclass

from agent.site.schema import LoopType

_TAG = re.compile(
    r"(?P<area>.*?)(?<![A-Z])(?P<variable>[A-Z]D?)(?P<function>[IR]{0,2}C[AV]?|I?T|[IE]|[VY])"
    r"[-_ ]?(?P<number>\d+(?:[-_]\d+)*[A-Z]?)"
)
_CONTROLLER = re.compile(r"(?<![A-Z])([FLPTAQ])[DFQ]?[IR]{0,2}CA?(?![A-Z])(?=[-_ .]?\d|$)")
_TYPES: dict[str, LoopType] = {
    "F": "flow",
    "L": "level",
    "P": "pressure",
    "T": "temperature",
    "A": "composition",
    "Q": "composition",
}


@dataclass(frozen=True)
class IsaTag:
    """Holds the parts of an instrument's tag."""

    loop: tuple[str, ...]
    """What the instruments of one loop share: the area, the measured variable and the number."""
    is_controller: bool
    is_valve: bool


def isa_tag(name: str) -> IsaTag | None:
    """Returns the parts of a name that is the tag of a sensor, a controller or a valve."""
    if not (found := _TAG.fullmatch(name.strip().upper()[:100])):
        return None
    loop = tuple(re.sub(r"[\W_]", "", found[part]) for part in ("area", "variable", "number"))
    is_valve = found["function"].endswith(("V", "Y"))
    return IsaTag(loop, "C" in found["function"] and not is_valve, is_valve)


def type_by_letters(name: str) -> LoopType:
    """Returns what a loop controls, if its name has a controller's letters such as FIC or TC."""
    if letters := _CONTROLLER.findall(name.upper()):
        return _TYPES[letters[-1]]
    tag = isa_tag(name)
    return _TYPES.get(tag.loop[1][0], "other") if tag else "other"
