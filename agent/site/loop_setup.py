"""Stores a loop's keys and whole profile with each run, since the files may change later."""

import functools
import importlib.metadata
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field

from agent.lti.settings import Settings
from agent.site.profile_schema import ProfileSpec
from agent.site.schema import Loop

_PROSE = {"sources", "unconfirmed", "example"}


@dataclass(frozen=True)
class Setup:
    """Holds a loop as it was for a run, and the version of Bumpless that made the run."""

    loop: Loop
    version: str
    slaves: Mapping[str, Settings] = field(default_factory=dict)
    """What the loop's slaves held as its test began, which is part of the process tested."""


@functools.cache
def this_version() -> str:
    try:
        return importlib.metadata.version("bumpless")
    except importlib.metadata.PackageNotFoundError:  # A checkout that was never installed.
        return "unknown"


def setup_text(loop: Loop, slaves: Mapping[str, Settings] | None = None) -> str:
    held = {"slaves": {name: asdict(each) for name, each in slaves.items()}} if slaves else {}
    return json.dumps({"version": this_version(), "loop": keys_of(loop), **held})


def keys_of(loop: Loop) -> dict[str, object]:
    """Returns a loop's keys as JSON values, with the profile's own keys in place of its name."""
    keys = loop.model_dump(mode="json", by_alias=True, exclude_unset=True)
    profile = loop.profile.model_dump(
        mode="json", by_alias=True, exclude_unset=True, exclude=_PROSE
    )
    # A tag that the site file has dropped must not come back with the profile.
    dropped = dict.fromkeys((*loop.profile.registers, *loop.profile.members), False)
    named = {tag: at for tag, at in keys["tags"].items() if at is not None}
    return keys | {"profile": profile, "tags": dropped | named}


def setup_in(text: str | None) -> Setup | None:
    """Parses a stored setup. Returns None if there is none, or if this version cannot read it."""
    if text is None:
        return None
    try:
        stored = json.loads(text)
        profile = ProfileSpec.model_validate(stored["loop"]["profile"])
        loop = Loop.model_validate(stored["loop"] | {"profile": profile})
        slaves = {name: Settings(**each) for name, each in stored.get("slaves", {}).items()}
        return Setup(loop, stored["version"], slaves)
    except ValueError:
        return None
