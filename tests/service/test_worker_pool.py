"""Tests fits in worker processes."""

import os
import pickle
import time
from concurrent.futures.process import BrokenProcessPool
from dataclasses import replace

import psutil
import pytest

from agent.core.reasons import Stop
from agent.core.request import Choices, Method
from agent.service.worker_pool import WorkerPool
from hil_sim.virtual_time import VirtualTimeLoop
from tests.harness import heater, tuned_by


@pytest.mark.slow
@pytest.mark.parametrize("method", list(Method))
def test_each_method_gives_the_same_when_its_maths_is_sent_away(tmp_path, monkeypatch, method):
    plant = heater(valve={"backlash": 0.3})
    _, here = tuned_by(tmp_path / "here", plant, method)
    run_here = VirtualTimeLoop.run_in_executor

    def run_away(self, executor, *call):
        function, *args = pickle.loads(pickle.dumps(call))
        return run_here(self, executor, lambda: pickle.loads(pickle.dumps(function(*args))))

    monkeypatch.setattr(VirtualTimeLoop, "run_in_executor", run_away)
    _, away = tuned_by(tmp_path / "away", plant, method)
    assert here.settings and replace(away, run=here.run) == here


@pytest.mark.slow
def test_a_stop_comes_back_and_a_dead_process_is_replaced():
    with WorkerPool(1) as fits:
        fits.give_way_when(lambda: True)
        with pytest.raises(Stop, match="not between") as raised:
            fits.submit(Choices(ms=99.0).request).result()
        assert raised.value.reason == "bad-usage"
        first = fits.submit(os.getpid).result()
        with pytest.raises(BrokenProcessPool):
            fits.submit(os._exit, 1).result()
        assert fits.submit(os.getpid).result() not in (first, os.getpid())


@pytest.mark.slow
def test_a_dead_process_leaves_no_fit_waiting_behind_a_cancelled_one():
    with WorkerPool(1) as fits:
        process = psutil.Process(fits.submit(os.getpid).result())
        running = fits.submit(time.sleep, 60)
        waiting = [fits.submit(abs, -number) for number in range(6)]
        assert waiting[4].cancel()
        time.sleep(0.5)
        process.kill()
        assert isinstance(running.exception(60), BrokenProcessPool)
        assert waiting[5].result(60) == 5
