"""Settings from files, the command line and Python, as plain nested tables."""

import functools
import logging
import os
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sipmreco._errors import SettingsError
from sipmreco._hooks.settings_base import Tables
from sipmreco._hooks.source import BOARD_STRIDE
from sipmreco._io.text import read_toml
from sipmreco._messages import Either, Message, Setting
from sipmreco._settings import defaults, light
from sipmreco._settings.channel_table import INPUT_KEYS, read_channel_table
from sipmreco._settings.conditions.table import read_conditions
from sipmreco._settings.curves import FILE_KEYS
from sipmreco._settings.energy import refuse_change_of_unit
from sipmreco._settings.merging import changes_type, merge
from sipmreco._settings.registry import registry
from sipmreco._settings.validation import as_table

FORMAT_VERSION = 1

Layer = str | os.PathLike[str] | Mapping[str, Any]

STAND_IN = {"type": defaults.STAND_IN_SENSOR}
_RESOLVED_KEYS = {"type", "cells", "rq_kohm", "cg_pf", "pde", "errors"}
_PLAIN_TYPES = frozenset({float, int, bool, str})
_RUN_TABLES = ("calibration", "reco", "output", "simulate")
_NOT_SETTINGS = {
    ".csv": Message("name a table of channels with ", Setting("channels.table", "FILE")),
    ".root": Message(
        Either(
            "`sipmreco inspect FILE > settings.toml` writes one",
            "`sipmreco.inspect(FILE)` gives some to start from",
        )
    ),
}


def load_tables(layers: Iterable[Layer]) -> Tables:
    """Merge TOML files and dictionaries; later ones win. Keys may be dotted, as in `sipm.pde`."""
    tables: Tables = {}
    has_stand_in = False
    users_scales = Tables()
    for layer in map(_read, layers):
        if _has_stand_in_sensor(layer):
            has_stand_in = bool(layer.pop("sipm"))
        _drop_replaced_sensor(tables, layer)
        _refuse_two_numberings(tables, layer)
        refuse_change_of_unit(tables, layer)
        tables = merge(tables, layer)
        if "calibration" not in layer:
            users_scales |= _scales(layer)
    for key, value in _scales(tables).items():
        if users_scales.get(key, value) != value:
            logging.getLogger("sipmreco").warning(
                "warning: input.%s = %s from a calibration replaces your %s, since later settings "
                "win; if this run was recorded with yours, give them after the calibration",
                key,
                value,
                users_scales[key],
            )
    if has_stand_in and not any("cells" in sipm for sipm in _sensor_tables(tables)):
        tables = merge({"sipm": STAND_IN}, tables)
    return tables


def _refuse_two_numberings(one: Tables, other: Tables) -> None:
    first = as_table(one.get("input", {}), "input").get("board_stride")
    second = as_table(other.get("input", {}), "input").get("board_stride")
    if None not in (first, second) and first != second:
        raise SettingsError(
            f"input.board_stride is given as {first} and as {second}, so a channel's number would "
            f"be unclear; a table with a column 'board' sets it to {BOARD_STRIDE}"
        )


def _scales(tables: Tables) -> Tables:
    """The voltage scale and the time step that these settings give.

    A wrong one of these would scale every count, and no flag would show it.
    """
    input_table = as_table(tables.get("input", {}), "input")
    return {key: input_table[key] for key in ("volts_per_count", "sample_ns") if key in input_table}


def _read(layer: Layer) -> Tables:
    if isinstance(layer, Mapping):
        return _prepared(layer, Path(), "the settings")
    if not isinstance(layer, str | os.PathLike):
        raise SettingsError(f"settings are a TOML file's name or a dict, not {layer!r}")
    path = Path(layer)
    if instead := _NOT_SETTINGS.get(path.suffix.lower()):
        raise SettingsError(f"{path}: settings are a TOML file; " + instead)
    return _prepared(read_toml(path), path.parent, str(path))


def _has_stand_in_sensor(layer: Tables) -> bool:
    """Whether a calibration has written an ideal sensor here because it knew none.

    Any other sensor replaces that one, in any order of the settings.
    """
    record = layer.get("calibration")
    is_template = isinstance(record, dict) and record.get("kind") in ("spe", "pulse")
    return is_template and layer.get("sipm") == STAND_IN


def _drop_replaced_sensor(earlier: Tables, later: Tables) -> None:
    """Clear the resolved sensor of `earlier`, if `later` names another type.

    Resolved settings spell out all of a type's values, which would hide those of the new type.
    """
    old = earlier.get("sipm")
    new = later.get("sipm")
    if not (isinstance(old, dict) and isinstance(new, dict) and old.keys() >= _RESOLVED_KEYS):
        return
    # An ideal sensor keeps the old one's pulse.
    if changes_type(old, new) and changes_type(STAND_IN, new):
        logging.getLogger("sipmreco").warning(
            "the sensor %s replaces all values of the %s, its voltage too", new["type"], old["type"]
        )
        for sipm in _sensor_tables(earlier):
            sipm.clear()


def _sensor_tables(tables: Tables) -> list[Tables]:
    parts = (tables, *tables.get("channels", {}).values())
    return [part["sipm"] for part in parts if isinstance(part.get("sipm"), dict)]


