"""Refuses a stored run once the site file describes its loop differently.

A key counts unless it is listed here as harmless, so that a new key is safe from the start.
"""

from collections.abc import Iterator

from agent.controller.profile import Profile
from agent.controller.tags import SETTING_TAGS, same
from agent.core.reasons import Reason, Stop
from agent.core.remedies import Option
from agent.core.results import Result
from agent.core.samples import Values
from agent.lti.settings import Settings
from agent.presentation.settings import in_ideal_form
from agent.site.loop_setup import setup_in
from agent.site.profile_schema import ProfileSpec
from agent.site.schema import Loop
from agent.site.wiring import TagAddress
from agent.store.runs import Runs, StoredRun

# These label the loop, guard or schedule a run, or show in the tags and the run's location.
_HARMLESS_KEYS = {
    *("description", "units", "area", "type", "master", "goal", "split_range_at"),
    *("limits", "groups", "probation_s", "leave_cascade", "sp_tracking", "tracks_in_manual"),
    *("connection", "device_id", "decimals", "node_prefix"),
}
# These are prose or guards, or show in the loop's own keys and tags.
_HARMLESS_PROFILE_KEYS = {
    *("name", "extends", "description", "sources", "unconfirmed", "example"),
    *("requires", "pv_error_codes", "eeprom", "modbus", "registers", "with_decimals", "members"),
    *Loop.model_fields,
}
_GUARD_TAGS = {"permissive", "heartbeat", "arm", "pv_fault"}
_REMEDY = "Tune again, or go back to the site file of that run."
_NOT_ON_RECORD = (
    "The store has no copy of the loop's keys from the time of the test. Check that its action, "
    f"profile, ranges and tags are as they were, and apply with {Option('verify')}."
)


def check_same_loop(runs: Runs, run: StoredRun, loop: Loop) -> tuple[str, ...]:
    """Raises Stop if `loop` gives the run, or the test behind it, another meaning.

    Returns a warning if the test is too old to have its keys on record.
    """
    result = Result.from_json(run.result or {})
    test = runs.get(result.source_run or run.id) or run
    setups = [setup_in(each) for each in dict.fromkeys((test.setup, run.setup))]
    for setup in filter(None, setups):
        if changed := list(_changes(setup.loop, loop)):
            seen = f"the loop's {', '.join(changed)} changed in the site file since run {test.id}."
            raise Stop(Reason.SETTINGS_CHANGED, seen, _REMEDY)
    check_same_meaning(result, loop)
    return () if all(setups) else (_NOT_ON_RECORD,)


def as_measured(stored: Result, loop: Loop) -> Loop:
    """Returns the loop with the sample time to design for. A recording brings its own."""
    if stored.recording is None:
        return loop
    return loop.model_copy(update={"sample_time_s": stored.recording.scan_s})


def check_same_meaning(result: Result, loop: Loop) -> None:
    """Raises Stop unless the run's tag values still mean the settings that it took them for."""
    pairs = (result.old.native, result.old.settings), (result.native, result.settings)
    for native, settings in pairs:
        if native and settings and not _means(Profile(loop), native, settings):
            seen = (
                "the loop's profile, ranges or tags have changed since that run: its values no "
                f"longer mean {in_ideal_form(settings)}."
            )
            raise Stop(Reason.SETTINGS_CHANGED, seen, _REMEDY)


def _means(profile: Profile, native: Values, settings: Settings) -> bool:
    needed = profile.spec.needed_tags.intersection(SETTING_TAGS)
    if not needed <= native.keys() <= profile.tags.keys():
        return False
    now = profile.from_native(native)
    return all(same(getattr(now, term), getattr(settings, term)) for term in ("kc", "ti_s", "td_s"))


def _changes(then: Loop, now: Loop) -> Iterator[str]:
    for key in Loop.model_fields:
        if key == "tags":
            yield from (f"{tag} tag" for tag in _changed_tags(then, now))
        elif key == "profile":
            yield from [key] * _differ(then.profile, now.profile)
        elif key not in _HARMLESS_KEYS and getattr(then, key) != getattr(now, key):
            yield key


def _differ(then: ProfileSpec, now: ProfileSpec) -> bool:
    keys = ProfileSpec.model_fields.keys() - _HARMLESS_PROFILE_KEYS
    return any(getattr(then, key) != getattr(now, key) for key in keys)


def _changed_tags(then: Loop, now: Loop) -> Iterator[str]:
    """Yields the tags that are wired differently. One that is newly named changes nothing."""
    tags = now.tags.named()
    for tag, at in then.tags.named().items():
        if tag not in tags:
            yield from [tag] * (tag in SETTING_TAGS)
        elif tag not in _GUARD_TAGS and _wiring(at) != _wiring(tags[tag]):
            yield tag


def _wiring(at: TagAddress) -> tuple[object, float, float]:
    return (at, 1.0, 0.0) if isinstance(at, str) else (at.on_the_wire(), at.scale, at.offset)
