"""Converts raw readings to values, and one value to the writes that set it."""

import math
from collections.abc import Iterator

from agent.controller.grid import tidy
from agent.controller.profile import Profile
from agent.controller.tags import SETTING_TAGS, same
from agent.controller.transfer.selection import transfer_for
from agent.core.samples import Values
from agent.site.wiring import ScaledTag

Step = tuple[str, float]
"""A tag on the wire, and the value for it, before scale and offset."""

# Of its range. Transmitters run a few % over; error codes such as 0x8003 lie far outside.
_MAX_PV_OVER_RANGE = 0.25
_NEVER_ALL_ZERO = ("sp", "op", "gain", "integral")
# How the drivers end the fault of a tag that is not there at all, unlike one that is unreadable.
_NO_SUCH_TAG = ("BadNodeIdUnknown", "does not exist")


class Wire:
    """Applies a loop's scales, mode codes, error codes and staged copies."""

    def __init__(self, profile: Profile) -> None:
        self.transfer = transfer_for(profile)
        self._profile, self._spec, loop = profile, profile.spec, profile.loop
        self.scales = {
            tag: (at.scale, at.offset)
            for tag, at in profile.tags.items()
            if isinstance(at, ScaledTag) and (at.scale, at.offset) != (1, 0)
        }
        self._scaled = {t: s for t, s in self.scales.items() if t not in self._spec.commands}
        self._error_codes = {
            int(code, 0) & 0xFFFF: text for code, text in self._spec.pv_error_codes.items()
        }
        staging = self._spec.staging
        self._copies = {
            tag: copy
            for tag, copy in (staging.copies if staging else {}).items()
            if {tag, copy} <= profile.tags.keys()
        }
        self._optional_pairs = [(t, staging.copies[t]) for t in staging.optional] if staging else []
        (low, high), over = loop.pv_range, _MAX_PV_OVER_RANGE * loop.pv_span
        self._plausible_pv = (low - over, high + over)

    def decode(self, raw: Values, faults: dict[str, str]) -> dict[str, float]:
        """Returns the values, and brings `faults` into line. A tag with a fault reads NaN."""
        values = dict(raw)
        for tag, (scale, offset) in self._scaled.items():
            values[tag] = tidy(raw[tag] * scale + offset)
        for tag in self._lacked_by_this_version(faults):
            values[tag] = 0.0
            del faults[tag]
        if not any(map(raw.get, _NEVER_ALL_ZERO)):
            # A PLC that is starting may serve zeros, which must not pass for an operator's values.
            faults |= dict.fromkeys(values, "reads 0, as do the loop's other tags")
        elif "pv" not in faults and (fault := self._pv_fault(raw["pv"], values)):
            faults["pv"] = fault
        values["mode"] = self._profile.modes.number_of(values)
        values = self.transfer.decode(values)
        if faults:
            self._spread(faults)
            values |= dict.fromkeys(faults, math.nan)
        return values

    def _lacked_by_this_version(self, faults: dict[str, str]) -> list[str]:
        """Returns the optional tags that are missing with their copy. Half a pair is a fault."""
        return [
            tag
            for pair in self._optional_pairs
            if all(faults.get(each, "").endswith(_NO_SUCH_TAG) for each in pair)
            for tag in pair
        ]

    def _pv_fault(self, raw_pv: float, values: Values) -> str | None:
        if self._error_codes and (text := self._error_codes.get(int(raw_pv) & 0xFFFF)):
            return f"reads the error code {int(raw_pv) & 0xFFFF:#06x}: {text}"
        if values.get("pv_fault", 0) > 0:
            return "has a fault, as the pv_fault tag shows"
        pv, (low, high) = values["pv"], self._plausible_pv
        if pv < low or pv > high:
            return f"reads {pv:.6g}, far outside its range, like an error code"
        return None

    def _spread(self, faults: dict[str, str]) -> None:
        sources = {"mode": self._profile.modes.state_tags}
        sources |= {"manual_op": set(self.transfer.factors_of("manual_op"))}
        for tag, needed in sources.items():
            if tag not in faults and (bad := needed.intersection(faults)):
                faults[tag] = f"means nothing without {min(bad)}"

    def raw(self, tag: str, value: float) -> float:
        if tag not in self.scales:
            return value
        scale, offset = self.scales[tag]
        counts = (value - offset) / scale
        return float(round(counts)) if abs(counts - round(counts)) < 1e-6 else counts

    def steps(self, tag: str, value: float, now: Values, output: float) -> Iterator[Step]:
        """Yields the writes that set a value. `output` is the manual output to keep."""
        profile, staging = self._profile, self._spec.staging
        if tag == "mode":
            yield from profile.modes.requests[value].items()
        elif staging and tag in staging.copies and not self.transfer.side_effects_of(tag):
            yield from self._stale_copies({**now, tag: value})
            yield staging.load, 1.0
        else:
            yield from self.transfer.encode(tag, value, now, output)

    def raised_edges(self, now: Values) -> list[Step]:
        return [(tag, 0.0) for tag in self._spec.edges if now[tag]]

    def leftovers(self, now: Values, ours: set[str]) -> list[Step]:
        """Returns the writes that clear what `ours` left for a later edge or load to act on."""
        steps = self._stale_copies(now) if ours.intersection(SETTING_TAGS) else []
        if self._spec.edges and "mode" in ours:
            request = self._profile.modes.requests.get(now["mode"], {})
            latched = request.keys() - {*self._spec.edges, *self._spec.commands}
            steps += self.raised_edges(now)
            steps += [(tag, request[tag]) for tag in latched if now[tag] != request[tag]]
        return steps

    def _stale_copies(self, wanted: Values) -> list[Step]:
        copies = self._copies
        return [
            (at, wanted[tag]) for tag, at in copies.items() if not same(wanted[at], wanted[tag])
        ]
