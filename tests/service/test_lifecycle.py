"""Tests that the one lifecycle table gives the released states and commands."""

import functools
import itertools

import pytest

from agent.runtime.lifecycle import BETWEEN_JOBS, State, after, route, states_allowing
from agent.service.commands import Command


def test_the_states_that_allow_each_command():
    assert {each: " ".join(states_allowing(each.event)) for each in Command} == {
        "start": "Idle Proposed",
        "abort": "Checking Testing Retuning Applying Verifying",
        "apply": "Proposed",
        "discard": "Proposed",
        "rollback": "Idle Proposed Applying Verifying",
        "retune": "Idle Proposed",
    }


def test_a_job_can_end_in_any_state_and_follow_a_recovery():
    targets = (*BETWEEN_JOBS, State.RESTORING, State.CHECKING, State.APPLYING)
    for state, target in itertools.product(State, targets):
        assert functools.reduce(after, route(state, target), state) is target


@pytest.mark.parametrize("target", [State.TESTING, State.VERIFYING])
def test_no_route_passes_over_the_checks_or_the_write(target):
    with pytest.raises(RuntimeError, match="cannot follow"):
        route(State.IDLE, target)