def parse_assignment(text: str) -> Tables:
    """`table.key=value`. The value is read as TOML, or else kept as text."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise SettingsError(f"--set {text}: write TABLE.KEY=VALUE, with no spaces")
    try:
        parsed = tomllib.loads(f"value = {value}")
    except (tomllib.TOMLDecodeError, RecursionError):
        parsed = {}
    is_whole = list(parsed) == ["value"] and ("#" not in value or value.strip()[0] in "\"'[")
    return {key: parsed["value"] if is_whole else value.strip()}


def _prepared(layer: Mapping[str, Any], folder: Path, origin: str) -> Tables:
    """One layer as nested tables, with its tables of channels and of conditions read in."""
    tables = _nested(layer, origin)
    version = tables.pop("format_version", FORMAT_VERSION)
    if not isinstance(version, int) or not 1 <= version <= FORMAT_VERSION:
        raise SettingsError(
            f"{origin} has format_version {version!r}, and this sipmreco reads up to "
            f"{FORMAT_VERSION}; upgrade it"
        )
    if isinstance(tables.get("channels"), str):
        raise SettingsError(f"{origin}: name a table of channels with channels.table")
    has_boards = False
    if "channels" in tables:
        channels = as_table(tables["channels"], "channels")
        listed = {}
        if "table" in channels:
            rows, has_boards = read_channel_table(folder / str(channels.pop("table")))
            listed = _nested(rows, origin)
        numbered = {_channel_number(n): as_table(t, f"channels.{n}") for n, t in channels.items()}
        if len(numbered) < len(channels):
            raise SettingsError(f"{origin}: a channel is given twice, in different spellings")
        tables["channels"] = merge(listed, numbered)
    conditions = as_table(tables.get("conditions", {}), "conditions")
    if "table" in conditions:
        path = folder / str(conditions.pop("table"))
        blocks, conditions_have_boards = read_conditions(path, _constants_in)
        tables["conditions"] = conditions | {"rows": blocks}
        has_boards = has_boards or conditions_have_boards
    if has_boards:
        numbering = {"input": {"board_stride": BOARD_STRIDE}}
        _refuse_two_numberings(tables, numbering)
        tables = merge(tables, numbering)
    for part in (tables, *tables.get("channels", {}).values()):
        _locate_files(part, folder)
    return tables


def _constants_in(files: list[Path]) -> Tables:
    """The merged settings of the files in a row of conditions, without those of the whole run."""
    layers = [{k: v for k, v in read_toml(file).items() if k != "conditions"} for file in files]
    tables: Tables = {}
    for file, layer in zip(files, layers, strict=True):
        layer = _prepared(layer, file.parent, str(file))
        if _has_stand_in_sensor(layer):
            del layer["sipm"]
        refuse_change_of_unit(tables, layer)
        tables = merge(tables, layer)
    if "input" in tables:
        kept = (*INPUT_KEYS, "board_stride")
        tables["input"] = {k: v for k, v in tables["input"].items() if k in kept}
    return {name: table for name, table in tables.items() if name not in _RUN_TABLES}


def _nested(layer: Mapping[Any, Any], origin: str) -> Tables:
    """Plain nested data with lower-case keys, from dotted keys and numpy values."""
    tables: Tables = {}
    for dotted, value in layer.items():
        if value is None:
            continue
        parents, key = _split(str(dotted))
        table = tables
        for parent in parents:
            table = table.setdefault(parent, {})
            if not isinstance(table, dict):
                as_table(table, parent)  # refuses it
        is_table = type(value) not in _PLAIN_TYPES and isinstance(value, Mapping)
        if key not in table:
            table[key] = _nested(value, origin) if is_table else _plain(value)
        elif is_table:
            table[key] = merge(as_table(table[key], key), _nested(value, origin))
        else:
            raise SettingsError(f"{origin}: {dotted} is given twice")
    return tables


@functools.lru_cache(maxsize=4096)
def _split(dotted: str) -> tuple[tuple[str, ...], str]:
    """The tables that a dotted key names, and the key within the last of them."""
    *parents, key = (part.strip().lower() for part in dotted.split("."))
    return tuple(parents), key


def _plain(value: Any) -> Any:
    if type(value) in _PLAIN_TYPES:
        return value
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        is_flat = _PLAIN_TYPES.issuperset(map(type, value))  # as a long template or pattern is
        return list(value) if is_flat else [_plain(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _channel_number(text: str) -> str:
    if not (text.isascii() and text.isdigit() and len(text) < 19):
        raise SettingsError(f"channels.{text}: write a channel's number, as in [channels.3.sipm]")
    return str(int(text))


def _locate_files(tables: Tables, folder: Path) -> None:
    """Files that settings name lie beside the settings."""
    for table in tables.values():
        if isinstance(table, dict) and isinstance(table.get("file"), str):
            table["file"] = str(folder / table["file"].strip())
    for (name, key), read in FILE_KEYS.items():
        table = tables.get(name)
        if isinstance(table, dict) and isinstance(table.get(key), str):
            table[key] = read(folder / table[key].strip()).tolist()
    # A plugin's stage of that name keeps its table.
    if isinstance(tables.get(light.TABLE), dict) and light.TABLE not in registry().stages.by_name:
        tables[light.TABLE] = light.with_times_binned(tables[light.TABLE], folder)
