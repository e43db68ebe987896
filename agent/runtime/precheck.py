"""Checks a loop as a test would before it starts, and writes nothing."""

import asyncio
import math
from dataclasses import dataclass

from agent.controller.block import Block
from agent.core.reasons import Stop
from agent.core.samples import Sample, Trace
from agent.experiments.baseline import MIN_BASELINE_SAMPLES, Baseline, assess, baseline_problem
from agent.runtime.messages import as_stop
from agent.supervision.readiness import readiness_problems
from drivers.base import LinkError

_MAX_WATCH_S = 5.0
_MIN_SAMPLES_TO_JUDGE = 10


@dataclass(frozen=True)
class Precheck:
    """Holds what would keep a test from starting, and what was read."""

    problems: list[Stop]
    sample: Sample | None = None
    baseline: Baseline | None = None
    """None also where the sample time is too long for a quick check of noise and steadiness."""


async def precheck(block: Block) -> Precheck:
    sample_time_s = block.loop.sample_time_s
    count = min(MIN_BASELINE_SAMPLES, int(_MAX_WATCH_S / sample_time_s))
    trace = Trace()
    for _ in range(max(count, 1)):
        try:
            sample = await block.read()
        except LinkError as error:
            return Precheck([as_stop(error)])
        problems = list(readiness_problems(block, sample))
        if problems or count < _MIN_SAMPLES_TO_JUDGE:
            return Precheck(problems, sample)
        trace.append(sample.time_s, sample["pv"], sample["sp"], sample["op"])
        await asyncio.sleep(sample_time_s)
    settings = block.profile.from_native(sample.values)
    baseline = assess(block.loop, settings, trace.since(trace.time_s[0]))
    problem = baseline_problem(baseline, math.isfinite(settings.ti_s))
    return Precheck([problem] if problem else [], sample, baseline)
