"""Reads the other loops of a cascade before and during a job, and stops the job for their sake.

Each loop is read by a task of its own, which ends before the restore begins. So a slow or lost
connection to one delays neither the job's own samples nor its restore. Nothing here writes.
"""

import asyncio
import math
from collections.abc import Callable, Coroutine, Iterator
from contextlib import suppress

from agent.controller.block import Block
from agent.controller.cascade import Cascade
from agent.controller.tags import CASCADE
from agent.core.reasons import Reason, Stop
from agent.core.remedies import Action
from agent.core.samples import Sample
from agent.lti.settings import Settings
from agent.runtime.messages import as_stop
from agent.runtime.restore.open_restores import Owners
from agent.store.journal import OpenRun
from agent.supervision.master import MasterWatch, master_notice
from agent.supervision.readiness import bad_quality
from agent.supervision.slave import (
    SlaveWatch,
    has_a_cascade_mode,
    of_the_slave,
    slave_mode_problems,
    slave_problems,
    slave_pv_problems,
    slave_quality_problems,
)
from drivers.base import LinkError

MAX_REREAD_PAUSE_S = 2.0
# A master's test ends with one of these when nothing comes of its moves.
_SYMPTOMS = {
    *(Reason.NO_RESPONSE, Reason.NO_OVERSHOOT, Reason.NO_LIMIT_CYCLE, Reason.TIME_LIMIT),
    *(Reason.NOT_STEADY, Reason.TOO_NOISY, Reason.INCONSISTENT, Reason.VALVE_FAULT),
    *(Reason.OP_LIMIT, Reason.NO_ROOM, Reason.NONLINEAR),
}
# A master that tracks its slave changes its own mode or output when the slave leaves cascade.
_SIGNS_OF_TRACKING = {Reason.TAKEOVER, Reason.SATURATED, Reason.WRITE_FAILED}


