"""Decides when a live test has identified the process well enough, or needs a larger step."""

import numpy as np

from agent.identification.acceptance import (
    TARGET_UNCERTAINTY_COST,
    TYPICAL_BACKLASH,
    is_validated,
    rules_out_tuning,
    shows_the_gain,
)
from agent.identification.validation import ModelValidation
from agent.site.schema import Loop

# Each further move buys less, so the target for the uncertainty cost doubles in this many.
_MOVES_TO_DOUBLE_THE_TARGET = 60
# Until so many moves, a test goes on for a step of a second size, or to confirm a new term.
_MOVES_TO_CONFIRM = 6
# Of the test's moves: backlash that only makes the settings slower.
_HARMLESS_BACKLASH = 0.18


def is_settled(
    validation: ModelValidation | None, moves: int, loop: Loop, was_at_rest: bool = True
) -> bool:
    """Tells whether the test may end after this many moves."""
    if validation is None:
        return False
    identified = validation.identified
    is_unsure_of_the_valve = identified.fit.has_valve_fault and not identified.valve_fault
    needs_confirming = (
        validation.has_new_term or is_unsure_of_the_valve or needs_a_wider_step(validation, loop)
    )
    if moves < _MOVES_TO_CONFIRM and needs_confirming:
        return False
    # In a few moves, a load that wanders can pass for one term, or for a part of the response.
    if (identified.fit.terms or not was_at_rest) and moves <= _MOVES_TO_CONFIRM / 2:
        return False
    if identified.hints_at_backlash and moves <= 2:
        return False  # At a single reversal, it passes for more lag.
    if rules_out_tuning(identified.valve_fault, loop) and not validation.has_new_term:
        return True
    target = TARGET_UNCERTAINTY_COST * (1 + moves / _MOVES_TO_DOUBLE_THE_TARGET)
    is_certain = validation.uncertainty_cost < target
    return is_certain and is_validated(validation) and shows_the_gain(identified)


def needs_a_wider_step(validation: ModelValidation | None, loop: Loop) -> bool:
    """Tells whether the next step should be as large as it may be.

    In steps of one size, backlash passes for a lower gain or an unstable pole.
    """
    if validation is None or validation.uncertainty_cost > TARGET_UNCERTAINTY_COST:
        return True
    identified = validation.identified
    backlash = min(identified.undetected_backlash, TYPICAL_BACKLASH * loop.op_span)
    is_unstable = identified.model.den[-1] < 0
    may_hide = backlash > _HARMLESS_BACKLASH * float(np.ptp(identified.record.op))
    return is_unstable or may_hide or not shows_the_gain(identified)
