"""Gives each loop of a site file the keys of `[defaults]`, and reports a wrong default only once.

A loop's own key wins over a default, and a default wins over what the loop's profile brings.
"""

import itertools
from collections.abc import Iterable, Iterator

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from agent.site.cross_checks import connection_name_problems, keys_unused_by, table_at
from agent.site.file_limits import MAX_NAMED_TABLES
from agent.site.profile_schema import ProfileSpec
from agent.site.schema import Loop
from agent.site.toml_file import Table
from agent.site.validation import Problem, explained

_ADDRESS_KEYS = frozenset({"node", "register", "address"})


def with_defaults(loop: Table, defaults: Table) -> Table:
    """Returns the loop with each default that it lacks, unless its profile has no use for it."""
    profile = loop.get("profile", defaults.get("profile"))
    unused = keys_unused_by(profile) if isinstance(profile, ProfileSpec) else []
    return _merged({key: value for key, value in defaults.items() if key not in unused}, loop)


def _merged(defaults: Table, own: Table) -> Table:
    merged = defaults | own
    for key, value in own.items():
        default = defaults.get(key)
        if isinstance(value, dict) and isinstance(default, dict) and not _clash(default, value):
            merged[key] = _merged(default, value)
    return merged


def _clash(default: Table, own: Table) -> bool:
    """Tells whether two goals differ in kind, or two tags in their way to give an address."""
    if "kind" in default and own.get("kind", default["kind"]) != default["kind"]:
        return True
    default_keys, own_keys = _ADDRESS_KEYS.intersection(default), _ADDRESS_KEYS.intersection(own)
    return bool(default_keys and own_keys) and default_keys != own_keys


def default_problems(site: Table) -> list[Problem]:
    """Returns what is wrong with `[defaults]` whichever loops use it."""
    defaults = table_at(site, "defaults")
    problems = list(connection_name_problems(defaults, table_at(site, "connections")))
    try:
        Loop.model_validate(defaults)
    except ValidationError as invalid:
        errors = (error for error in invalid.errors() if not _is_only_incomplete(error))
        problems += explained(errors, Loop)
    return [(f"defaults.{key}", text) for key, text in problems]


def _is_only_incomplete(error: ErrorDetails) -> bool:
    """Tells whether a loop could still fix this: a missing key, or a table given in part."""
    last = error["loc"][-1]
    is_missing_key = error["type"] == "missing" and isinstance(last, str)
    return is_missing_key or (error["type"] == "value_error" and last in ("RegisterTag", "goal"))


def traced_to_defaults(problems: Iterable[Problem], site: Table) -> Iterator[Problem]:
    """Moves each problem of an inherited key to `defaults`, naming the first loop that has it.

    `site` holds the loops as they are written, without their defaults.
    """
    reported: set[str] = set()
    # Repeats are dropped, so the limit on listed problems does not bound this loop.
    for key, text in itertools.islice(problems, MAX_NAMED_TABLES):
        name, inherited = _inherited_key(key, site)
        if not inherited:
            yield key, text
        elif inherited not in reported:
            reported.add(inherited)
            yield f"defaults.{inherited}", f"in loop {name}, {text}"


def _inherited_key(key: str, site: Table) -> tuple[str, str]:
    """Splits `loops.NAME.KEY` into NAME and KEY if the loop inherits it, or returns empty text."""
    table, *parts = key.split(".")
    # A loop's name may have dots of its own.
    for cut in range(1, len(parts) if table == "loops" else 0):
        name, path = ".".join(parts[:cut]), parts[cut:]
        loop = table_at(site, "loops").get(name)
        if isinstance(loop, dict) and _has(site, ["defaults", *path]) and not _has(loop, path):
            return name, ".".join(path)
    return "", ""


def _has(table: Table, path: list[str]) -> bool:
    return path[-1] in table_at(table, *path[:-1])
