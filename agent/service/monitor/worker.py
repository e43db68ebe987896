"""Does all of monitoring's work that takes time. It runs in a process of its own."""

import math
import time
from contextlib import closing
from dataclasses import replace

from agent.monitoring.findings import HealthStatus, LoopHealth
from agent.monitoring.health import health_of
from agent.monitoring.ranking import rank
from agent.service.monitor import archive
from agent.service.monitor.comparison import BeforeAndAfter, RunningComparison
from agent.service.monitor.indices import DAY_S, HOUR_S
from agent.service.monitor.plan import (
    AssessedLoop,
    MonitoredLoop,
    MonitorNews,
    MonitorPlan,
    SampleBatch,
    WatchAlert,
)
from agent.service.monitor.queue import AssessmentQueue
from agent.service.monitor.saved_health import save_health, saved_health
from agent.service.monitor.watch import SAMPLES_TO_LEAVE, ApplyWatch
from agent.service.monitor.windows import window_of
from agent.store.database import Database
from agent.store.history import (
    RAW,
    DamagedHistoryError,
    History,
    history_bytes,
    history_to_write,
    set_history_aside,
)
from agent.store.watched import JobSpan, Watched

# A batch or a stop waits for one turn of assessments.
_TURN_CPU_S = 1.0
# Unpickling an answer holds up the service's event loop.
_LOOPS_IN_AN_ANSWER = 100
_SAVED_HEALTH_LASTS_S = 2 * HOUR_S
_MAX_SHARE_FOR_RANKING, _CHEAP_RANKING_S = 0.2, 0.1
# Grouping compares cycles in pairs, and each takes up to 32 kB. Only the clearest are kept.
_MAX_CYCLES = 500


