"""Monitors the service's loops. It only ever reads from the plant.

    pollers -> Monitor  -> batches -> MonitorWorker -> History -> windows -> health_of, rank
      on the event loop    |            in a process of low priority

The event loop only appends numbers to a buffer, and takes the worker's findings.
"""
