"""Reads the one String in which an HMI gives Retune a goal, such as "level 20 25 controller=p"."""

import re

from agent.core.goals import GOAL_NUMBERS, GoalKind

NAMED_OPTIONS = (*GOAL_NUMBERS, "controller")

_MAX_LENGTH = 200
_FORMS = "load, setpoint OVERSHOOT, lambda SECONDS or level FLOW_CHANGE DEVIATION"


def options_in(text: str) -> dict[str, str]:
    """Returns the options by name, with their values unchecked. Raises ValueError for bad text.

    A goal's numbers follow it in their order, or as name=value.
    """
    if len(text) > _MAX_LENGTH:
        raise ValueError(f"The text is too long for a goal. Give {_FORMS}.")
    words = re.sub(r"\s*=\s*", "=", text.lower()).split()
    named = [(word.partition("=")[0], word.partition("=")[2]) for word in words if "=" in word]
    if unknown := [name for name, _ in named if name not in NAMED_OPTIONS]:
        raise ValueError(f"{unknown[0]!r} is no option here. Use: {', '.join(NAMED_OPTIONS)}.")
    pairs = [*_in_their_order([word for word in words if "=" not in word]), *named]
    if len(options := dict(pairs)) < len(pairs):
        raise ValueError("An option is given twice. Give it once.")
    return options


def _in_their_order(words: list[str]) -> list[tuple[str, str]]:
    if not words:
        return []
    if words[0] not in list(GoalKind):
        raise ValueError(f"{words[0]!r} is no goal. Give {_FORMS}, or nothing for the loop's own.")
    names = ("goal", *GoalKind(words[0]).numbers)
    if len(words) > len(names):
        raise ValueError(f"{words[len(names)]!r} is more than the goal takes. Give {_FORMS}.")
    return list(zip(names, words, strict=False))
