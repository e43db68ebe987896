"""Checks a loop's slaves and master as its test would, and looks up how they have been tuned."""

from collections.abc import Iterator
from contextlib import suppress

from agent.controller.block import Block
from agent.controller.cascade import Cascade
from agent.core.reasons import Stop
from agent.core.samples import Sample
from agent.lti.settings import Settings
from agent.runtime.cascade_guard import CascadeGuard
from agent.runtime.jobs.cascade_warnings import review_of_a_master, untuned_slave
from agent.store.database import Database
from agent.store.journal import OpenRun
from agent.supervision.slave import has_a_cascade_mode
from drivers.base import LinkError


class CascadeCheck:
    """Reads the other loops before and after a loop's own inspection."""

    def __init__(self, block: Block, cascade: Cascade) -> None:
        self._block, self._cascade = block, cascade
        self._guard = CascadeGuard(block, cascade)
        self._slaves = [each for each in cascade.slaves if each.loop.master == block.name]
        self._first: dict[str, Sample | None] = {}
        self._of_the_master: list[Stop] = []
        self._is_reached = False
        self._warnings: list[str] = []

    async def begin(self) -> None:
        await self._guard.read_the_slaves()
        with suppress(LinkError):  # The loop's own inspection reports that.
            await self._block.read()
        self._first = {each.name: each.latest for each in (self._block, *self._slaves)}

    async def end(self, last: Sample | None) -> None:
        """Takes the last reading of the loop's own inspection, if it could be read."""
        if last is None:
            return
        self._is_reached = True
        await self._guard.read_the_slaves()
        if first := self._first[self._block.name]:
            self._warnings += self._still_setpoints(first["op"], last["op"])
        try:
            self._warnings += filter(None, [await self._guard.check_the_master(last)])
        except Stop as stop:
            self._of_the_master.append(stop)

    def problems(self, open_runs: list[OpenRun]) -> list[Stop]:
        """Returns what the other loops have against a test, unless the loop itself is not there."""
        return [*self._guard.refusals(open_runs), *self._of_the_master] * self._is_reached

    def warnings(self, database: Database | None, settings: Settings | None) -> list[str]:
        """Takes the store, if there is one, and the settings that the loop holds."""
        if database is None:
            return [*self._warnings, *(untuned_slave(slave.name) for slave in self._slaves)]
        loops = {each.name: each.loop for each in (self._block, *self._slaves)}
        held = self._guard.slave_settings
        found = review_of_a_master(database, loops, self._block.name, settings, held)
        return [*self._warnings, *found.warnings()]

    def _still_setpoints(self, first_op: float, last_op: float) -> Iterator[str]:
        """Yields a warning for each slave whose mode cannot tell whether it follows."""
        for slave in self._slaves:
            first, last = self._first[slave.name], slave.latest
            is_still = first and last and first is not last and first["sp"] == last["sp"]
            if last and is_still and abs(last_op - first_op) > 0 and not has_a_cascade_mode(slave):
                yield (
                    f"The setpoint of its slave {slave.name} stayed at {last['sp']:.5g} while the "
                    f"output went from {first_op:.5g} to {last_op:.5g}. If {slave.name} is on a "
                    "local setpoint, close the cascade first, or a test will stop."
                )
