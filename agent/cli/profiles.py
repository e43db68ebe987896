"""Runs `bumpless profiles`: lists the shipped profiles, or shows one, perhaps a user's own."""

import json

from agent.cli import output
from agent.controller.tags import listing
from agent.core.reasons import Reason
from agent.presentation.profile_facts import facts_of, loop_lines
from agent.service.queries import CheckedProfile, checked_profile, profile_as_json, shipped_profiles
from agent.site.profile_schema import Example, ProfileSpec

_UNTRIED = "No shipped profile has met real hardware, only simulated blocks."


@output.with_clear_errors
def show_profiles(name: str | None, *, as_json: bool) -> int:
    if name is None:
        _list(shipped_profiles(), as_json)
        return output.OK
    try:
        profile = checked_profile(name)
    except ValueError as error:
        return output.fail(Reason.BAD_USAGE, f"{error}.", as_json)
    if as_json:
        output.print_json(profile.as_json())
    else:
        _describe(profile, name.strip())
    return output.REFUSED if profile.mismatches else output.OK


def _list(specs: list[ProfileSpec], as_json: bool) -> None:
    if as_json:
        output.print_json({"format": 1, "profiles": [profile_as_json(spec) for spec in specs]})
        return
    table = output.plain_table("Profile", "Block")
    table.columns[0].no_wrap = True
    for spec in specs:
        table.add_row(spec.name, spec.description)
    output.console().print(table)
    output.say(f"\n{_UNTRIED}\nFor one's units, sources and site file: bumpless profiles NAME")


def _describe(profile: CheckedProfile, name: str) -> None:
    spec = profile.spec
    output.say(f"{spec.name}: {spec.description}".removesuffix(": "), "bold")
    table = output.plain_table("", "")
    table.show_header = False
    for row in facts_of(spec).items():
        table.add_row(*row)
    output.console().print(table)
    for heading, items in (("Sources", spec.sources), ("Unconfirmed", spec.unconfirmed)):
        if items:
            output.say(f"\n{heading}", "bold")
            output.say("\n".join(f"- {item}" for item in items))
    if spec.example:
        _show_the_example(spec.example, profile.mismatches)
    output.say("\nIn a site file, with your own values", "bold")
    output.console().print("\n".join(loop_lines(spec, json.dumps(name))), soft_wrap=True)
    if profile.is_shipped:
        output.say(f"\n{_UNTRIED}")


def _show_the_example(example: Example, missed: dict[str, float]) -> None:
    low, high = example.pv_range
    output.say("\nWorked example", "bold")
    ideal = ", ".join(f"{name} = {value:g}" for name, value in example.settings.items())
    output.say(f"Ideal form: {ideal}; {example.action} action; PV from {low:g} to {high:g}")
    output.say(f"Tags: {listing(example.native)}\n{example.working}".strip())
    if missed:
        output.say(f"But the profile gives {listing(missed)}. Correct one of the two.", "bold red")
    else:
        output.say("The profile gives the same.", "green")
