"""Puts a loop's engineering units on numbers and labels, and leaves them bare where it has none."""

from dataclasses import dataclass

from agent.site.schema import Loop


@dataclass(frozen=True)
class EngineeringUnits:
    """Holds the units of PV and of the output, each "" where it is unknown."""

    pv: str = ""
    op: str = ""

    @classmethod
    def of(cls, loop: Loop | None) -> "EngineeringUnits":
        """Returns a loop's units. An output is in percent if its range is a hundred wide."""
        return cls(loop.units, "%" * (loop.op_span == 100)) if loop else cls()

    @property
    def pv_name(self) -> str:
        return self.pv or "PV units"

    @property
    def op_name(self) -> str:
        return self.op or "output units"

    def per_load(self, pv_quantity: str) -> str:
        """Returns the unit of a response to a load, as in "degC per %", or "" if PV has none."""
        return f"{pv_quantity} per {self.op or 'output unit'}" if self.pv else ""

    @property
    def iae(self) -> str:
        pv = f"({self.pv})" if "/" in self.pv else self.pv
        return f"{pv}\N{MIDDLE DOT}s" if pv else ""

    @property
    def controller_gain(self) -> str:
        """Returns the unit of Kc, as in "% per degC"."""
        return f"{self.op or 'output'} per {self.pv}" if self.pv else "output per PV unit"


def with_unit(number: str, unit: str) -> str:
    """Returns text such as "3.5 degC"."""
    return f"{number} {unit}".rstrip()


def labelled(name: str, unit: str) -> str:
    """Returns the label of an axis or a column, such as "PV, degC"."""
    return f"{name}, {unit}" if unit else name
