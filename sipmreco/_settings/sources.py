"""Choosing the source plugin for an input, and opening the input with it."""

from sipmreco._errors import AccessError, InputError, SettingsError, may_be_skipped
from sipmreco._hooks.settings_base import Tables
from sipmreco._io.arrays import ArraySource, InMemory
from sipmreco._io.reach import is_in_reach
from sipmreco._io.urls import is_url, public_name
from sipmreco._settings import defaults
from sipmreco._settings.merging import merge
from sipmreco._settings.registry import registry
from sipmreco._settings.validation import as_table, validate
from sipmreco.plugin import InputSettings, Source


def open_source(path: str, tables: Tables) -> Source:
    """Open one input."""
    kind, settings = source_for(path, tables)
    if isinstance(path, InMemory):
        return ArraySource(path.given, settings)
    try:
        return kind(path, settings)
    except InputError as error:
        if is_url(path) or is_in_reach(path) or not may_be_skipped(error):
            raise
        raise AccessError(str(error)) from None  # a plugin need not tell the two apart


def source_for(path: str, tables: Tables) -> tuple[type[Source], InputSettings]:
    """The source that reads `path`, and its checked `[input]`."""
    name = source_name(tables, path)
    return registry().sources.by_name[name], input_settings(tables, name)


def with_source(tables: Tables, path: str) -> Tables:
    """The tables, naming the source that reads `path`."""
    return merge(tables, {"input": {"source": source_name(tables, path)}})


def source_name(tables: Tables, path: str) -> str:
    """The source that the settings name, or else the one that claims the ending of `path`."""
    sources = registry().sources
    named = as_table(tables.get("input", {}), "input").get("source")
    if named is not None:
        return sources.name(named, "input.source")
    ending = public_name(path).lower()
    claims = [name for name, kind in sources.by_name.items() if ending.endswith(kind.suffixes)]
    if len(claims) > 1:
        raise SettingsError(f"{public_name(path)}: set input.source to one of {', '.join(claims)}")
    return claims[0] if claims else defaults.SOURCE


def input_settings(tables: Tables, source: str, prefix: str = "") -> InputSettings:
    """`[input]`, checked against the keys of this source."""
    model = registry().sources.by_name[source].Settings
    return validate(model, tables.get("input", {}), f"{prefix}input")
