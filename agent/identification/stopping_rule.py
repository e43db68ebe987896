"""When a fitted test has seen enough, and when it needs a step of another size."""

import numpy as np

from agent.identification.disturbances import DisturbanceKind
from agent.identification.validation import ModelValidation
from agent.site.schema import Loop

_MOST_MISFIT, _MOST_FORECAST_ERROR = 0.025, 0.12
# Each further move buys less, so a long test asks for less.
_LITTLE_DOUBT, _USUAL_MOVES, _MORE_DOUBT_EACH_MOVE = 0.09, 4, 0.015
_MUCH_DOUBT = 0.3
_MOVES_FOR_TWO_SIZES, _MOST_MOVES_FOR_NEWS = 5, 8
# Of the output's range: this much play is common.
ORDINARY_BACKLASH = 0.01
# Of the test's moves: play that only makes the settings slower, and a band that swallows them.
_HARMLESS_PLAY, _MOST_BAND = 0.18, 0.65
# A valve that sticks gives PV only a few jumps, whose size is the band times the gain.
_MOST_STICKING = 0.4


def is_settled(validation: ModelValidation | None, moves: int, loop: Loop) -> bool:
    most_doubt = _LITTLE_DOUBT + _MORE_DOUBT_EACH_MOVE * max(moves - _USUAL_MOVES, 0)
    if validation is None or (validation.is_news and moves < _MOST_MOVES_FOR_NEWS):
        return False
    if moves < _MOVES_FOR_TWO_SIZES and needs_a_wider_step(validation, loop):
        return False
    return is_explained(validation) and validation.doubt < most_doubt


def needs_a_wider_step(validation: ModelValidation | None, loop: Loop) -> bool:
    """In steps of one size, play in the valve passes for a lower gain, or an unstable pole."""
    if validation is None or validation.doubt > _MUCH_DOUBT:
        return True
    identity = validation.identity
    play = min(identity.hidden_play, ORDINARY_BACKLASH * loop.op_span)
    is_unstable = identity.model.den[-1] < 0
    return is_unstable or play > _HARMLESS_PLAY * float(np.ptp(identity.record.op))


def is_explained(validation: ModelValidation) -> bool:
    identity, fault = validation.identity, validation.identity.valve_fault
    most_band = _MOST_STICKING if DisturbanceKind.STICTION in identity.found else _MOST_BAND
    if fault and fault.band > most_band * float(np.ptp(identity.record.op)):
        return False  # The valve hardly moved, so any gain would do.
    return identity.misfit < _MOST_MISFIT and validation.validation_error < _MOST_FORECAST_ERROR
