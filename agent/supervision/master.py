"""Watches a master while its slave is tested or applied: its PV, and the wind-up of its output.

A slave that is out of cascade leaves its master without effect. Unless the master is in manual or
tracks the slave's setpoint, its output drifts, and the setpoint jumps to it when cascade resumes.
"""

from collections.abc import Iterator

from agent.controller.block import Block
from agent.controller.tags import BUMP, CASCADE
from agent.core.reasons import Reason, Stop
from agent.core.samples import Sample
from agent.signals.noise import RunningNoise
from agent.signals.significance import detection_threshold, difference_error

# An output that tracks answers a setpoint step once, which two readings may each see in part.
_MAX_MOVES_IF_TRACKING = 2


def master_notice(master: Block, sample: Sample, slave: Sample) -> str | None:
    """Returns what to know before a slave's test, if its master is not in manual."""
    if not master.profile.is_in_control(sample.values):
        return None
    in_mode = f"Its master {master.name} is in {master.profile.mode_name(sample.values)}"
    if slave["mode"] == CASCADE:
        return (
            f"{in_mode}, and has no effect during the test. If its output winds up meanwhile, the "
            f"test stops. Put {master.name} in manual to prevent that."
        )
    return (
        f"{in_mode}, and may wind up while this loop has a setpoint of its own. Put {master.name} "
        "in manual, and match its output to the setpoint before you close the cascade."
    )


class MasterWatch:
    """Stops a slave's run when a master's PV leaves its limits, or its output winds up."""

    def __init__(self, master: Block, slave: Block, *, was_in_cascade: bool) -> None:
        self.master, self._slave = master, slave
        self._is_ours_to_resume = was_in_cascade and slave.loop.master == master.name
        self._was_inside = self._is_winding = False
        self._ops: tuple[float, float] | None = None
        """The output when the slave was last in cascade, and now."""
        self._sp = 0.0
        self._moves_at_this_sp = 0
        self._noise = RunningNoise()

    def is_cut_off(self, slave: Sample) -> bool:
        """Tells whether the run has taken the slave from this master, and is to hand it back."""
        return self._is_ours_to_resume and slave["mode"] != CASCADE

    def problems(self, sample: Sample, slave: Sample) -> Iterator[Stop]:
        """Takes a valid reading of the master, and the latest one of the slave."""
        yield from self._pv_problems(sample["pv"])
        if self._is_ours_to_resume:
            self._follow(sample["op"], slave)
            noise = detection_threshold(difference_error(self._noise.sd, 1, 1))
            max_step = self._slave.loop.limits.max_step
            if abs(self._bump) > max_step + noise * self._scale:
                yield Stop(
                    Reason.MASTER_WINDUP,
                    f"{self._wind_up}, which is more than max_step for this loop's setpoint.",
                    f"Put {self.master.name} in manual for the test.",
                )

    @property
    def warning(self) -> str | None:
        """Returns what the return to cascade did to the setpoint, if that was a bump."""
        if abs(self._bump) <= BUMP * self._slave.loop.pv_span:
            return None
        return (
            f"While the loop was out of cascade, {self._wind_up}. That bumps the setpoint on the "
            f"return to cascade. Put {self.master.name} in manual for the next test."
        )

    def _pv_problems(self, pv: float) -> Iterator[Stop]:
        """Lets a PV be that has been outside all along, as before a start-up."""
        low, high = self.master.loop.limits.pv
        if low <= pv <= high:
            self._was_inside = True
        elif self._was_inside:
            yield Stop(
                Reason.PV_LIMIT,
                f"the PV of its master {self.master.name}, {pv:.5g}, passed that loop's limit of "
                f"{high if pv > high else low:g}.",
                f"Look at {self.master.name} now. Try a smaller max_step, and a time when the load "
                "is quiet.",
            )

    def _follow(self, op: float, slave: Sample) -> None:
        at_the_start, before = (op, op) if slave["mode"] == CASCADE else self._ops or (op, op)
        self._ops = at_the_start, op
        self._noise.add(op)
        self._moves_at_this_sp = (self._moves_at_this_sp + (op != before)) * (
            slave["sp"] == self._sp
        )
        self._sp = slave["sp"]
        self._is_winding |= self._moves_at_this_sp > _MAX_MOVES_IF_TRACKING

    @property
    def _scale(self) -> float:
        """Returns the setpoint's move for a unit of output, if the one covers the other's range."""
        return self._slave.loop.pv_span / self.master.loop.op_span

    @property
    def _bump(self) -> float:
        return (
            (self._ops[1] - self._ops[0]) * self._scale if self._ops and self._is_winding else 0.0
        )

    @property
    def _wind_up(self) -> str:
        assert self._ops
        was, now = self._ops
        return f"the output of its master {self.master.name} wound from {was:.4g} to {now:.4g}"
