"""Words remedies as the flags and commands that a user types."""

from agent.core.remedies import Action, Option
from agent.presentation.wording import worded

# Their flags are Python's keywords, or would be in pairs with one.
_FLAGS = {"from_s": "--from", "to_s": "--to", "lambda_s": "--lambda"}


def as_typed(remedy: Option | Action) -> str:
    """Words a remedy as in "--method step" or "`bumpless recover SITE --keep TIC101`"."""
    if isinstance(remedy, Option):
        flag = _FLAGS.get(remedy.name) or f"--{remedy.name.replace('_', '-')}"
        return flag if remedy.value is None else f"{flag} {remedy.value}"
    arguments = remedy.arguments or (("SITE",) if remedy.options else ())
    return f"`{' '.join(('bumpless', remedy.name, *arguments, *map(as_typed, remedy.options)))}`"


def for_the_terminal(text: str) -> str:
    """Returns the text with its remedies as they are typed."""
    return worded(text, as_typed)
