"""Defines what a loop is tuned for, and the numbers that each goal takes."""

from dataclasses import dataclass, replace
from enum import StrEnum

from agent.core.reasons import Reason, Stop
from agent.core.remedies import Option

DEFAULT_OVERSHOOT_PERCENT = 2.0
MAX_OVERSHOOT_PERCENT = 50.0


class GoalKind(StrEnum):
    """Names what a loop is tuned for."""

    LOAD = "load"
    SETPOINT = "setpoint"
    LAMBDA = "lambda"
    LEVEL = "level"

    @property
    def description(self) -> str:
        return _KINDS[self][0]

    @property
    def numbers(self) -> tuple[str, ...]:
        """Returns the names of the numbers that it takes, as options and as site file keys."""
        return _KINDS[self][1]


_KINDS = {
    GoalKind.LOAD: ("The tightest rejection of loads", ()),
    GoalKind.SETPOINT: ("The fastest setpoint response within an overshoot", ("max_overshoot",)),
    GoalKind.LAMBDA: (
        "A closed-loop time constant, or an integrating process's arrest time",
        ("lambda_s",),
    ),
    GoalKind.LEVEL: (
        "Averaging level: the smoothest flow that keeps PV within a deviation",
        ("max_flow_change", "max_deviation"),
    ),
}
GOAL_NUMBERS = tuple(name for kind in GoalKind for name in kind.numbers)


@dataclass(frozen=True)
class Goal:
    """Holds a goal, with None for what is left open or does not belong to it.

    The field names are the keys of the site file's goal table and of the result's JSON.
    """

    kind: GoalKind | None = None
    max_overshoot: float | None = None
    """In percent of the setpoint step."""
    lambda_s: float | None = None
    max_flow_change: float | None = None
    """The largest step of the load, as the output change that balances it."""
    max_deviation: float | None = None
    """In PV units."""

    @property
    def stated(self) -> dict[str, float]:
        """Returns the numbers that it has, by name."""
        numbers = {name: getattr(self, name) for name in GOAL_NUMBERS}
        return {name: value for name, value in numbers.items() if value is not None}

    @property
    def missing(self) -> list[str]:
        """Returns the names of the numbers that its kind takes and that it lacks."""
        return [
            name for name in (self.kind.numbers if self.kind else ()) if name not in self.stated
        ]

    def with_its_kind(self) -> "Goal":
        """Returns the goal with the kind that its numbers imply. Raises Stop if they clash."""
        owners = {name: kind for kind in GoalKind for name in kind.numbers if name in self.stated}
        kind = self.kind or next(iter(owners.values()), None)
        for name, owner in owners.items():
            if owner is not kind:
                seen = f"{Option(name)} is for the {owner} goal, and not for the {kind} goal."
                raise Stop(Reason.BAD_USAGE, seen, "Give the numbers of one goal.")
        return replace(self, kind=kind)

    def over(self, default: "Goal") -> "Goal":
        """Returns the goal with what it leaves open taken from a default of the same kind."""
        if self.kind not in (None, default.kind):
            return self
        return Goal(default.kind, **default.stated | self.stated)


NO_GOAL = Goal()
