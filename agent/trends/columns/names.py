"""Parses a header or a tag name into a role word and a loop name."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

from agent.trends.columns import vocabulary as words
from agent.trends.columns.vocabulary import Word
from agent.trends.times.clock import unit_s

_MAX_LABEL_CHARS = 300
_TOKEN = re.compile(r"mV\b|[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+|[^\W\dA-Za-z_]+")
_BRACKETS = re.compile(r"\((?!\d+\))[^()]*\)|(?<=.)\[(?!\d+\])[^\[\]]*\]|/(min|h|s)\b")
_TYPE_PREFIX = re.compile(r"(?<!\w)(?:[bfnrwx]|lr|di|ui|dw)_?$")
"""The f of a PLC programmer's fActual tells the data type, and names no loop."""
_EDGES = " \t\r\n._-:/\\|\"'%°"
_UNSPACED = [word for word in (*words.WORDS, *words.TIME, *words.QUANTITIES) if word[0] >= "\u3000"]


@dataclass(frozen=True)
class Name:
    """Holds the parts of a header or a tag name."""

    word: Word | None = None
    loop: str = ""
    """What is left of the name, such as FIC101 of FIC101.PV."""
    key: tuple[str, ...] = ()
    """The same, whatever the letter case and the punctuation."""
    is_auxiliary: bool = False
    """A limit, a status bit or the like, which is never the signal itself."""


@dataclass(frozen=True)
class _Token:
    text: str
    start: int
    end: int


@lru_cache(maxsize=8192)
def parsed(label: str) -> Name:
    text = _without_units(label[:_MAX_LABEL_CHARS])
    tokens = _tokens(text)
    at = _deciding_token(tokens, text)
    if at is None:
        key = tuple(token.text for token in tokens)
        return Name(None, "", key, _qualify(tokens, text))
    token, before, after = tokens[at], tokens[:at], tokens[at + 1 :]
    # In HighPressure.PV the first word belongs to the loop; in "High SP" it does not.
    near = [t for t in before[-1:] if not re.search(r"[./:\\]", text[t.end : token.start])]
    if _qualify([*near, *after], text) or is_time(text[token.end :]):
        return Name(None, "", tuple(t.text for t in before), is_auxiliary=True)
    rest = [t for t in after if t.text not in words.FILLER or _ends_a_tag(t, text)]
    rest = [t for t in rest if t.text not in words.WORDS]
    prefix = _TYPE_PREFIX.sub("", text[: token.start]) if before else ""
    loop = prefix or (text[rest[0].start :] if rest else "")
    word = words.WORDS.get(token.text) or words.LETTERS[token.text]
    return Name(word, loop.strip(_EDGES), tuple(t.text for t in (*before, *rest)))


def _qualify(tokens: list[_Token], text: str) -> bool:
    """Returns True if any of these words makes the name that of a limit, a status or the like."""
    return any(t.text in words.NOT_THE_SIGNAL and not _ends_a_tag(t, text) for t in tokens)


def _ends_a_tag(token: _Token, text: str) -> bool:
    """Returns True for the D of FIC101D, which is no derivative."""
    return bool(re.search(r"\d\d[A-Z]$", text[: token.end]))


def tokens_of(label: str) -> list[str]:
    return list(_words_of(label[:_MAX_LABEL_CHARS]))


@lru_cache(maxsize=32_768)
def _words_of(label: str) -> tuple[str, ...]:
    return tuple(token.text for token in _tokens(_without_units(label)))


def is_among(label: str, vocabulary: frozenset[str]) -> bool:
    """Returns True if the whole label is one of these words."""
    return "".join(tokens_of(label)) in vocabulary


def mentions(label: str, vocabulary: frozenset[str]) -> bool:
    return is_among(label, vocabulary) or not vocabulary.isdisjoint(tokens_of(label))


def is_time(label: str) -> bool:
    tokens = tokens_of(label)
    if tokens and len(tokens) <= 2 and tokens[0] in ("t", "ts"):
        return len(tokens) == 1 or bool(unit_s(tokens[1]))
    is_glued = len(tokens) == 1 and re.fullmatch(r"time\w+|\w+time(stamp)?", tokens[0])
    return mentions(label, words.TIME) or bool(is_glued) or (len(label) > 1 and bool(unit_s(label)))


def count_known_words(text: str) -> int:
    known = (words.WORDS, words.TIME, words.QUANTITIES)
    return sum(any(token.text in each for each in known) for token in _tokens(_without_units(text)))


def _without_units(label: str) -> str:
    """Removes bracketed units: "Signal (mV)" loses its mV, and "Temperature (PV)" keeps its PV."""

    def blanked(found: re.Match[str]) -> str:
        inside = found[0][1:-1].strip()
        return f" {inside} " if inside.lower() in words.WORDS and inside != "mV" else " "

    return _BRACKETS.sub(blanked, unicodedata.normalize("NFKC", label).replace("öß", "öss"))


def _tokens(text: str) -> list[_Token]:
    tokens: list[_Token] = []
    for found in _TOKEN.finditer("".join(map(_without_accent, text))):
        word = "millivolt" if found[0] == "mV" else found[0].lower()
        word = next((known for known in _UNSPACED if known in word), word)
        if tokens and _is_one_word(tokens[-1].text, word):
            tokens[-1] = _Token(tokens[-1].text + word, tokens[-1].start, found.end())
        else:
            tokens.append(_Token(word, *found.span()))
    return tokens


def _is_one_word(first: str, second: str) -> bool:
    joined = first + second
    return (len(joined) > 4 and joined in words.WORDS) or joined == "co2"


def _without_accent(character: str) -> str:
    plain = unicodedata.normalize("NFD", character)[0]
    return plain if plain.isascii() else character


def _deciding_token(tokens: list[_Token], text: str) -> int | None:
    known = [at for at, token in enumerate(tokens) if token.text in words.WORDS]
    strong = [at for at in known if words.WORDS[tokens[at].text] not in words.WEAK]
    # The last word of OUT.CV or SP_Out only names a field of the one before it.
    while len(strong) > 1 and tokens[strong[-1]].text in ("cv", "out"):
        if any(token.text != "f" for token in tokens[strong[-2] + 1 : strong[-1]]):
            break
        strong.pop()
    if strong or known:
        targets = [at for at in known if words.WORDS[tokens[at].text] is Word.TARGET]
        return (strong or targets or known)[-1]
    is_letter = bool(tokens) and tokens[-1].text in words.LETTERS
    if is_letter and (len(tokens) == 1 or text[tokens[-1].start - 1] in "./"):
        return len(tokens) - 1
    return None
