"""Forwards names from `acceptance` until the experiments import them from there."""

from agent.identification import acceptance

_LEAST_BAND, MAX_VALVE_BAND = acceptance.MIN_VALVE_BAND, acceptance.MAX_VALVE_BAND
valve_stop, valve_warning = acceptance.valve_stop, acceptance.valve_warning
_describe = acceptance.describe_valve_fault
