"""Checks that a requested method and controller suit a loop's block, before any test."""

from dataclasses import replace

from agent.controller.profile import Profile
from agent.controller.tags import SETTING_TAGS
from agent.controller.transfer.selection import transfer_for
from agent.core.goals import GoalKind
from agent.core.reasons import Reason, Stop
from agent.core.remedies import Option
from agent.core.request import Controller, Method, Request, Rule
from agent.site.schema import Loop
from agent.tuning.goals.of_the_loop import goal_for


def suited_to(loop: Loop, request: Request) -> Request:
    """Returns the request, or the step test in its place on a block that softens setpoint steps.

    Without integral action, a setpoint step moves the output only as far as P acts on it.
    """
    softening = _softening(loop)
    if not softening or request.method in (Method.RELAY, Method.STEP):
        return request
    can_step = request.rule is not Rule.OVERSHOOT and loop.tags.manual_op is not None
    if request.method is Method.AUTO and can_step:
        return replace(request, method=Method.STEP)
    raise Stop(
        Reason.RULED_OUT,
        f"this block's {softening}, which rules out the setpoint steps of the "
        f"{request.rule if request.method is Method.AUTO else request.method} method.",
        f"Use {Option('method', 'step')} or relay"
        + (", and name the manual_op tag." * (not loop.tags.manual_op) or "."),
    )


def manual_notice(loop: Loop, request: Request) -> str | None:
    """Says why a method that otherwise stays in auto will put this loop in manual, if it will."""
    if request.method.drives_the_output:
        return None
    if suited_to(loop, request) != request:
        return (
            f"This block's {_softening(loop)}, so the auto method PUTS THE LOOP IN MANUAL and "
            "steps its output."
        )
    if transfer_for(Profile(loop)).needs_manual(SETTING_TAGS):
        return (
            "This block takes settings only in manual, so the loop passes through manual for a few "
            "scans at each change."
        )
    return None


def _softening(loop: Loop) -> str:
    weight = Profile(loop).fixed_weight
    if not weight:
        return "P term acts on PV, and not on the setpoint"
    if weight != 1:
        return f"P term acts on only {weight:.0%} of a setpoint step"
    return "setpoint passes a filter or a ramp" * loop.setpoint_filter


def check_request(loop: Loop, request: Request, *, tests: bool) -> None:
    """Raises Stop for a request that the block cannot carry out, so that no test is wasted."""
    request = suited_to(loop, request) if tests else request
    goal = (
        goal_for(loop, request.goal)[0]
        if request.rule is Rule.OPTIMAL or request.own
        else request.goal
    )
    if request.controller is Controller.P and goal.kind is not GoalKind.LEVEL:
        raise Stop(
            Reason.BAD_USAGE,
            f"P-only control leaves an offset, and so is only for {Option('goal', 'level')}.",
            f"Use that goal, or {Option('controller', 'pi')}.",
        )
    if request.detune != 1 and goal.kind in (GoalKind.LAMBDA, GoalKind.LEVEL):
        slower = Option("lambda_s" if goal.kind is GoalKind.LAMBDA else "max_deviation")
        raise Stop(
            Reason.BAD_USAGE,
            f"the {goal.kind} goal sets the loop's speed itself, and takes no {Option('detune')}.",
            f"For a slower loop, raise {slower}.",
        )
    if tests and request.method.drives_the_output and loop.tags.manual_op is None:
        raise Stop(
            Reason.BAD_USAGE,
            f"the {request.method} method sets the output, and the loop has no manual_op tag.",
            f"Name it in the site file, or use {Option('method', 'auto')}.",
        )
    if tests and request.method is Method.KAPPA and not loop.tracks_in_manual:
        raise Stop(
            Reason.RULED_OUT,
            "the kappa method returns to auto in mid-test, where this block would jump.",
            f"Use {Option('method', 'relay')} or auto.",
        )
    if request.controller is Controller.PPI and loop.tags.dead_time is None:
        raise Stop(
            Reason.BAD_USAGE,
            "PPI needs a block with a dead-time predictor, and the loop has no dead_time tag.",
            f"Name it in the site file if the block has one, or use {Option('controller', 'pi')}.",
        )