class MonitorWorker:
    """Keeps the history, assesses and ranks the loops, and watches the applies."""

    def __init__(self, plan: MonitorPlan) -> None:
        self._plan, self._loops = plan, {loop.name: loop for loop in plan.loops}
        self._queue = AssessmentQueue(plan.loops, plan.keys.assess_every_s)
        self._now_s = 0.0
        """The end of the last batch, saved or not."""
        self._news = MonitorNews()
        self._assessed: dict[str, AssessedLoop] = {}
        self._shown: dict[str, AssessedLoop] = {}
        self._to_send: dict[str, AssessedLoop] = {}
        self._cycles: dict[str, tuple[bool, float]] = {}
        """How clear each cycle is whose samples are kept."""
        self._has_unranked = self._has_a_new_verdict = False
        self._unranked_cpu_s = self._ranking_cpu_s = 0.0
        self._changes: dict[str, JobSpan] = {}
        self._watches: dict[str, ApplyWatch] = {}
        self._comparisons: dict[str, BeforeAndAfter] = {}
        self._raised: set[tuple[int, str]] = set()
        self._has_begun = False

    def work(self, batch: SampleBatch | None, *, is_last: bool) -> MonitorNews:
        plan, began_s = self._plan, time.process_time()
        try:
            with history_to_write(plan.state_dir, plan.keys.min_free_mb * 1e6) as history:
                if batch is None:
                    self._assess(history)
                else:
                    self._save(history, batch, is_last)
        except DamagedHistoryError as error:
            aside = set_history_aside(plan.state_dir)
            self._news.warnings.append(f"{error}. It is now {aside.name}, and another has begun")
        news, self._news = self._news, MonitorNews()
        for name in list(self._to_send)[:_LOOPS_IN_AN_ANSWER]:
            news.assessed[name] = self._to_send.pop(name)
        news.has_more |= bool(self._to_send)
        news.history_bytes, news.cpu_s = (
            history_bytes(plan.state_dir),
            time.process_time() - began_s,
        )
        return news

    def _save(self, history: History, batch: SampleBatch, is_last: bool) -> None:
        plan, self._now_s = self._plan, batch.end_s
        with closing(Database(plan.state_dir)) as database:
            if not self._has_begun:
                self._begin(history, database)
            longest_s = max(loop.max_test_s for loop in plan.loops)
            jobs = Watched(database).jobs_since(batch.start_s - longest_s)
            self._follow(jobs)
            try:
                self._add(history, batch, jobs)
                if not is_last:
                    self._tend(history, database)
            finally:  # Even on a full disk, where this makes room.
                archive.drop_the_old(history, plan.keys, self._now_s)

    def _add(self, history: History, batch: SampleBatch, jobs: list[JobSpan]) -> None:
        if history.end_s() == batch.end_s:  # It comes again if the work after it failed.
            return
        loops = list(archive.rows_by_loop(batch, self._plan.loops, jobs))
        with history.transaction():
            history.add_batch(RAW, batch.start_s, batch.end_s, loops)
        for name, rows in loops:
            self._queue.note_samples(name, rows)

    def _tend(self, history: History, database: Database) -> None:
        archive.sum_up_finished_hours(history, self._plan.loops, self._now_s, self._health_of)
        with history.transaction():
            for name, change in self._changes.items():
                self._keep_watch(history, database, self._loops[name], change)

    def _begin(self, history: History, database: Database) -> None:
        self._follow(list(Watched(database).last_changes_of_settings().values()))
        for loop in self._plan.loops:
            saved = saved_health(history, loop.name, loop.facts)
            since_s = max(self._since_s(loop), self._now_s - _SAVED_HEALTH_LASTS_S)
            if saved and saved.at_s > since_s:
                self._note(saved)
        self._has_begun = True

    def _follow(self, jobs: list[JobSpan]) -> None:
        """Notes each apply and rollback, whoever made it. What was known of the loop is void."""
        for job in sorted(jobs):
            known = self._changes.get(job.loop)
            if job.changed_settings and job.loop in self._loops and (not known or known < job):
                self._changes[job.loop] = job
                self._watches.pop(job.loop, None)
                self._queue.note_assessed(job.loop, -math.inf, 0.0)
                self._comparisons.pop(job.loop, None)
                self._news.comparisons[job.loop] = None

    def _keep_watch(
        self, history: History, database: Database, loop: MonitoredLoop, change: JobSpan
    ) -> None:
        keys, age_s = self._plan.keys, self._now_s - change.closed_s
        if change.purpose != "apply":
            return
        span_s = keys.compare_hours * HOUR_S
        if loop.name not in self._comparisons or age_s < span_s + HOUR_S:
            sums = RunningComparison.brought_up_to_date(
                history, change, span_s, loop.facts.op_limits
            )
            sums.save(history, loop.name)
            alerts = tuple(Watched(database).alerts_of(change.change))
            self._raised |= {(change.change, alert.kind) for alert in alerts}
            if (result := sums.result(change, alerts)) != self._comparisons.get(loop.name):
                self._comparisons[loop.name] = self._news.comparisons[loop.name] = result
        if age_s > keys.watch_days * DAY_S:
            self._watches.pop(loop.name, None)
            return
        watch = self._watches.get(loop.name) or ApplyWatch.of(change, database)
        self._watches[loop.name] = watch
        # Far enough back for a link that is polled ten times less often than asked.
        from_s = max(self._now_s - 10 * SAMPLES_TO_LEAVE * self._plan.poll_s, change.closed_s)
        recent = history.samples(loop.name, RAW, from_s, self._now_s)[-SAMPLES_TO_LEAVE:]
        self._raise(watch.departure(recent, loop.facts, keys.range_margin / 100))

    def _raise(self, alert: WatchAlert | None) -> None:
        if alert and (alert.change, alert.kind) not in self._raised:
            self._raised.add((alert.change, alert.kind))
            self._news.alerts.append(alert)

    def _assess(self, history: History) -> None:
        if not self._has_begun:
            return
        began_s, done = time.process_time(), list[AssessedLoop]()
        span_s = self._plan.keys.compare_hours * HOUR_S
        fresh = [n for n, w in self._watches.items() if self._now_s - w.apply.closed_s < span_s]
        for loop in self._queue.due(self._now_s, fresh):
            if time.process_time() - began_s > _TURN_CPU_S:
                self._news.has_more = True
                break
            done.append(AssessedLoop(health := self._assess_one(history, loop), self._now_s))
            self._note(done[-1])
            if watch := self._watches.get(loop.name):
                self._raise(watch.oscillation(health))
        self._news.assessments += len(done)
        self._unranked_cpu_s += time.process_time() - began_s
        if self._is_ranking_due():
            self._rank()
        with history.transaction():
            for assessed in done:
                save_health(history, assessed)

    def _assess_one(self, history: History, loop: MonitoredLoop) -> LoopHealth:
        recording = window_of(
            history, loop.name, loop.facts, self._plan.poll_s, self._since_s(loop), self._now_s
        )
        try:
            return health_of(recording)
        except Exception as error:  # One loop's odd samples must not stop the others' monitoring.
            note = f"The assessment failed ({type(error).__name__}: {error})."
            return LoopHealth(loop.name, HealthStatus.UNKNOWN, {}, notes=(note,), facts=loop.facts)

    def _note(self, assessed: AssessedLoop) -> None:
        health, name = assessed.health, assessed.health.loop
        before, self._assessed[name] = self._assessed.get(name), assessed
        covered_s = health.metrics.get("duration_s", 0.0)
        if before and _verdict(before.health) != _verdict(health):
            covered_s = min(covered_s, self._plan.keys.assess_every_s)  # The change is that young.
        self._queue.note_assessed(name, assessed.at_s, covered_s)
        self._has_unranked = True
        if before is None or _verdict(before.health) != _verdict(health):
            self._show(health)  # It need not wait for the ranking.
            self._has_a_new_verdict = True
        self._cycles.pop(name, None)
        if health.cycle:
            self._cycles[name] = "period_s" in health.metrics, health.cycle.scores.get("share", 0.0)
        if len(self._cycles) > _MAX_CYCLES:
            del self._cycles[faintest := min(self._cycles, key=self._cycles.__getitem__)]
            last = self._assessed[faintest]
            self._assessed[faintest] = replace(last, health=replace(last.health, cycle=None))

    def _is_ranking_due(self) -> bool:
        if self._has_a_new_verdict and not self._news.has_more:
            return True
        allowed_s = max(_MAX_SHARE_FOR_RANKING * self._unranked_cpu_s, _CHEAP_RANKING_S)
        return self._has_unranked and self._ranking_cpu_s <= allowed_s

    def _rank(self) -> None:
        began_s = time.process_time()
        ranking = rank(each.health for each in self._assessed.values())
        for health in ranking.loops:
            self._show(health)
        self._news.order = tuple(health.loop for health in ranking.loops)
        self._news.oscillations = ranking.oscillations
        self._has_unranked = self._has_a_new_verdict = False
        self._unranked_cpu_s, self._ranking_cpu_s = 0.0, time.process_time() - began_s

    def _show(self, health: LoopHealth) -> None:
        shown = AssessedLoop(replace(health, cycle=None), self._assessed[health.loop].at_s)
        if shown != self._shown.get(health.loop):
            self._shown[health.loop] = self._to_send[health.loop] = shown

    def _since_s(self, loop: MonitoredLoop) -> float:
        return self._changes[loop.name].closed_s if loop.name in self._changes else -math.inf

    def _health_of(self, loop: str) -> LoopHealth | None:
        assessed = self._shown.get(loop)
        return assessed.health if assessed else None


def _verdict(health: LoopHealth) -> object:
    return health.status, {finding.kind for finding in health.findings}
