"""Follows the `master` keys of a site file: checks them, and finds each loop's masters and slaves.

A master may have several slaves, and a slave may be the master of others.
"""

import difflib
import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping

from agent.site.cross_checks import table_at
from agent.site.schema import Loop
from agent.site.toml_file import Table
from agent.site.validation import Problem

_MAX_LEVELS = 10
_MAX_NAMES_COMPARED = 1000


class CascadeTree:
    """Relates the loops of a valid site file by name."""

    def __init__(self, loops: Mapping[str, Loop]) -> None:
        self._master = {name: loop.master for name, loop in loops.items() if loop.master}
        self._slaves: defaultdict[str, list[str]] = defaultdict(list)
        for slave, master in self._master.items():
            self._slaves[master].append(slave)

    def masters_of(self, loop: str) -> list[str]:
        """Returns the loop's master, that one's master, and so on."""
        return _chain(self._master, loop)

    def slaves_of(self, loop: str) -> list[str]:
        """Returns the loop's slaves, each followed by its own."""
        slaves = self._slaves.get(loop, ())
        return [each for slave in slaves for each in (slave, *self.slaves_of(slave))]

    def relatives_of(self, loop: str) -> list[str]:
        return [*self.masters_of(loop), *self.slaves_of(loop)]


def master_problems(site: Table) -> Iterator[Problem]:
    """Yields what is wrong with the `master` keys. A circle is reported once."""
    loops = table_at(site, "loops")
    keys = {name: table_at(loops, name).get("master") for name in loops}
    masters = {name: master for name, master in keys.items() if master and isinstance(master, str)}
    for name, master in masters.items():
        chain, key = _chain(masters, name), f"loops.{name}.master"
        if master == name:
            yield key, "names the loop itself. Name the loop that sets its setpoint, or remove it"
        elif master not in loops:
            yield key, f'"{master}" is no loop of this file. {_suggestion(master, name, loops)}'
        elif name in chain and name == min(chain):
            circle = f"{name} follows {', which follows '.join(chain)}"
            yield key, f"makes a circle: {circle}. Remove the key from the outermost loop"
        elif name not in chain and len(chain) == _MAX_LEVELS:
            yield key, f"makes a cascade of more than the limit of {_MAX_LEVELS} levels. Split it"


def _chain(masters: Mapping[str, str], loop: str) -> list[str]:
    """Returns the masters above a loop, nearest first and each once."""
    chain: list[str] = []
    while loop in masters and masters[loop] not in chain and len(chain) < _MAX_LEVELS:
        chain.append(loop := masters[loop])
    return chain


def _suggestion(master: str, slave: str, loops: Table) -> str:
    others = itertools.islice((name for name in loops if name != slave), _MAX_NAMES_COMPARED)
    names = {name.casefold(): name for name in others}
    close = difflib.get_close_matches(master.strip().casefold(), names, n=1)
    change = f'Change it to "{names[close[0]]}", or add' if close else "Add"
    return f"{change} [loops.{master}], since a test must be able to read the master"
