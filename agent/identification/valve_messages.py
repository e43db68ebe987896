"""Words a valve fault as a warning, or as a reason to stop."""

from agent.core.features import ValveFault, ValveFaultKind
from agent.core.reasons import Reason, Stop

# Of the output's range: a band below the first is no fault, and one above the second no tuning.
_LEAST_BAND, MAX_VALVE_BAND = 0.003, 0.02
FIX_THE_VALVE = "No settings can cure that: have the valve and its positioner checked."


def valve_warning(fault: ValveFault) -> str:
    return f"T{_describe(fault)[1:]} The settings are less exact for it, and the loop may cycle."


def valve_stop(fault: ValveFault) -> Stop:
    return Stop(Reason.VALVE_FAULT, _describe(fault), FIX_THE_VALVE)


def _describe(fault: ValveFault) -> str:
    if fault.trouble is ValveFaultKind.STICTION:
        return f"the valve seems to stick until the output has moved by about {fault.band:.2g}."
    if fault.trouble is ValveFaultKind.DEAD_BAND:
        return f"the valve seems to stick or have play: it ignored a move of {fault.band:.2g}."
    return f"the valve seems to have play of about {fault.band:.2g} in output units."
