"""Answers questions about a site's runs, and about profiles. Nothing here connects to a PLC.

No query creates a store where there is none.
"""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from datetime import datetime

from agent.controller.worked_example import misses
from agent.core.reasons import Reason, Stop
from agent.core.remedies import Action
from agent.core.results import Result
from agent.site.loader import SiteFile
from agent.site.loop_setup import setup_in
from agent.site.profile_files import profile_named, shipped_names
from agent.site.profile_schema import ProfileSpec
from agent.site.schema import Loop
from agent.store.audit import Audit, Entry
from agent.store.database import Database
from agent.store.runs import Runs, StoredRun


@dataclass(frozen=True)
class HistoryEntry:
    """Holds one run of the history."""

    run: StoredRun
    site: SiteFile

    @property
    def result(self) -> Result | None:
        """None for a run that has not finished."""
        return None if self.run.result is None else Result.from_json(self.run.result)

    @property
    def loop(self) -> Loop | None:
        """The loop's keys as they were for the run, or else as they are in the site file."""
        setup = setup_in(self.run.setup)
        return setup.loop if setup else self.site.site.loops.get(self.run.loop)

    def as_json(self) -> dict[str, object]:
        run = self.run
        return {"run": run.id, "loop": run.loop, "started_at": run.started_at, "result": run.result}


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


def history(site: SiteFile, loop: str | None = None) -> list[HistoryEntry]:
    """Returns the runs, newest first. Raises FileError for a loop that the site never had."""
    runs = []
    if Database.exists_in(site.state_dir):
        with closing(Database(site.state_dir)) as database:
            runs = Runs(database).newest_first(loop)
    if loop and not runs:
        site.loop(loop)
    return [HistoryEntry(run, site) for run in runs]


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
    spec = profile_named(name)
    return CheckedProfile(spec, misses(spec), spec.name in shipped_names())


def profile_as_json(spec: ProfileSpec) -> dict[str, object]:
    return spec.model_dump(mode="json", by_alias=True, exclude_none=True)
