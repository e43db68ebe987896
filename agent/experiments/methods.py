"""Picks the experiment that a request runs."""

from agent.core.findings import Findings
from agent.core.goals import NO_GOAL
from agent.core.request import Controller, Method, Request, Rule
from agent.experiments.auto import auto_test
from agent.experiments.baseline import Baseline
from agent.experiments.good_gain import good_gain_test
from agent.experiments.kappa import kappa_test
from agent.experiments.overshoot.experiment import overshoot_pid_test, overshoot_test
from agent.experiments.relay.experiment import relay_test
from agent.experiments.rig import Rig
from agent.experiments.step import step_test
from agent.tuning.goals.of_the_loop import goal_for
from agent.tuning.rules.optimal import constraints_of


async def experiment(
    rig: Rig, baseline: Baseline, request: Request, earlier_relay: Findings | None
) -> Findings:
    """Runs the request's test. Only the kappa test uses an `earlier_relay` run."""
    constraints = constraints_of(request, rig.profile.abilities(rig.settings), baseline.pv.noise_sd)
    goal = goal_for(rig.loop, request.goal)[0] if request.rule is Rule.OPTIMAL else NO_GOAL
    match request:
        case Request(method=Method.AUTO):
            return await auto_test(rig, baseline, constraints, goal)
        case Request(method=Method.STEP):
            return await step_test(rig, baseline, constraints, goal)
        case Request(method=Method.KAPPA):
            return await kappa_test(rig, baseline, earlier_relay)
        case Request(method=Method.RELAY):
            return await relay_test(rig, baseline)
        case Request(method=Method.GOOD_GAIN):
            return await good_gain_test(rig, baseline)
        case Request(rule=Rule.OVERSHOOT, controller=Controller.PID):
            return await overshoot_pid_test(rig, baseline)
    return await overshoot_test(rig, baseline)
