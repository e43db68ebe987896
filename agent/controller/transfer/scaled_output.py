"""Holds the strategy for a block whose manual output is its gain times a second tag.

The PID of IEC 61131-3 is such a block: in manual it gives KP times X0. The runtime knows only that
product, as `manual_op`. A new gain takes two writes, X0 and then KP, and a scan may fall between
them. So the gain climbs a ladder, on which each rung puts the output off by at most 0.38 %.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

from agent.controller.gain_ramp import GainMove, max_output_move
from agent.controller.mismatch import write_failed
from agent.controller.rounding import ROUND_UNITS, is_nearest_round
from agent.controller.tags import BUMP
from agent.controller.transfer.ports import TagPort, WriteRecord
from agent.controller.transfer.through_manual import ManualTransfer
from agent.core.samples import Sample, Values
from drivers.base import DriverError

# Of the output's range: what one rung explains, and what shows that the gain is not following.
_RUNG, _MAX_RUNG = 0.004, 0.0055


class ScaledOutputTransfer(ManualTransfer):
    """Keeps the manual output still while the gain changes (`manual_output = "times-gain"`)."""

    async def move_gain(self, port: TagPort, move: GainMove) -> None:
        tags = port.tags
        output = tags.held["manual_op"]
        for gain in self._ladder(tags.held["gain"], move.target, output):
            if port.is_restoring and tags.is_operator_owned("gain"):
                return
            if tags.is_operator_owned("manual_op"):
                output = tags.target("manual_op")
            # In a test, the write path itself stops at any change of mode.
            if port.is_restoring and self._profile.is_in_control(tags.held):
                raise DriverError("the loop left manual while its gain was being changed")
            if not port.is_restoring and self._is_stuck(tags.held["gain"], gain, output):
                raise write_failed(f"gain stays at {tags.held['gain']:.5g} as it is moved.")
            await port.write("gain", gain, output)

    def _ladder(self, present: float, target: float, output: float) -> Iterator[float]:
        """Yields gains in equal ratios, and last the target."""
        if present * target > 0 and output:
            max_log_ratio = math.log1p(max_output_move(self._op_span) / abs(output))
            rungs = math.ceil(abs(math.log(target / present)) / max_log_ratio)
            gains = (present * (target / present) ** (rung / rungs) for rung in range(1, rungs))
            yield from map(self._profile.grid("gain").nearest, gains)
        yield target

    def _is_stuck(self, held: float, gain: float, output: float) -> bool:
        """Returns whether the gain is at a limit, which looks like rounding for the first rungs."""
        scaled = output * held / gain
        return scaled * output > 0 and abs(scaled - output) > _MAX_RUNG * self._op_span

    def factors_of(self, tag: str) -> tuple[str, ...]:
        return ("gain", tag) if tag == "manual_op" else (tag,)

    def decode(self, values: dict[str, float]) -> dict[str, float]:
        return values | {"manual_op": values["manual_op"] * values["gain"]}

    def encode(self, tag: str, value: float, now: Values, output: float) -> list[tuple[str, float]]:
        if tag == "gain":  # It goes last, so that reading it back proves both.
            return [("manual_op", output / value), (tag, value)]
        return [(tag, value / now["gain"] if tag == "manual_op" else value)]

    def side_effects_of(self, tag: str) -> tuple[str, ...]:
        return ("manual_op",) if tag == "gain" else ()

    def on_grid(self, tag: str, value: float, within: tuple[float, float]) -> float:
        return value if tag == "manual_op" else super().on_grid(tag, value, within)

    def is_rounding_of(self, tag: str, wanted: float, found: float, now: Sample | None) -> bool:
        if tag != "manual_op" or now is None:
            return super().is_rounding_of(tag, wanted, found, now)
        # The tag is rounded, and then multiplied by the gain.
        gain, step = now["gain"] or math.nan, self._profile.grid(tag).step
        steps = (step,) if step else (100.0, 10.0, *ROUND_UNITS)
        is_round = is_nearest_round(wanted / gain, found / gain, steps)
        return abs(found - wanted) <= (0.02 if is_round else 0.0005) * self._op_span

    def start_of_move(self, write: WriteRecord, target: float) -> float:
        return target if write.tag == "gain" else write.previous

    def has_moved_manual_op(
        self, sample: Sample, last: Sample | None, writes: Sequence[WriteRecord], kept: float
    ) -> bool:
        """Returns True if the tag itself is as it was, or holds the first half of a rung."""
        if last and sample.raw["manual_op"] == last.raw["manual_op"]:
            return True
        gains = [write for write in reversed(writes) if write.tag == "gain"]
        if not gains or not sample["gain"] or (gains[0].settled and last):
            return False
        # Of those that never took effect, any may be the last whose first half did.
        tried = [gains[0], *itertools.takewhile(lambda write: write.read_back is None, gains)]
        outputs = [sample["manual_op"] / sample["gain"] * write.value for write in tried]
        low, high = self._loop.limits.op
        # Someone else's value for their own gain, which our write then replaced.
        is_stranded = not (low <= sample["manual_op"] <= high or gains[0].settled)
        return is_stranded or min(abs(each - kept) for each in outputs) <= _RUNG * self._op_span

    def displaced_output(self, writes: Sequence[WriteRecord], now: float) -> float | None:
        last = next((write.value for write in reversed(writes) if write.tag == "manual_op"), now)
        return last if abs(last - now) > BUMP * self._op_span else None

    def as_entered(self, values: Values, gain: float) -> dict[str, float]:
        return {
            tag: value / (gain or 1.0) if tag == "manual_op" else value
            for tag, value in values.items()
        }

    def advice(self, tags: Iterable[str]) -> list[str]:
        tags = set(tags)
        together = "There its output is gain times manual_op, so change the two together."
        return [*super().advice(tags), *([together] if "gain" in tags else [])]
