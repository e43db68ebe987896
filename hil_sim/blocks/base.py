"""Defines what a simulated PLC asks of its PID block, whoever made it."""

from collections.abc import Mapping
from enum import Enum, auto
from typing import ClassVar, NamedTuple, Protocol, Self

from hil_sim.spec import ControllerSpec

MANUAL, AUTO, CASCADE = 0, 1, 2
MODES = {"manual": MANUAL, "auto": AUTO, "cascade": CASCADE}
STEADY_STATE = 50.0

Press = tuple[str, float]
"""A tag and a value, both as on the wire."""


class TagWiring(Enum):
    """Names a tag's type, as IEC 61131-3 does."""

    REAL = auto()
    DINT = auto()
    INT = auto()
    WORD = auto()
    BOOL = auto()


class Span(NamedTuple):
    """Converts between % of range and engineering units."""

    low: float
    high: float

    @property
    def per_percent(self) -> float:
        return (self.high - self.low) / 100.0

    def in_units(self, percent: float) -> float:
        return self.low + percent * self.per_percent

    def in_percent(self, value: float) -> float:
        return (value - self.low) * (100.0 / (self.high - self.low))


PERCENT = Span(0.0, 100.0)


class Ideal(NamedTuple):
    """Holds settings in the form Kc (1 + 1/(Ti s) + Td s), with a time of 0 for a term that is off.

    The gain is negative if the block acts the other way than its plant file says.
    """

    kc: float
    ti_s: float
    td_s: float


class SimulatedBlock(Protocol):
    """Runs a PID algorithm behind tags. Tags are as on the wire; all else is in % and seconds."""

    TAGS: ClassVar[Mapping[str, TagWiring]]
    READ_ONLY: ClassVar[frozenset[str]]
    op: float
    op_limits: tuple[float, float]
    override: float | None
    """An output that other logic forces, whatever the mode shows."""

    @classmethod
    def of(cls, start: ControllerSpec, *, reverse: bool, pv_span: Span, op_span: Span) -> Self: ...

    @classmethod
    def has_derivative_on_error(cls, start: ControllerSpec) -> bool: ...

    @property
    def sp(self) -> float: ...

    @property
    def manual_op(self) -> float:
        """Returns the output that it gives in manual."""

    @property
    def manual_op_tracks(self) -> bool: ...

    @property
    def mode(self) -> float: ...

    @property
    def next_mode(self) -> float:
        """Returns the mode once a scan has taken up the requests."""

    def ideal(self) -> Ideal:
        """Returns the settings in effect."""

    def native(self, settings: Ideal) -> dict[str, float]:
        """Returns the nearest values that its tags can hold."""

    def plain(self) -> dict[str, float]:
        """Returns all that a client could leave changed, once a scan has taken up the requests.

        The setpoint, the manual output and the mode are as in the generic block.
        """

    def read(self, tag: str) -> float: ...

    def shown_pv(self, pv: float, fault_code: float | None) -> float: ...

    def check(self, tag: str, value: float, *, is_remote: bool) -> None:
        """Raises PermissionError or ValueError for a write that it would refuse."""

    def put(self, tag: str, value: float) -> None: ...

    def is_stored(self, tag: str, value: float) -> bool:
        """Returns True if this write would wear an EEPROM."""

    def presses(self, tag: str, value: float) -> list[Press]:
        """Returns an operator's writes that set what the generic ideal block has in this tag."""

    def scan(self, pv: float) -> float: ...

    def scan_without_pv(self) -> None: ...

    def copy(self) -> Self: ...
