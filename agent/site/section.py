"""Defines the value types and the base class of every table in a site file or a profile."""

import unicodedata
from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, Field


def _rising(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise ValueError(f"{pair[0]:g} is not below {pair[1]:g}. Write it as [low, high]")
    return pair


def _not_negative(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] < 0:
        raise ValueError(f"starts at {pair[0]:g}, and no setting is negative. Start it at 0")
    return pair


def label(max_length: int) -> AfterValidator:
    """Returns a check for one line of text that reports, terminals and HMIs will show."""

    def check(text: str) -> str:
        if len(text) > max_length:
            raise ValueError(
                f"has {len(text):,} characters, and the limit is {max_length}. Shorten it"
            )
        for character in text:
            if unicodedata.category(character) in ("Cc", "Zl", "Zp"):
                raise ValueError(
                    f"holds a line break or control character (U+{ord(character):04X}). Remove it"
                )
        return text.strip()

    return AfterValidator(check)


Flag = Annotated[bool, Field(strict=True)]
Number = Annotated[float, Field(strict=True)]
Positive = Annotated[float, Field(strict=True, gt=0)]
Span = Annotated[tuple[Number, Number], AfterValidator(_rising)]
SettingRange = Annotated[Span, AfterValidator(_not_negative)]
Text = Annotated[str, Field(min_length=1)]


class Section(BaseModel):
    """Holds one table of a file, and refuses unknown keys.

    A field's description is a lower-case noun phrase. It follows "Add" or "Give" in an error, and
    is the key's entry in the reference.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)
