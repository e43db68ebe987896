"""Assesses many loops at once, in processes of their own.

They are plain child processes that run this module, and exchange pickles over their pipes.
`multiprocessing` would import the caller's main script again, which breaks one without a guard.
A loop that a worker does not answer is assessed here, so a worker can only cost time.
"""

import os
import pickle
import subprocess
import sys
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from queue import SimpleQueue

from agent.monitoring.findings import HealthStatus, LoopHealth
from agent.monitoring.health import health_of
from agent.monitoring.recording import LoopRecording

MAX_WORKERS = 4
"""Each takes about 100 MB."""
_LOOPS_PER_WORKER = 20
"""Fewer are assessed in the time that it takes to start one."""


def workers_for(loops: int) -> int:
    """Returns how many processes are worth starting, which may be none."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    count = min(cores or 1, MAX_WORKERS, loops // _LOOPS_PER_WORKER)
    return count if count > 1 and sys.executable and not getattr(sys, "frozen", False) else 0


def assessed(
    recordings: Iterable[LoopRecording], workers: int
) -> Iterator[tuple[LoopRecording, LoopHealth]]:
    """Yields each recording with its health, in their order, and holds only a few at a time."""
    if not workers:
        yield from ((each, _health_or_unknown(each)) for each in recordings)
        return
    idle: SimpleQueue[_HealthWorker] = SimpleQueue()

    def assess(recording: LoopRecording) -> tuple[LoopRecording, LoopHealth]:
        worker = idle.get()
        try:
            return recording, worker.answer(recording) or _health_or_unknown(recording)
        finally:
            idle.put(worker)

    with ExitStack() as stack:
        for _ in range(workers):
            idle.put(worker := _HealthWorker())
            stack.callback(worker.end)
        threads = ThreadPoolExecutor(workers, "assess")
        stack.callback(threads.shutdown, cancel_futures=True)
        waiting: deque[Future[tuple[LoopRecording, LoopHealth]]] = deque()
        for recording in recordings:
            waiting.append(threads.submit(assess, recording))
            if len(waiting) > 4 * workers:
                yield waiting.popleft().result()
        yield from (each.result() for each in waiting)


def _health_or_unknown(recording: LoopRecording) -> LoopHealth:
    try:
        return health_of(recording)
    except Exception as error:  # One odd recording must not cost a unit its assessment.
        note = f"Its assessment failed, which is a fault of Bumpless: {error!r}."
        notes = (*recording.notes, note)
        return LoopHealth(recording.name, HealthStatus.UNKNOWN, {}, (), notes, recording.facts)


class _HealthWorker:
    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        settings = {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
        with suppress(OSError):
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ | settings,
                start_new_session=True,  # Ctrl-C is for the parent, which then ends it.
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )

    def answer(self, recording: LoopRecording) -> LoopHealth | None:
        if not (process := self._process):
            return None
        assert process.stdin and process.stdout
        try:
            pickle.dump(recording, process.stdin)
            process.stdin.flush()
            health: LoopHealth = pickle.load(process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            self.end()
            return None
        return health

    def end(self) -> None:
        if process := self._process:
            self._process = None
            with suppress(OSError), process:
                process.kill()


def _serve() -> None:
    """Answers recordings until the parent closes the pipe, or dies."""
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    with suppress(EOFError):
        while True:
            pickle.dump(_health_or_unknown(pickle.load(sys.stdin.buffer)), answers)
            answers.flush()


if __name__ == "__main__":
    _serve()
