"""Checking one table against its model, with messages that name the key."""

import functools
import re
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import pydantic

from sipmreco._errors import SettingsError
from sipmreco._hooks.settings_base import Settings, Tables
from sipmreco._messages import Either, Message
from sipmreco._settings.hints import advice

_Model = TypeVar("_Model", bound=Settings)
_NUMBER_FIXES = (
    (r".*=.*", Message("give each setting ", Either("a --set", "a key"), " of its own")),
    (r"[-+\d.eE]*,[-+\d.,eE]*", "write a decimal point, not a comma, and no thousands separator"),
    (r"[-+\d.eE]+\s*%", "write a fraction, not a percentage"),
    (r"[-+\d.eE]+\s*[^\W\d]+", "write the number alone; the key's name gives the unit"),
)


class MissingSettingError(SettingsError):
    """A key has no value. Before the inputs are opened, they may yet supply it."""


def validate(model: type[_Model], table: Any, name: str) -> _Model:
    """`table` as an instance of `model`; `name` is the table's name in messages."""
    table = as_table(table, name)
    is_switch = _switches(model)
    for key, value in table.items():
        if key not in is_switch:
            hint = advice(key, model.model_fields, name)
            raise SettingsError(f"unknown setting {name}.{key}; {hint}")
        if type(value) is bool and not is_switch[key]:
            raise SettingsError(f"{name}.{key} = {str(value).lower()}: it is not a switch")
    try:
        return model.model_validate(table)
    except pydantic.ValidationError as error:
        problems = sorted(error.errors(), key=lambda problem: problem["type"] == "missing")
    respelt = _respelt(table, problems[0])
    if respelt != table:
        return validate(model, respelt, name)
    raise _explained(problems[0], model, table, name)


@functools.cache
def _switches(model: type[Settings]) -> dict[str, bool]:
    """For each key of a table, whether it may be true or false."""
    return {key: "bool" in str(field.annotation) for key, field in model.model_fields.items()}


def as_table(table: Any, name: str) -> Tables:
    """Refuse a value where a table belongs."""
    if not isinstance(table, (dict, Mapping)):  # the test for a dict is far quicker
        raise SettingsError(f"{name} must be a table, as in [{name}] or {name}.KEY=VALUE")
    return dict(table)


def dump(settings: Settings, without: Iterable[str] = ()) -> Tables:
    """The settings as data that TOML can hold."""
    return settings.model_dump(mode="json", exclude_none=True, exclude=set(without) or None)


def _respelt(table: Tables, problem: Mapping[str, Any]) -> Tables:
    """Accept a choice in capitals, and a list without its brackets."""
    key = problem["loc"][0] if problem["loc"] else None
    value = table.get(str(key))
    if not isinstance(value, str):
        return table
    if problem["type"] == "literal_error":
        return table | {str(key): value.strip().lower()}
    if problem["type"] in ("tuple_type", "list_type"):
        items = [item.strip() for item in value.strip().strip("[]").split(",")]
        return table | {str(key): [item for item in items if item]}
    return table


def _explained(
    problem: Mapping[str, Any], model: type[Settings], table: Tables, name: str
) -> SettingsError:
    cause = problem["msg"].removeprefix("Value error, ").removeprefix("Input ")
    location = problem["loc"]
    if not location:
        kind = MissingSettingError if problem["type"] == "missing" else SettingsError
        return kind(f"[{name}]: {cause}")
    key = location[0]
    value = table.get(location[0])
    if value is None:
        description = model.model_fields[key].description
        return MissingSettingError(f"{name}.{key} is not set ({description})")
    if isinstance(value, Mapping) and len(location) > 1:
        key = f"{key}.{location[1]}"
        value = value.get(location[1], "(nothing)")
    if problem["type"] in ("float_parsing", "int_parsing"):
        fixes = (fix for typed, fix in _NUMBER_FIXES if re.fullmatch(typed, str(problem["input"])))
        cause = next(fixes, "should be a number")
    shown = repr(value) if len(repr(value)) < 60 else repr(value)[:56] + " ..."
    return SettingsError(f"{name}.{key} = {shown}: " + cause)
