"""Defines what each protocol gives the agent: its keys, their checks and a device."""

from abc import abstractmethod
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from enum import Enum
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, get_args

from pydantic import AfterValidator, Field

from agent.site.section import Number, Section
from agent.site.toml_file import Table
from agent.site.validation import Problem
from drivers.base import Driver
from drivers.modbus.registers import MAX_WORDS_PER_READ, WordOrder

if TYPE_CHECKING:
    from drivers.opcua.security import Security


class AddressSpace(Enum):
    """Says how a protocol addresses its tags, and so how it is browsed."""

    NODES = "OPC UA"
    REGISTERS = "Modbus"


class ModbusNeeds(Section):
    """Holds what a kind of device asks of its client. A profile and a connection may both say."""

    max_read_words: int | None = Field(
        None,
        strict=True,
        ge=2,
        le=MAX_WORDS_PER_READ,
        description="the most words in one read; by default the profile's, or 125",
    )
    write_function: Literal[6, 16] | None = Field(
        None,
        description="6 if it writes only single words; by default the profile's, or 16",
    )
    word_order: WordOrder | None = Field(
        None, description='the byte order of 32-bit values; by default the profile\'s, or "big"'
    )

    def over(self, profile: "ModbusNeeds") -> "ModbusNeeds":
        """Returns these needs, with gaps filled from the profile's. The smaller read cap holds."""
        caps = [cap for cap in (self.max_read_words, profile.max_read_words) if cap]
        return ModbusNeeds(
            max_read_words=min(caps, default=None),
            write_function=self.write_function or profile.write_function,
            word_order=self.word_order or profile.word_order,
        )


@dataclass(frozen=True)
class Device:
    """Holds a driver, with the name of the device at its far end.

    The name is part of a loop's location in the journal, so its form must never change.
    """

    driver: Driver[Any]
    name: str

    @property
    def word_order(self) -> WordOrder | None:
        """The order of 32-bit values, on a protocol that leaves it open."""
        return None

    def on_the_same_line(self, device_id: int | None, needs: ModbusNeeds) -> "Device":
        """Returns the device that a loop names, on a protocol where several share a line."""
        return self


class ConnectionKeys(Section):
    """Describes one protocol. A subclass has a `protocol` key with one literal value.

    The checks get raw tables, so that one bad key hides no other finding. A protocol's library is
    imported only where it is used, since worker processes and recordings need none.
    """

    address_space: ClassVar[AddressSpace | None] = None
    """None for a protocol that cannot be browsed."""

    @classmethod
    def protocol_name(cls) -> str:
        """Returns the value of the `protocol` key that selects this class."""
        (name,) = get_args(cls.model_fields["protocol"].annotation)
        return str(name)

    @classmethod
    def key_problems(cls, connections: Mapping[str, Table]) -> Iterator[Problem]:
        """Yields what is wrong between the keys of this protocol's connections, as "NAME.KEY"."""
        yield from ()

    @classmethod
    @abstractmethod
    def tag_problems(
        cls, tags: Table, written: Collection[str], write_function: object
    ) -> Iterator[Problem]:
        """Yields what is wrong with a loop's tags on this protocol, by the name of the tag."""

    @abstractmethod
    def device(self, credentials: "Security | None") -> Device:
        """Builds the driver, which connects on first use."""

    def security_warning(self) -> str | None:
        """Returns what the service should log at start-up about a likely oversight."""
        return None


def _not_zero(scale: float) -> float:
    if scale == 0:
        raise ValueError("is 0, which would hide the tag. Give the value of one count, e.g. 0.1")
    return scale


class ScaledTag(Section):
    """Scales a tag as value = raw * scale + offset. Drivers deal in the raw numbers."""

    scale: Annotated[Number, AfterValidator(_not_zero)] = Field(
        1.0, description="the value of one raw count"
    )
    offset: Number = Field(0.0, description="the value at a raw count of 0")


def may_share_an_address(one: str, other: str) -> bool:
    """Returns whether two tags may be one. Many blocks take the manual output through `op`."""
    return {one, other} == {"op", "manual_op"}
