"""Defines the hints that a check gives."""

from dataclasses import dataclass
from typing import Literal

Kind = Literal["word-order", "address", "not-writable", "slow-pv", "slow-link"]


@dataclass(frozen=True)
class Hint:
    """Points to a likely mistake in the site file, and to the tags that it concerns."""

    kind: Kind
    tags: list[str]
    message: str
