"""Answers questions about a site's runs, and about profiles. Nothing here connects to a PLC.

No query creates a store where there is none.
"""

import functools
import json
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from agent.core.reasons import Reason, Stop
from agent.core.remedies import Action
from agent.site.loader import SiteFile
from agent.site.profile_files import profile_named, shipped_names
from agent.site.profile_schema import ProfileSpec
from agent.site.schema import Loop
from agent.store.audit import Audit, Entry
from agent.store.database import Database
from agent.store.runs import RunDigest, RunDocument, Runs


@dataclass(frozen=True)
class CheckedProfile:
    """Holds a profile, and how it fares on its own worked example."""

    spec: ProfileSpec
    mismatches: dict[str, float]
    """What the profile gives, for each tag where the example says otherwise."""
    is_shipped: bool

    def as_json(self) -> dict[str, object]:
        agrees = self.spec.example and not self.mismatches
        return {"format": 1, "profile": profile_as_json(self.spec), "example_agrees": agrees}


def history(site: SiteFile, loop: str | None = None) -> list[RunDigest]:
    """Returns the runs in brief, newest first."""
    if not Database.exists_in(site.state_dir):
        return []
    with closing(Database(site.state_dir)) as database:
        return list(Runs(database).digests(loop))


def history_in_full(site: SiteFile, loop: str | None = None) -> list[RunDocument]:
    """Returns the runs with their whole results, newest first."""
    if not Database.exists_in(site.state_dir):
        return []
    with closing(Database(site.state_dir)) as database:
        return list(Runs(database).documents(loop))


def block_of(run: RunDigest) -> Loop | None:
    """Returns a loop with only the run's profile, which names its settings, if that is readable."""
    return _block_with(run.profile_json) if run.profile_json else None


@functools.lru_cache(maxsize=256)
def _block_with(text: str) -> Loop | None:
    try:
        keys: dict[str, Any] = {"profile": ProfileSpec.model_validate(json.loads(text))}
        return Loop.model_construct(**keys)
    except ValueError:
        return None


def audit_trail(
    site: SiteFile, loop: str | None = None, since: datetime | None = None
) -> Iterator[Entry]:
    """Yields who asked for what, and every value written, oldest first."""
    if Database.exists_in(site.state_dir):
        with closing(Database(site.state_dir)) as database:
            yield from Audit(database).entries(loop, since)


def no_such_run(site: SiteFile, run_id: str) -> Stop:
    """Returns the refusal of a run's id that the store does not know."""
    remedy = f"{Action('history', (str(site.path),))} lists the runs."
    return Stop(Reason.BAD_USAGE, f"There is no run {run_id}.", remedy)


def shipped_profiles() -> list[ProfileSpec]:
    return [profile_named(name) for name in shipped_names()]


def checked_profile(name: str) -> CheckedProfile:
    """Loads a shipped profile or a file, and tries its example. Raises ValueError for a bad one."""
    from agent.controller.worked_example import misses  # It imports numpy, which slows a listing.

    spec = profile_named(name)
    return CheckedProfile(spec, misses(spec), spec.name in shipped_names())


def profile_as_json(spec: ProfileSpec) -> dict[str, object]:
    return spec.model_dump(mode="json", by_alias=True, exclude_none=True)
