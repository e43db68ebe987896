"""Words remedies for an operator, who has the loop's OPC UA methods and no command line."""

from agent.core.remedies import Action, Option, Remedy, SiteKey, remedies_in
from agent.presentation.wording import worded
from agent.server.opcua.retune_text import NAMED_OPTIONS

_METHOD_OF_ACTION = {"tune": "Start", "apply": "Apply", "rollback": "Rollback", "retune": "Retune"}
_METHOD_OF_OPTION = {"method": "Start", "goal": "Retune"}


def for_the_hmi(text: str) -> str:
    """Returns a message with its remedies as method calls, such as "Start(step)" or "Rollback".

    Last sentences say where a goal's numbers go, and who can do what no method can.
    """
    has_a_number = any(map(_follows_a_goal, remedies_in(text)))
    text = worded(text, _as_a_method)
    if has_a_number:
        text = f"{text.rstrip('. ')}. Retune takes such options after the goal, as name=value."
    if not (others := [each for each in remedies_in(text) if not isinstance(each, SiteKey)]):
        return text
    tasks = " or ".join(dict.fromkeys(map(_task, others)))
    return worded(f"{text.rstrip('. ')}. Only an engineer at the command line can {tasks}.")


def _follows_a_goal(remedy: Remedy) -> bool:
    return isinstance(remedy, Option) and remedy.name in NAMED_OPTIONS


def _as_a_method(remedy: Option | Action) -> str:
    """Returns the method call for a remedy, or its written form if there is none."""
    if isinstance(remedy, Option):
        if _follows_a_goal(remedy):
            return remedy.name if remedy.value is None else f"{remedy.name}={remedy.value}"
        if (method := _METHOD_OF_OPTION.get(remedy.name)) is None:
            return str(remedy)
        return f"the argument of {method}" if remedy.value is None else f"{method}({remedy.value})"
    if remedy.name == "tune" and [option.name for option in remedy.options] == ["method"]:
        return _as_a_method(remedy.options[0])
    if remedy.name == "retune" and remedy.options and all(map(_is_for_retune, remedy.options)):
        words = (x.value if x.name == "goal" else _as_a_method(x) for x in remedy.options)
        return f"Retune({' '.join(map(str, words))})"
    return str(remedy) if remedy.options else _METHOD_OF_ACTION.get(remedy.name, str(remedy))


def _is_for_retune(option: Option) -> bool:
    return option.value is not None and option.name in ("goal", *NAMED_OPTIONS)


def _task(remedy: Option | Action) -> str:
    if isinstance(remedy, Option):
        return f"set {Option(remedy.name)}"
    return "run that command" if remedy.options else f"run {remedy}"
