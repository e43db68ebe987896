"""Defines what each goal's design takes and returns."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from agent.core.abilities import Abilities
from agent.core.goals import Goal
from agent.core.reasons import Stop
from agent.core.request import Controller
from agent.lti.closed_loop import ClosedLoop
from agent.lti.model import Model
from agent.lti.settings import Settings
from agent.tuning.robust import Constraints, UncertainModel


@dataclass(frozen=True)
class DesignProblem:
    """Holds the models, the goal with all its numbers, and what limits the settings."""

    plants: UncertainModel
    goal: Goal
    constraints: Constraints
    block: Abilities
    controller: Controller = Controller.PI

    def constrained(self, constraints: Constraints) -> "DesignProblem":
        return replace(self, constraints=constraints)

    def closed_loop(self, plant: Model, settings: Settings) -> ClosedLoop:
        """Returns the loop whose responses are those of the process, behind any filter on PV."""
        return ClosedLoop(plant, settings, self.block.derivative_on_error, self.block.pv_filter_s)


@dataclass(frozen=True)
class GoalDesign:
    """Holds the settings that come nearest to a goal."""

    settings: Settings
    cost: float
    """In the goal's own measure, of which less is better. It shows what a limit costs."""
    notes: tuple[str, ...] = ()
    refusal: Stop | None = None
    """Set where settings that miss the goal must not be proposed."""


GoalSolver = Callable[[DesignProblem], GoalDesign | None]
"""Returns None if no settings keep the constraints."""
