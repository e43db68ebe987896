"""Tests that the worker processes leave all signals to the service."""

import os
import signal

import psutil

from agent.service.worker_pool import WorkerPool
from tests.cli.processes import posix_only


@posix_only
def test_a_worker_outlives_the_terminals_signals_even_as_it_starts():
    earlier = set(psutil.Process().children())
    with WorkerPool(1) as fits:
        started = set(psutil.Process().children()) - earlier
        for process in started:
            for number in (signal.SIGINT, signal.SIGQUIT, signal.SIGHUP, signal.SIGUSR1):
                process.send_signal(number)
        assert fits.submit(os.getpid).result(60) in {process.pid for process in started}
        assert fits.submit(os.getpgrp).result(60) != os.getpgrp()
