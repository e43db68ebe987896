"""Decides when a live test has identified the process well enough, or needs a larger step."""

import numpy as np

from agent.identification.acceptance import TYPICAL_BACKLASH, is_explained
from agent.identification.validation import ModelValidation
from agent.site.schema import Loop

# The uncertainty cost at which a test ends. Each further move buys less, so the target rises.
_TARGET_COST, _TYPICAL_MOVES, _EXTRA_COST_PER_MOVE = 0.09, 4, 0.015
# Above this uncertainty cost, more steps of the same size would help too slowly.
_COST_FOR_A_WIDER_STEP = 0.3
# Until so many moves, a test goes on for a step of a second size, or after a new disturbance.
_MOVES_FOR_TWO_SIZES, _MAX_MOVES_FOR_DISTURBANCES = 5, 8
# Of the test's moves: backlash that only makes the settings slower.
_HARMLESS_BACKLASH = 0.18


def is_settled(validation: ModelValidation | None, moves: int, loop: Loop) -> bool:
    """Tells whether the test may end after this many moves."""
    if validation is None:
        return False
    if validation.has_new_disturbance and moves < _MAX_MOVES_FOR_DISTURBANCES:
        return False
    if moves < _MOVES_FOR_TWO_SIZES and needs_a_wider_step(validation, loop):
        return False
    target = _TARGET_COST + _EXTRA_COST_PER_MOVE * max(moves - _TYPICAL_MOVES, 0)
    return is_explained(validation) and validation.uncertainty_cost < target


def needs_a_wider_step(validation: ModelValidation | None, loop: Loop) -> bool:
    """Tells whether the next step should be larger.

    In steps of one size, backlash passes for a lower gain or an unstable pole.
    """
    if validation is None or validation.uncertainty_cost > _COST_FOR_A_WIDER_STEP:
        return True
    identified = validation.identified
    backlash = min(identified.undetected_backlash, TYPICAL_BACKLASH * loop.op_span)
    is_unstable = identified.model.den[-1] < 0
    return is_unstable or backlash > _HARMLESS_BACKLASH * float(np.ptp(identified.record.op))
