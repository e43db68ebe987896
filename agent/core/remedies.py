"""Describes what a user can do about a message, as data that each front end words for its user.

A remedy is an option to set or an action to take. It stands in its sentence:

    Stop(reason, "the block softens setpoint steps.", f"Use {Option('method', 'step')}.")

Messages pass through worker processes, the store and the audit trail as text, so a remedy has a
written form, here `«set method=step»`, from which `split` gives it back whole. No user sees that
form: `agent.presentation.wording` replaces it wherever text leaves the program.
"""

import re
from dataclasses import dataclass
from urllib.parse import unquote

_WRITTEN_FORM = re.compile(r"«(set|run) ([^«»]+)»")
_ESCAPES = {ord(mark): code for mark, code in {"%": "%25", "|": "%7C", "=": "%3D"}.items()} | {
    ord("«"): "%C2%AB",
    ord("»"): "%C2%BB",
}


@dataclass(frozen=True)
class Option:
    """Names an option of a request as `agent.api` does, with the value to give it, if any."""

    name: str
    value: str | float | None = None

    def __str__(self) -> str:
        return f"«set {self._fields()}»"

    def _fields(self) -> str:
        if self.value is None:
            return self.name
        text = self.value if isinstance(self.value, str) else f"{self.value:g}"
        return f"{self.name}={text.translate(_ESCAPES)}"


@dataclass(frozen=True)
class Action:
    """Names a command to run, such as "recover", with any arguments and options that it needs."""

    name: str
    arguments: tuple[str, ...] = ()
    options: tuple[Option, ...] = ()

    def __str__(self) -> str:
        arguments = (f"={argument.translate(_ESCAPES)}" for argument in self.arguments)
        return f"«run {'|'.join((self.name, *arguments, *map(Option._fields, self.options)))}»"


Remedy = Option | Action


def split(text: str) -> list[str | Remedy]:
    """Returns a message as its prose and its remedies, in order. Every value comes back as text."""
    parts: list[str | Remedy] = []
    end = 0
    for match in _WRITTEN_FORM.finditer(text):
        parts += [text[end : match.start()], _remedy(*match.groups())]
        end = match.end()
    return [*parts, text[end:]]


def remedies_in(*texts: str) -> list[Remedy]:
    """Returns each remedy of some messages once, in order."""
    parts = (part for text in texts for part in split(text))
    return list(dict.fromkeys(part for part in parts if not isinstance(part, str)))


def _remedy(verb: str, fields: str) -> Remedy:
    first, *rest = map(_option, fields.split("|"))
    if verb == "set":
        return first
    arguments = tuple(str(each.value) for each in rest if not each.name)
    return Action(first.name, arguments, tuple(each for each in rest if each.name))


def _option(field: str) -> Option:
    name, has_value, value = field.partition("=")
    return Option(name, unquote(value) if has_value else None)
