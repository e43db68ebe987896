"""Words the question for a file whose columns leave a role open."""

from agent.core.remedies import Option
from agent.trends.cells import CellKind
from agent.trends.columns.channels import Channel, Chosen, catalogue
from agent.trends.columns.role_inference import RoleInference
from agent.trends.problems import listed, quoted
from agent.trends.times.merge import ROLE_WORDS

_TO_RECORD = {
    "pv": "the measured value, such as the temperature or the flow, beside the output",
    "op": "the controller's output, such as the valve's or the heater's signal, beside the "
    "measured value",
}


def which_of(role: str, found: list[Channel]) -> str:
    """Asks which of several columns with fitting names has a role."""
    return (
        f"has several columns that may be the {ROLE_WORDS[role]}: {catalogue(found)}. "
        f"Give one, as in {Option(role, str(found[0].number))}."
    )


def open_roles(channels: list[Channel], inference: RoleInference) -> str:
    """Asks for the missing roles, or says what to record if no column is left for them."""
    known = dict(inference.known)
    filled = [channel for channel in channels if channel.column.kind is not CellKind.EMPTY]
    spare = [c for c in filled if c not in known.values() and inference.has_numbers(c)]
    missing = [role for role in ("pv", "op") if role not in known]
    if len(spare) < len(missing):
        return _what_to_record("op" if spare else missing[0], [*known.values(), *spare])
    if inference.is_output_ambiguous:
        missing, spare = [*missing, "op"], [*spare, known["op"]]
    likely = inference.likely()
    roles = " and which the ".join(ROLE_WORDS[role] for role in missing)
    may_have_sp = "sp" not in known | likely and len(spare) > len(missing)
    sp = f", and {Option('sp', 'COLUMN')} if one is a setpoint" if may_have_sp else ""
    offer = _offer(["sp"] * ("sp" in likely) + missing, likely)
    return f"does not say which is the {roles}, among {catalogue(filled)}. {offer}{sp}."


def _what_to_record(role: str, signals: list[Channel]) -> str:
    if not signals:
        return "has no signals beside its times. Record the measured value and the output."
    titles = listed(quoted(channel.title) for channel in signals)
    return (
        f"has no {ROLE_WORDS[role]}, only {titles}. Record {_TO_RECORD[role]}, "
        "while the setpoint or the output makes a step."
    )


def _offer(roles: list[str], likely: Chosen) -> str:
    options = " ".join(
        str(Option(role, likely[role].as_typed if role in likely else "COLUMN")) for role in roles
    )
    if not likely:
        return f"Give {options}"
    *first, last = (f"{quoted(c.title)} as the {ROLE_WORDS[r]}" for r, c in likely.items())
    guess = f"{', '.join(first)} and {last}" if first else last
    return f"Their shapes suggest {guess}. If that is right, give {options}"
