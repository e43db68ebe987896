"""`bumpless profiles`: the shipped profiles, or all about one, which may be a user's own file."""

import json

from agent.cli import output
from agent.controller.tags import listing
from agent.controller.worked_example import misses
from agent.core.reasons import Reason
from agent.presentation.profile_facts import facts_of, loop_lines
from agent.site.profile_files import profile_named, shipped_names
from agent.site.profile_schema import Example, ProfileSpec

_UNTRIED = "No shipped profile has met real hardware, only simulated blocks."


@output.with_clear_errors
def show_profiles(name: str | None, *, as_json: bool) -> int:
    if name is None:
        _list([profile_named(each) for each in shipped_names()], as_json)
        return output.OK
    try:
        spec = profile_named(name)
    except ValueError as error:
        return output.fail(Reason.BAD_USAGE, f"{error}.", as_json)
    missed = misses(spec)
    if as_json:
        agrees = spec.example and not missed
        output.print_json({"format": 1, "profile": _as_json(spec), "example_agrees": agrees})
    else:
        _describe(spec, name.strip(), missed)
    return output.REFUSED if missed else output.OK


def _as_json(spec: ProfileSpec) -> dict[str, object]:
    return spec.model_dump(mode="json", by_alias=True, exclude_none=True)


def _list(specs: list[ProfileSpec], as_json: bool) -> None:
    if as_json:
        output.print_json({"format": 1, "profiles": [_as_json(spec) for spec in specs]})
        return
    table = output.plain_table("Profile", "Block")
    table.columns[0].no_wrap = True
    for spec in specs:
        table.add_row(spec.name, spec.description)
    output.console().print(table)
    output.say(f"\n{_UNTRIED}\nFor one's units, sources and site file: bumpless profiles NAME")


def _describe(spec: ProfileSpec, name: str, missed: dict[str, float]) -> None:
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
        _show_the_example(spec.example, missed)
    output.say("\nIn a site file, with your own values", "bold")
    output.console().print("\n".join(loop_lines(spec, json.dumps(name))), soft_wrap=True)
    if spec.name in shipped_names():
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
