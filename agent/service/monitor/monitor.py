"""Runs monitoring from the service's side: it buffers samples, and holds what the worker found."""

import asyncio
import pickle
from array import array
from collections import Counter, deque
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace

import structlog

from agent.controller.block import Block
from agent.core.samples import Sample
from agent.monitoring.findings import HealthStatus, Ranking, SharedOscillation
from agent.service.monitor.comparison import BeforeAndAfter
from agent.service.monitor.entry import work
from agent.service.monitor.plan import (
    AssessedLoop,
    MonitorNews,
    MonitorPlan,
    SampleBatch,
    WatchAlert,
)
from agent.store.audit import BUMPLESS, Audit
from agent.store.database import Database, StoreError
from agent.store.watched import StoredAlert, Watched

_SAMPLES_IN_A_BATCH, _MAX_BATCH_S = 30, 30.0
# Batches wait in memory while the disk fails or hangs. Beyond this many, the oldest is lost.
_MAX_WAITING_BATCHES = 10
_BATCHES_UNTIL_STALE = 120
_LAST_SAVE_S = 5.0
_HANGS = "the history is not being saved: its disk hangs, or the computer is overloaded"

_log = structlog.get_logger()


class Monitor:
    """Records the pollers' samples, and shows each loop's health and each apply's outcome."""

    def __init__(self, plan: MonitorPlan, database: Database, worker: Executor | None) -> None:
        """Takes no `worker` where monitoring is off."""
        self.is_enabled = worker is not None
        self.assessed: dict[str, AssessedLoop] = {}
        self.ranks: dict[str, int] = {}
        """From 1 for the worst loop, and in that order."""
        self.counts = Counter({HealthStatus.UNKNOWN: len(plan.loops)})
        self.oscillations: tuple[SharedOscillation, ...] = ()
        self.comparisons: dict[str, BeforeAndAfter] = {}
        self.problem: str | None = None
        """Why samples are not being saved, or not assessed."""
        self.samples = self.assessments = self.history_bytes = 0
        self.on_alert: list[Callable[[WatchAlert], None]] = []
        self._plan = pickle.dumps(plan) if worker else b""
        self._database, self._worker, self._cpu_share = database, worker, plan.keys.cpu_share
        self._numbers = {loop.name: number for number, loop in enumerate(plan.loops)}
        self._batch_s = min(_SAMPLES_IN_A_BATCH * plan.poll_s, _MAX_BATCH_S)
        self._clock = asyncio.get_running_loop().time
        self._buffer, self._began_s = array("f"), self._clock()
        self._waiting = deque[SampleBatch](maxlen=_MAX_WAITING_BATCHES)
        self._unsaved_batches = 0
        self._has_a_batch, self._has_saved = asyncio.Event(), asyncio.Event()
        self._raised: set[tuple[int, str]] = set()

    @property
    def ranking(self) -> Ranking:
        """Returns the loops that have been assessed, worst first."""
        loops = (self.assessed[name].health for name in self.ranks if name in self.assessed)
        return Ranking(tuple(loops), self.oscillations)

    def status_of(self, loop: str) -> HealthStatus:
        assessed = self.assessed.get(loop)
        return assessed.health.status if assessed else HealthStatus.UNKNOWN

    def record(self, blocks: Sequence[Block], samples: Sequence[Sample]) -> None:
        fields: list[float] = []
        for block, sample in zip(blocks, samples, strict=True):
            number, now, time_s = self._numbers[block.name], sample.values, sample.time_s
            fields += number, time_s - self._began_s, now["pv"], now["sp"], now["op"], now["mode"]
        self._buffer.fromlist(fields)
        self.samples += len(samples)

    async def run(self) -> None:
        await asyncio.gather(self._cut_batches(), self._save_batches(), self._assess_loops())

    async def save_the_rest(self) -> None:
        """Saves what is in memory, once `run` has ended. It never waits long."""
        self._cut_a_batch()
        with suppress(TimeoutError):
            async with asyncio.timeout(_LAST_SAVE_S):
                for batch in self._waiting:
                    await self._ask(batch, is_last=True)

    async def _cut_batches(self) -> None:
        while True:
            # On the clock's multiples, so that an hour is made of whole batches.
            wait_s = -self._database.now_s() % self._batch_s
            await asyncio.sleep(wait_s if wait_s > self._batch_s / 100 else wait_s + self._batch_s)
            self._cut_a_batch()
            self._unsaved_batches += 1
            if self._unsaved_batches > _MAX_WAITING_BATCHES and not self.problem:
                self._note_problem(_HANGS)
            if self._unsaved_batches == _BATCHES_UNTIL_STALE:
                self._forget_the_health()
            self._has_a_batch.set()

    def _cut_a_batch(self) -> None:
        now_s, end_s = self._clock(), self._database.now_s()
        start_s = end_s - (now_s - self._began_s)
        self._waiting.append(SampleBatch(start_s, end_s, self._buffer.tobytes()))
        self._buffer, self._began_s = array("f"), now_s

    async def _save_batches(self) -> None:
        while True:
            await self._has_a_batch.wait()
            self._has_a_batch.clear()
            while self._waiting and await self._ask(batch := self._waiting[0]):
                if self._waiting and self._waiting[0] is batch:
                    self._waiting.popleft()
                self._unsaved_batches = len(self._waiting)
                self._note_problem(None)
                self._has_saved.set()

    async def _assess_loops(self) -> None:
        while True:
            await self._has_saved.wait()
            self._has_saved.clear()
            if news := await self._ask(None):
                await asyncio.sleep(news.cpu_s * (1 / self._cpu_share - 1))
                if news.has_more:
                    self._has_saved.set()

    async def _ask(self, batch: SampleBatch | None, *, is_last: bool = False) -> MonitorNews | None:
        try:
            news = await asyncio.get_running_loop().run_in_executor(
                self._worker, work, self._plan, batch, is_last
            )
        except StoreError as error:
            self._note_problem(f"{error}. {error.remedy}".rstrip("."))
        except Exception as error:  # The process died, or has a fault. The next call tries again.
            self._note_problem(f"monitoring failed ({type(error).__name__}: {error})")
        else:
            self._take(news)
            return news
        return None

    def _note_problem(self, problem: str | None) -> None:
        if problem and problem != self.problem:
            _log.warning("Samples are not being recorded", cause=problem)
        elif self.problem and not problem:
            _log.info("Samples are being recorded again")
        self.problem = problem

    def _forget_the_health(self) -> None:
        """Shows `unknown`, where an old assessment would pass for the present."""
        self.assessed, self.ranks, self.oscillations = {}, {}, ()
        self.counts = Counter({HealthStatus.UNKNOWN: len(self._numbers)})

    def _take(self, news: MonitorNews) -> None:
        for name, assessed in news.assessed.items():
            self.counts[self.status_of(name)] -= 1
            self.counts[assessed.health.status] += 1
            self.assessed[name] = assessed
        if news.order is not None:
            self.ranks = {name: rank for rank, name in enumerate(news.order, 1)}
            self.oscillations = news.oscillations
        for name, comparison in news.comparisons.items():
            before = self.comparisons.pop(name, None)
            if comparison:
                # The store may have been unable to take an alert.
                is_same = before and before.applied_s == comparison.applied_s
                alerts = before.alerts if before and is_same else comparison.alerts
                self.comparisons[name] = replace(comparison, alerts=alerts)
        for alert in news.alerts:
            self._raise(alert)
        for warning in news.warnings:
            _log.warning(warning)
        self.assessments += news.assessments
        self.history_bytes = news.history_bytes

    def _raise(self, alert: WatchAlert) -> None:
        if (alert.change, alert.kind) in self._raised:
            return
        self._raised.add((alert.change, alert.kind))
        stored = StoredAlert(alert.kind, self._database.now(), alert.message)
        if comparison := self.comparisons.get(alert.loop):
            self.comparisons[alert.loop] = replace(comparison, alerts=(*comparison.alerts, stored))
        _log.warning(alert.message, loop=alert.loop, reason=alert.kind)
        with suppress(StoreError):  # It is then raised once more after a restart.
            Watched(self._database).add_alert(alert.change, stored)
        Audit(self._database).record(
            BUMPLESS, "watch", alert.kind, alert.message, loop=alert.loop, run=alert.run
        )
        for listener in self.on_alert:
            listener(alert)
