"""Opens a site file, with its defaults and profiles filled into each loop."""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from agent.site.cascades import master_problems
from agent.site.cross_checks import site_problems, table_at
from agent.site.defaults import default_problems, traced_to_defaults, with_defaults
from agent.site.profile_files import profile_or_error, with_whole_path
from agent.site.schema import Loop, Site
from agent.site.toml_file import FileError, Table, read_tables
from agent.site.validation import Problem, lower_fixed_words, validated


class _SiteWithoutLoops(Site):
    loops: dict[str, Loop]


@dataclass(frozen=True)
class SiteFile:
    """Holds a valid site file, and resolves the paths in it."""

    path: Path
    site: Site

    @classmethod
    def load(cls, path: Path) -> "SiteFile":
        """Reads and checks a site file. Raises a FileError that lists its problems."""
        tables = lower_fixed_words(_with_profiles(path))
        if wrong_defaults := default_problems(tables):
            # Each loop would only repeat these, or miss the key that a default misspells.
            _without_loops(path, tables, wrong_defaults)
        merged, traced = _with_defaults(tables), functools.partial(traced_to_defaults, site=tables)
        return cls(path, validated(path, merged, Site, _problems, traced))

    @classmethod
    def load_without_loops(cls, path: Path) -> "SiteFile":
        """Reads all but the loops and their defaults, which a new site may have only in part."""
        return cls(path, _without_loops(path, read_tables(path), []))

    @property
    def state_dir(self) -> Path:
        return self.resolve(self.site.agent.state_dir)

    @property
    def security_dir(self) -> Path:
        named = self.site.agent.security_dir
        return self.resolve(named) if named else self.state_dir / "security"

    def resolve(self, path: str) -> Path:
        return self.path.resolve().parent / path

    def loop(self, name: str) -> Loop:
        if name not in self.site.loops:
            known = ", ".join(self.site.loops)
            raise FileError(self.path, [f"has no loop named {name}. Its loops are: {known}."])
        return self.site.loops[name]


def _problems(site: Table) -> Iterator[Problem]:
    yield from site_problems(site)
    yield from master_problems(site)


def _without_loops(path: Path, tables: Table, known: list[Problem]) -> Site:
    """Validates the other tables. Raises a FileError if they have problems, or any are `known`."""
    return validated(
        path,
        tables | {"loops": {}},
        _SiteWithoutLoops,
        lambda site: itertools.chain(known, site_problems(site)),
    )


def _with_defaults(tables: Table) -> Table:
    defaults = table_at(tables, "defaults")
    # A default master is that of all the other loops.
    of_that_master = {key: value for key, value in defaults.items() if key != "master"}
    loops = {
        name: with_defaults(loop, of_that_master if name == defaults.get("master") else defaults)
        if isinstance(loop, dict)
        else loop
        for name, loop in table_at(tables, "loops").items()
    }
    return tables | {"loops": loops} if loops else tables


def _with_profiles(path: Path) -> Table:
    """Reads the file's tables, with each profile read once however many loops name it."""
    tables = read_tables(path)

    @functools.cache
    def profile(name: str) -> object:
        return profile_or_error(with_whole_path({"profile": name}, path)["profile"])

    for loop in (table_at(tables, "defaults"), *table_at(tables, "loops").values()):
        if isinstance(loop, dict) and isinstance(name := loop.get("profile"), str):
            loop["profile"] = profile(name)
    return tables
