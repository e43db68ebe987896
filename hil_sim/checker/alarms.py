"""Notes when the PLC has shown a client something that must end its test."""

import math

from hil_sim.blocks.base import MANUAL
from hil_sim.checker.ownership import OTHERS, close
from hil_sim.checker.scenario import SETTINGS, Job, Terms
from hil_sim.record import Shown, Written


class Alarms:
    """Raises an alarm once a job has read a takeover, a false permissive or a lasting bad PV."""

    def __init__(self, job: Job, terms: Terms) -> None:
        self.raised: str | None = None
        self.has_started = False
        """Before its first write, a job takes the loop as it finds it."""
        self._terms = terms
        self._steps = job.command != "apply"
        self._watched = (*SETTINGS, "mode", "sp") if self._steps else (*SETTINGS, "mode")
        self._drives_the_output = job.drives_the_output
        self._last: dict[str, float] = {}
        self._changes: dict[str, float] = {}
        self._bad_since_s = math.inf

    def take(self, entry: Written | Shown) -> None:
        if isinstance(entry, Written):
            self._changes.pop(entry.tag, None)
            is_by_hand = entry.tag == "manual_op" and self._drives_the_output
            is_watched = entry.tag in self._watched or (is_by_hand and self._last.get("mode") == 0)
            if entry.by in OTHERS and is_watched and self.has_started:
                self._changes[entry.tag] = entry.value
            return
        if self.has_started:
            self.raised = self.raised or self._alarm(entry)
        self._last = entry.values

    def _alarm(self, shown: Shown) -> str | None:
        values = shown.values
        for tag, value in self._changes.items():
            if tag in values and close(values[tag], value) and not close(value, self._last[tag]):
                return f"someone else's {tag}"
        if self._steps and not values["permissive"]:
            return "a false permissive"
        is_ours = values["mode"] != MANUAL or self._drives_the_output
        is_bad = is_ours and is_past_a_limit(values, self._terms)
        self._bad_since_s = min(self._bad_since_s, shown.time_s) if is_bad else math.inf
        if shown.time_s - self._bad_since_s > 2.01 * self._terms.sample_time_s:
            return "three readings that were bad or past a limit"
        return None


def is_past_a_limit(values: dict[str, float], terms: Terms) -> bool:
    is_inside = terms.pv[0] <= values["pv"] <= terms.pv[1]
    return not (is_inside and terms.op[0] < values["op"] < terms.op[1])
