"""Words remedies for an operator, who has the loop's OPC UA methods and no command line."""

from agent.core.remedies import Action, Option, SiteKey, remedies_in
from agent.presentation.wording import worded

_METHOD_OF_ACTION = {"tune": "Start", "apply": "Apply", "rollback": "Rollback"}


def for_the_hmi(text: str) -> str:
    """Returns a message with its remedies as method calls, such as "Start(step)" or "Rollback".

    A last sentence names the remedies that no method can carry out, and says who can.
    """
    text = worded(text, _as_a_method)
    if not (others := [each for each in remedies_in(text) if not isinstance(each, SiteKey)]):
        return text
    tasks = " or ".join(dict.fromkeys(map(_task, others)))
    return worded(f"{text.rstrip('. ')}. Only an engineer at the command line can {tasks}.")


def _as_a_method(remedy: Option | Action) -> str:
    """Returns the method call for a remedy, or its written form if there is none."""
    if isinstance(remedy, Option):
        if remedy.name != "method":
            return str(remedy)
        return "the argument of Start" if remedy.value is None else f"Start({remedy.value})"
    if remedy.name == "tune" and [option.name for option in remedy.options] == ["method"]:
        return _as_a_method(remedy.options[0])
    return str(remedy) if remedy.options else _METHOD_OF_ACTION.get(remedy.name, str(remedy))


def _task(remedy: Option | Action) -> str:
    if isinstance(remedy, Option):
        return f"set {Option(remedy.name)}"
    return "run that command" if remedy.options else f"run {remedy}"