class CascadeGuard:
    """Guards one loop's jobs against its slaves and masters. Without any, it does nothing."""

    def __init__(self, block: Block, cascade: Cascade) -> None:
        self._block, self._cascade = block, cascade
        self._slave_samples: dict[str, Sample] = {}
        self._refusals: list[Stop] = []
        self._slave_watches: list[SlaveWatch] = []
        self._master_watches: list[MasterWatch] = []

    async def read_the_slaves(self) -> None:
        """Begins a job. A slave that shows a problem is read again, since that may be a spike."""
        self._slave_samples, self._slave_watches, self._master_watches = {}, [], []
        self._refusals = []
        if slaves := self._cascade.slaves:
            found = await asyncio.gather(*map(self._first_problems, slaves))
            self._refusals = [problem for problems in found for problem in problems]

    @property
    def slave_settings(self) -> dict[str, Settings]:
        """Returns what each slave held as the job began, if it could be read."""
        return {
            slave.name: slave.profile.from_native(self._slave_samples[slave.name].values)
            for slave in self._cascade.slaves
            if slave.name in self._slave_samples
        }

    def refusals(self, open_runs: list[OpenRun]) -> Iterator[Stop]:
        """Yields each reason that the slaves gave not to move this loop."""
        for slave, entries in Owners(self._cascade.slaves).by_loop(open_runs).items():
            if slave:
                seen = f"run {entries[0].run} on its slave {slave} has not finished."
                remedy = f"If no other process is running it, run {Action('recover')}."
                yield Stop(Reason.BUSY, seen, remedy)
        yield from self._refusals

    def rely_on_the_slaves(self, open_runs: list[OpenRun]) -> None:
        """Raises the first refusal, or else has `watch` hold the slaves to following."""
        if refusal := next(self.refusals(open_runs), None):
            raise Stop(refusal.reason, refusal.seen, refusal.remedy)
        blocks = {block.name: block for block in (self._block, *self._cascade.slaves)}
        self._slave_watches = [
            SlaveWatch(slave, blocks[slave.loop.master or ""], self._slave_samples[slave.name])
            for slave in self._cascade.slaves
        ]

    async def check_the_master(self, own: Sample) -> str | None:
        """Returns any notice for a slave's test. Raises Stop if it would leave cascade blind."""
        if not self._cascade.masters:
            return None
        master = self._cascade.masters[0]
        reading = await _read_a_master(master)
        if isinstance(reading, Stop):
            reading = await _read_a_master(master)
        if isinstance(reading, Sample):
            return master_notice(master, reading, own)
        if own["mode"] == CASCADE:
            raise Stop(reading.reason, reading.seen, reading.remedy)
        return f"Watch {master.name} yourself during the test: {reading.seen}"

    def watches(self) -> list[Coroutine[None, None, None]]:
        """Returns what to run beside a job. Each runs until it is cancelled, or raises Stop."""
        own = self._block.latest
        is_in_cascade = own is not None and own["mode"] == CASCADE
        self._master_watches = [
            MasterWatch(master, self._block, was_in_cascade=is_in_cascade)
            for master in self._cascade.masters
        ]
        return [
            *map(self._watch_a_slave, self._slave_watches),
            *map(self._watch_a_master, self._master_watches),
        ]

    @property
    def warnings(self) -> list[str]:
        return [warning for watch in self._master_watches if (warning := watch.warning)]

    async def explained(self, stop: Stop) -> Stop:
        """Returns a stop with its cause in the cascade, if there is one. It follows the restore."""
        for watch in self._slave_watches:
            if stop.reason in _SIGNS_OF_TRACKING:
                with suppress(LinkError):
                    sample = await watch.slave.read()
                    for problem in (
                        () if sample.faults else slave_mode_problems(watch.slave, sample)
                    ):
                        return problem
            elif stop.reason in _SYMPTOMS and (cause := watch.likely_cause()):
                return Stop(cause.reason, f"{stop.seen} Most likely, {cause.seen}", cause.remedy)
        master = self._block.loop.master
        is_about_sp = stop.reason in _SIGNS_OF_TRACKING and "sp" in stop.seen.split()
        if master and is_about_sp and not has_a_cascade_mode(self._block):
            remedy = (
                f"If its master {master} still writes the setpoint, switch the loop to a local "
                f"setpoint for the test. {stop.remedy}"
            )
            return Stop(stop.reason, stop.seen, remedy)
        return stop

    async def _first_problems(self, slave: Block) -> list[Stop]:
        if not await self._problems_now(slave):
            return []
        await asyncio.sleep(min(slave.loop.sample_time_s, MAX_REREAD_PAUSE_S))
        return await self._problems_now(slave)

    async def _problems_now(self, slave: Block) -> list[Stop]:
        reading = await _read_a_slave(slave)
        if isinstance(reading, Stop):
            return [reading]
        self._slave_samples[slave.name] = reading
        return list(slave_problems(slave, reading))

    async def _watch_a_slave(self, watch: SlaveWatch) -> None:
        def problem_in(reading: Sample | Stop) -> Stop | None:
            if isinstance(reading, Stop):
                return reading
            master = watch.master.latest
            if master and not math.isnan(master["op"]):
                for problem in watch.problems(reading, master["op"]):
                    raise problem
            return next(slave_pv_problems(watch.slave, reading), None)

        await self._keep_reading(watch.slave, _read_a_slave, problem_in)

    async def _watch_a_master(self, watch: MasterWatch) -> None:
        def problem_in(reading: Sample | Stop) -> Stop | None:
            own = self._block.latest
            if own is None or own.faults:
                return None
            if isinstance(reading, Stop):
                return reading if watch.is_cut_off(own) else None
            return next(watch.problems(reading, own), None)

        await self._keep_reading(watch.master, _read_a_master, problem_in)

    async def _keep_reading(
        self,
        other: Block,
        read: Callable[[Block], Coroutine[None, None, Sample | Stop]],
        problem_in: Callable[[Sample | Stop], Stop | None],
    ) -> None:
        """Reads at the slower loop's pace, and raises the second problem in a row."""
        period_s = max(other.loop.sample_time_s, self._block.loop.sample_time_s)
        had_a_problem = False
        while True:
            problem = problem_in(await read(other))
            if problem and had_a_problem:
                raise Stop(problem.reason, problem.seen, problem.remedy)
            had_a_problem = problem is not None
            await asyncio.sleep(period_s)


async def _read_a_slave(slave: Block) -> Sample | Stop:
    try:
        sample = await slave.read()
    except LinkError as error:
        return of_the_slave(slave, as_stop(error))
    return next(slave_quality_problems(slave, sample), sample)


async def _read_a_master(master: Block) -> Sample | Stop:
    try:
        sample = await master.read()
    except LinkError as error:
        flaw = as_stop(error)
    else:
        if not (bad := sample.faults.keys() & {"pv", "op", "mode"}):
            return sample
        flaw = bad_quality(master, min(bad), sample)
    return Stop(flaw.reason, f"at its master {master.name}, {flaw.seen}", flaw.remedy)
