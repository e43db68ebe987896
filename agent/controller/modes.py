"""Maps a block's own mode codes to the one number that the runtime knows."""

from collections.abc import Collection

from agent.controller.tags import AUTO, CASCADE, MANUAL
from agent.core.samples import Values
from agent.site.profile_schema import ProfileSpec

_USABLE = {"cascade": CASCADE, "manual": MANUAL, "auto": AUTO}
_FIRST_NAMED, _UNKNOWN = 100, 1_000_000


class Modes:
    """Reads a mode from its state tags, and lists the writes that request one."""

    def __init__(self, spec: ProfileSpec, tags: Collection[str]) -> None:
        # Another mode's flag may stand beside auto's, so the others are tried first.
        others = [name for name in spec.modes if name not in _USABLE]
        numbers = {name: float(_FIRST_NAMED + index) for index, name in enumerate(others)} | _USABLE
        modes = {numbers[name]: spec.modes[name] for name in numbers if name in spec.modes}
        self._names = {number: name for name, number in numbers.items()}
        self._states = [
            (number, set(mode.state.items()))
            for number, mode in modes.items()
            if all(tag in tags for tag in mode.state)
        ]
        self.state_tags = spec.state_tags.intersection(tags)
        self.requests = {
            number: mode.request
            for number, mode in modes.items()
            if mode.request and number in _USABLE.values()
        }
        """The writes that ask for each mode, in their order."""

    def number_of(self, codes: Values) -> float:
        shown = codes.items()
        for number, state in self._states:
            if state <= shown:
                return number
        return _UNKNOWN + codes["mode"]

    def name_of(self, number: float) -> str:
        return self._names.get(number) or f"mode {number - _UNKNOWN:g}"
