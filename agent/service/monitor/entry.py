"""Names the work for the monitoring process, without loading its 40 MB of maths in the service."""

import functools
import pickle
from typing import TYPE_CHECKING

from agent.service.monitor.plan import MonitorNews, SampleBatch

if TYPE_CHECKING:
    from agent.service.monitor.worker import MonitorWorker

WORKER_MODULE = "agent.service.monitor.worker"


def work(plan: bytes, batch: SampleBatch | None, is_last: bool = False) -> MonitorNews:
    """Saves a batch, or without one, takes a turn of assessments. Raises StoreError.

    The pickled plan comes with each call, so that a process which replaces a dead one can go on.
    """
    return _worker_for(plan).work(batch, is_last=is_last)


@functools.lru_cache(maxsize=1)
def _worker_for(plan: bytes) -> "MonitorWorker":
    from agent.service.monitor.worker import MonitorWorker

    return MonitorWorker(pickle.loads(plan))
