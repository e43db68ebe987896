"""Finds a loop's profile, and fills in what the profile brings to the loop."""

import difflib
import functools
from pathlib import Path

from agent.core.remedies import Action
from agent.site.profile_schema import ProfileSpec
from agent.site.toml_file import FileError, Table, read_tables
from agent.site.validation import validated

_SHIPPED = Path(__file__).parent / "profiles"
_MAX_EXTENDS = 5
_NOT_INHERITED = ("example",)
_DEFAULT_DECIMALS = 1
_LOOP_OPTIONS = (
    "p_on",
    "setpoint_weight",
    "setpoint_filter",
    "derivative_on",
    "sp_tracking",
    "tracks_in_manual",
)


def shipped_names() -> list[str]:
    return sorted(path.stem for path in _SHIPPED.glob("*.toml"))


def is_a_path(name: str) -> bool:
    return name.strip().lower().endswith(".toml")


def profile_named(name: str) -> ProfileSpec:
    """Loads a shipped profile by name, or a user's by path. Raises FileError or ValueError."""
    return _load(Path(name.strip())) if is_a_path(name) else _shipped(_shipped_path(name))


def as_profile(given: object) -> ProfileSpec:
    """Validates a file's `profile` key, and raises only the ValueError that pydantic expects."""
    if isinstance(given, ValueError):
        raise ValueError(*given.args)
    if not isinstance(given, str | ProfileSpec):
        raise ValueError('must be text in quotes, as in "generic-ideal"')
    try:
        return profile_named(given) if isinstance(given, str) else given
    except FileError as error:
        raise ValueError(f"cannot be used.\n{error}".rstrip(".")) from error


def profile_or_error(name: str) -> ProfileSpec | ValueError:
    """Returns the profile or its error, either of which can replace the name in a loop's table."""
    try:
        return as_profile(name)
    except ValueError as error:
        return error


def with_whole_path(table: Table, file: Path) -> Table:
    """Resolves the path of a table's profile, which starts at the file that names it."""
    if isinstance(name := table.get("profile"), str) and is_a_path(name):
        return table | {"profile": str(file.resolve().parent / name.strip())}
    return table


def with_profile(loop: Table) -> Table:
    """Returns the loop with the options and tags that its profile brings.

    A profile that cannot be loaded stays as text, so that its key reports why.
    """
    profile = loop.get("profile")
    try:
        profile = profile_named(profile) if isinstance(profile, str) else profile
    except (FileError, ValueError):
        return loop
    if not isinstance(profile, ProfileSpec):
        return loop
    options = {key: getattr(profile, key) for key in _LOOP_OPTIONS}
    completed = {**options, **loop, "profile": profile}
    own = loop.get("tags", {})
    if isinstance(own, dict) and (tags := _brought_tags(profile, loop) | own):
        completed["tags"] = tags
    return completed


def _brought_tags(profile: ProfileSpec, loop: Table) -> Table:
    prefix, decimals = loop.get("node_prefix"), loop.get("decimals", _DEFAULT_DECIMALS)
    if isinstance(prefix, str):
        return {tag: prefix + member for tag, member in profile.members.items()}
    scale = 10.0**-decimals if isinstance(decimals, int) and 0 <= decimals <= 9 else 1.0
    return {
        tag: register.model_dump(by_alias=True, exclude_unset=True)
        | ({"scale": scale} if tag in profile.with_decimals else {})
        for tag, register in profile.registers.items()
    }


def _shipped_path(name: str) -> Path:
    names, wanted = shipped_names(), name.strip().lower()
    if wanted in names:
        return _SHIPPED / f"{wanted}.toml"
    close = [each for each in names if wanted in each] or difflib.get_close_matches(wanted, names)
    guess = f"Did you mean {' or '.join(close[:3])}? " * bool(wanted and close)
    raise ValueError(
        f'"{name}" is no known profile. {guess}Run {Action("profiles")} to list them, or name a '
        "file of your own that ends in .toml"
    )


def _load(path: Path) -> ProfileSpec:
    name = path.stem if path.parent == _SHIPPED else path.name
    return validated(path, _with_its_base(path, _MAX_EXTENDS) | {"name": name}, ProfileSpec)


_shipped = functools.cache(_load)


def _with_its_base(path: Path, extends_left: int) -> Table:
    """Reads a profile over the one that it extends. A table's keys replace the base's singly."""
    own = read_tables(path, remedy="Check its name; a path starts at the file that names it.")
    if not isinstance(name := own.get("extends"), str):
        return own
    if not extends_left:
        raise FileError(path, ["extends: the profiles extend one another in a circle."])
    try:
        base_path = path.parent / name if is_a_path(name) else _shipped_path(name)
    except ValueError as error:
        raise FileError(path, [f"extends: {error}."]) from error
    base = _with_its_base(base_path, extends_left - 1)
    merged = {key: value for key, value in base.items() if key not in _NOT_INHERITED}
    for key, value in own.items():
        is_a_table = isinstance(value, dict) and isinstance(merged.get(key), dict)
        merged[key] = merged[key] | value if is_a_table else value
    return merged
