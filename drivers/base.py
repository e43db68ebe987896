"""Defines the interface and errors of every driver.

tests/drivers/test_contract.py holds all drivers to it.
"""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple, Protocol, TypeVar

Address_contra = TypeVar("Address_contra", contravariant=True)
Policy = Literal["basic256sha256", "aes128-sha256-rsaoaep", "aes256-sha256-rsapss"]
"""An OPC UA security policy. It is defined here so that naming one loads no protocol library."""
_NUMBERS = (int, float)


class DriverError(Exception):
    """Reports that a read or a write did not succeed."""


class LinkError(DriverError):
    """Reports that no sure answer came.

    A write then has an unknown outcome, and may still arrive.
    """


class WritePendingError(LinkError):
    """Reports a write that the server has taken, and may not have passed on yet. The link is up."""


class UnpinnedServerError(LinkError):
    """Reports that an OPC UA server gives no session until its present certificate is pinned."""


class WriteRefusedError(DriverError):
    """Reports a write that was refused, or never sent. Nothing arrives later."""


class Reading(NamedTuple):
    """Holds a tag's finite value, or else NaN and what is wrong with the tag."""

    value: float
    fault: str | None = None

    @classmethod
    def of(cls, value: object) -> "Reading":
        if type(value) is float and math.isfinite(value):
            return tuple.__new__(cls, (value, None))  # Saves a call, for every tag of every sample.
        if not isinstance(value, _NUMBERS):
            return cls.bad(f"holds {value!r:.40}, which is not a number")
        return cls(float(value)) if math.isfinite(value) else cls.bad(f"reads {value}")

    @classmethod
    def bad(cls, fault: str) -> "Reading":
        return cls(math.nan, fault)


class OverriddenReading(Reading):
    """Marks a value that someone has entered or forced in place of the tag's own source."""

    __slots__ = ()


class Driver(Protocol[Address_contra]):
    """Reads and writes the tags of one connection, which many loops may share.

    It connects on first use, and again on the first use after a failure. Every call has a deadline,
    and no request is ever sent twice.
    """

    async def read(self, addresses: Sequence[Address_contra]) -> list[Reading]:
        """Reads in as few requests as the protocol allows. One bad tag spoils no other."""

    async def write(self, address: Address_contra, value: float) -> None: ...

    def whole_range(self, address: Address_contra) -> tuple[int, int] | None:
        """Returns an integer tag's range. None for a float, and for a node not yet read."""

    async def are_writable(self, addresses: Sequence[Address_contra]) -> list[bool | None]:
        """Returns whether each tag can be written, or None if only a write could tell."""

    async def close(self) -> None: ...


def whole_number(value: float, low: int, high: int) -> int:
    """Returns the value for an integer tag, or refuses it. Never rounds, wraps or clips."""
    if not (low <= value <= high and value == int(value)):
        raise WriteRefusedError(f"the tag holds whole numbers from {low} to {high}, not {value:g}")
    return int(value)


def real_number(value: float) -> float:
    """Returns the value for a float tag, or refuses it. Both libraries would send NaN."""
    if not abs(value) <= 3.4e38:
        raise WriteRefusedError(f"{value} is not a finite 32-bit number")
    return float(value)
