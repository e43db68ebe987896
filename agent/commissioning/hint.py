"""A pointer to a likely mistake in the site file."""

from dataclasses import dataclass
from typing import Literal

Kind = Literal["word-order", "address", "not-writable", "slow-pv", "slow-link"]


@dataclass(frozen=True)
class Hint:
    kind: Kind
    tags: list[str]
    message: str
