"""Describes what a user can do about a message, as data that each front end words for its user.

A remedy is an option to set, an action to take or a key to change. It stands in its sentence:

    Stop(reason, "the block softens setpoint steps.", f"Use {Option('method', 'step')}.")

Messages pass through worker processes, the store and the audit trail as text, so a remedy has a
written form, here `⟦set method=step⟧`, from which `split` gives it back whole. No user sees that
form: `agent.presentation.wording` replaces it wherever text leaves the program. The brackets are
ones that no language uses as quotation marks.
"""

import json
import re
from dataclasses import dataclass
from urllib.parse import quote, unquote

_NUMBER = r"-?(?:0|[1-9][0-9]{0,20})(?:\.[0-9]+)?(?:e[-+][0-9]+)?"
_WRITTEN_FORM = re.compile(
    r"⟦(?P<verb>set|run) (?P<fields>[^⟦⟧]+)⟧"
    rf'|⟦key (?P<key>\w+) = (?P<value>true|false|"[a-z]+"|{_NUMBER})⟧'
)
_ESCAPES = {ord(mark): quote(mark) for mark in "%|=⟦⟧"}


@dataclass(frozen=True)
class Option:
    """Names an option of a request as `agent.api` does, with the value to give it, if any."""

    name: str
    value: str | float | None = None

    def __str__(self) -> str:
        return f"⟦set {self._fields()}⟧"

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
        return f"⟦run {'|'.join((self.name, *arguments, *map(Option._fields, self.options)))}⟧"


@dataclass(frozen=True)
class SiteKey:
    """Names a key of the loop's table in the site file, with its new value.

    A format such as `.2g` rounds a number.
    """

    name: str
    value: float | bool | str

    @property
    def toml_value(self) -> str:
        return f"{self.value:g}" if isinstance(self.value, float) else json.dumps(self.value)

    def __format__(self, digits: str) -> str:
        key = SiteKey(self.name, float(format(self.value, digits))) if digits else self
        return f"⟦key {key.name} = {key.toml_value}⟧"

    def __str__(self) -> str:
        return format(self)


Remedy = Option | Action | SiteKey

TEST_THE_VALVE = Action("valve-test")


def split(text: str) -> list[str | Remedy]:
    """Returns a message as its prose and its remedies, in order. An option's value is then text."""
    parts: list[str | Remedy] = []
    end = 0
    for match in _WRITTEN_FORM.finditer(text):
        parts += [text[end : match.start()], _remedy(match)]
        end = match.end()
    return [*parts, text[end:]]


def remedies_in(*texts: str) -> list[Remedy]:
    """Returns each remedy of some messages once, in order."""
    parts = (part for text in texts for part in split(text))
    return list(dict.fromkeys(part for part in parts if not isinstance(part, str)))


def _remedy(match: re.Match[str]) -> Remedy:
    if match["key"]:
        return SiteKey(match["key"], json.loads(match["value"]))
    first, *rest = map(_option, match["fields"].split("|"))
    if match["verb"] == "set":
        return first
    arguments = tuple(str(each.value) for each in rest if not each.name)
    return Action(first.name, arguments, tuple(each for each in rest if each.name))


def _option(field: str) -> Option:
    name, has_value, value = field.partition("=")
    return Option(name, unquote(value) if has_value else None)
