"""Loads a TOML file into a pydantic model, and reports all that is wrong with it at once."""

import difflib
import functools
import itertools
import json
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel, ValidationError, ValidationInfo, ValidatorFunctionWrapHandler
from pydantic_core import ErrorDetails

from agent.site.file_limits import MAX_PROBLEMS
from agent.site.toml_file import FileError, Table

ModelT = TypeVar("ModelT", bound=BaseModel)
Problem = tuple[str, str]
"""A dotted key, and what is wrong with it and how to fix it."""

_FIXED_WORD_KEYS = {
    "block",
    "from_tag",
    "derivative_on",
    "protocol",
    "p_on",
    "sp_tracking",
    "form",
    "changes",
    "manual_output",
    "unit",
    "off",
    "sign",
    "filter",
    "security",
    "action",
    "type",
    "word_order",
    "table",
    "parity",
    "kind",
    "tag",
}
_TABLES_OF_NAMES = {"tags", "members", "copies"}
"""A profile may call a tag `action` or `filter`, and its node id must keep its case."""
_EXPECTED = {
    "float_type": "a number without quotes",
    "int_type": "a whole number without quotes",
    "bool_type": "true or false",
    "string_type": "text in quotes",
    "tuple_type": "a list in square brackets",
    "model_type": "a table",
    "model_attributes_type": "a table",
    "dict_type": "a table",
    "string_too_short": "some text",
    "finite_number": "a finite number",
}


def validated(
    path: Path,
    tables: Table,
    model: type[ModelT],
    cross_check: Callable[[Table], Iterable[Problem]] = lambda _: (),
    relocate: Callable[[Iterable[Problem]], Iterable[Problem]] = iter,
) -> ModelT:
    """Returns the model of a file's tables, or raises a FileError that lists every problem.

    `cross_check` sees the raw tables, so that one bad key does not hide its findings. `relocate`
    may report a problem at another key.
    """
    raw = lower_fixed_words(tables)
    problems: Iterable[Problem] = ()
    try:
        loaded = model.model_validate(raw, context={"errors": 0})
    except ValidationError as invalid:
        problems = explained(invalid.errors(include_url=False), model)
    refuse_any(path, relocate(itertools.chain(problems, cross_check(raw))))
    return loaded


def explained(errors: Iterable[ErrorDetails], model: type[BaseModel]) -> Iterator[Problem]:
    """Words pydantic's errors as the keys of the file, each with a remedy."""
    for error in errors:
        yield _explain(error, _json_schema(model))


@functools.cache
def _json_schema(model: type[BaseModel]) -> Table:
    return model.model_json_schema()


def unless_refused_already(
    table: object, validate: ValidatorFunctionWrapHandler, info: ValidationInfo
) -> object:
    """Validates one of many tables, until the file has more errors than would be listed."""
    found = info.context or {"errors": 0}
    if found["errors"] > MAX_PROBLEMS:
        return table
    try:
        return validate(table)
    except ValidationError as invalid:
        found["errors"] += invalid.error_count()
        raise


def refuse_any(path: Path, problems: Iterable[Problem]) -> None:
    """Raises a FileError that lists the problems, if there are any."""
    first = list(itertools.islice(problems, MAX_PROBLEMS + 1))
    if len(first) > MAX_PROBLEMS:
        first[-1] = "", f"has more errors than the limit of {MAX_PROBLEMS} that are listed"
    if first:
        raise FileError(path, (_line(*problem) for problem in dict.fromkeys(first)))


def _line(key: str, text: str) -> str:
    return f"{key}: {text}." if key else f"{text}."


def lower_fixed_words(table: Table, *, holds_names: bool = False) -> Table:
    """Puts the values that come from a fixed list of words into lower case, in place."""
    for key, value in table.items():
        if isinstance(value, dict):
            lower_fixed_words(value, holds_names=key in _TABLES_OF_NAMES)
        elif isinstance(value, list):
            table[key] = [lower_fixed_words(v) if isinstance(v, dict) else v for v in value]
        elif key in _FIXED_WORD_KEYS and isinstance(value, str) and not holds_names:
            table[key] = value.strip().lower()
    return table


def _explain(error: ErrorDetails, root: Table) -> Problem:
    keys, parent, field = _locate(error["loc"], root)
    key, kind, context = ".".join(keys), error["type"], error.get("ctx", {})
    hint = field.get("description")
    shown = json.dumps(error["input"], default=str, ensure_ascii=False)[:60]
    if kind == "extra_forbidden":
        return key, unknown_key(keys[-1], list(parent.get("properties", {})))
    if kind == "value_error":
        return key, str(context["error"])
    if kind == "union_tag_invalid":
        return f"{key}.protocol", f'"{context["tag"]}" is unknown. Use {_protocols(field)}'
    if kind == "union_tag_not_found":
        return f"{key}.protocol", f"is missing. Use {_protocols(field)}"
    if kind == "missing" and not isinstance(error["loc"][-1], int):
        return key, f"is missing. Add {hint or 'it'}"
    if kind in ("missing", "too_long", "too_short"):
        return key, f"{shown} will not do. Give {hint or 'two numbers, as [low, high]'}"
    expected = _EXPECTED.get(kind) or error["msg"].removeprefix("Input should be ")
    return key, f"must be {expected}, not {shown}" + (f". Give {hint}" if hint else "")


def _protocols(field: Table) -> str:
    return " or ".join(f'"{name}"' for name in field["discriminator"]["mapping"])


def unknown_key(key: str, known: list[str]) -> str:
    if close := difflib.get_close_matches(key.lower(), known, n=1):
        return f"is not a known key. Change it to {close[0]}, or remove it"
    return f"is not a known key. Remove it, or use one of: {', '.join(known)}"


def _locate(location: tuple[int | str, ...], root: Table) -> tuple[list[str], Table, Table]:
    """Follows an error through the JSON schema, to its keys, its table's schema and its own."""
    keys: list[str] = []
    parent = field = root
    for step in location:
        if isinstance(step, int):
            if "$ref" in field.get("items", {}):  # One of several [[tables]], counted from 1.
                keys[-1], field = f"{keys[-1]}[{step + 1}]", field["items"]
            continue
        choices = list(_choices(field, root))
        if len(choices) > 1:  # The step names a member of a union, and is no key of the file.
            field = {**_member(field, choices, step, root), "description": field.get("description")}
            continue
        keys.append(step)
        parent = choices[0]
        field = parent.get("properties", {}).get(step) or parent.get("additionalProperties") or {}
    return keys, parent, field


def _choices(field: Table, root: Table) -> Iterator[Table]:
    if "$ref" in field:
        yield root["$defs"][field["$ref"].rpartition("/")[2]]
    elif members := field.get("oneOf") or field.get("anyOf"):
        for member in members:
            if member.get("type") != "null":
                yield from _choices(member, root)
    else:
        yield field


def _member(union: Table, choices: list[Table], label: str, root: Table) -> Table:
    if reference := union.get("discriminator", {}).get("mapping", {}).get(label):
        return next(_choices({"$ref": reference}, root))
    return next((choice for choice in choices if choice.get("title") == label), choices[0])
