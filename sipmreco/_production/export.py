"""The curves for bare charges as a file in correctionlib's format, version 2."""

import gzip
import json
import logging
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from importlib import metadata
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sipmreco._errors import SettingsError
from sipmreco._hooks.settings_base import Tables
from sipmreco._io.output import check_ending, check_output, whole_file
from sipmreco._io.root.input_keys import RootSettings
from sipmreco._physics.jit import Floats, Ints
from sipmreco._production.bare_charges import ChargeCounter, for_charges
from sipmreco._production.piecewise import Pieces, find_pieces
from sipmreco._settings.conditions.conditioned_config import ConditionedConfig, make_config
from sipmreco._settings.config import Config
from sipmreco._settings.merging import merge
from sipmreco._settings.sensor_errors import varied_keys
from sipmreco.plugin import Field, Flag

Node = Any
"""A part of a correction, as JSON holds it."""

FORMAT_VERSION = 1
"""Of the corrections' names, inputs and meanings. Each carries it as its `version`."""
_CUBIC = "[1]+(x-[0])*([2]+(x-[0])*([3]+(x-[0])*[4]))"
_DIGITS = 9
_OTHER_CHANNEL = 2**62
"""Stands for all channels without settings of their own."""
_UNCOVERED = Flag.UNCOVERED | Flag.EMPTY
_FAR = 1e300
"""The end of an open range. Older releases of correctionlib read no infinity."""
_FROM_CHARGE = Field("n_pe", "p.e.", "A raw charge, less its pedestal and over that of one p.e.")
_INPUTS = {
    "run": ("real", "The value of the branch that the conditions follow"),
    "channel": ("int", "The channel's number"),
    "n_pe": ("real", "The charge in p.e., above its pedestal"),
    "charge": ("real", "The charge as it was recorded"),
}


def write_corrections(
    tables: Tables, output: str, *, overwrite: bool = False, inputs: Iterable[Path] = ()
) -> list[str]:
    """Write the file, and return the names of its corrections. It may replace none of `inputs`."""
    check_ending(output.removesuffix(".gz"), ".json")
    check_output(output, overwrite=overwrite, inputs=inputs)
    corrections = _corrections(tables)
    whole = {
        "schema_version": 2,
        "description": f"Photons from bare charges, by sipmreco {metadata.version('sipmreco')}",
        "corrections": corrections,
    }
    text = json.dumps(whole, separators=(",", ":"), allow_nan=False).encode()
    with whole_file(output, overwrite=overwrite) as partial:
        partial.write_bytes(gzip.compress(text, mtime=0) if output.endswith(".gz") else text)
    return [correction["name"] for correction in corrections]


def _corrections(tables: Tables) -> list[Node]:
    given = make_config(for_charges(tables))
    for note in given.notes:
        logging.getLogger("sipmreco").warning("%s", note)
    has_errors = bool(varied_keys([row.tables for row in given.rows]))
    extra: Tables = {"reco": {"systematics": True}} if has_errors else {}
    if isinstance(given, ConditionedConfig):
        extra["conditions"] = {"uncovered": "flag"}
    counter = ChargeCounter(merge(tables, extra))
    fields = [field for field in counter.fields if not (field.per or field.per_sample)]
    if _gives_unit(tables, given):
        fields.append(_FROM_CHARGE)
    if isinstance(given, ConditionedConfig):
        nodes = _by_run(counter, given, fields)
    else:
        nodes = _by_channel(counter, given, fields, {}, lambda _: True)
    leading = ["run", "channel"] if isinstance(given, ConditionedConfig) else ["channel"]
    return [_correction(field, leading, nodes[field.name]) for field in fields]


def _gives_unit(tables: Tables, config: Config) -> bool:
    """Whether the user has given `input.charge_per_pe`, anywhere."""
    parts = (tables, *tables.get("channels", {}).values())
    is_in_table = isinstance(config, ConditionedConfig) and (
        "input.charge_per_pe" in config.conditions.rows.keys
    )
    return is_in_table or any("charge_per_pe" in part.get("input", {}) for part in parts)


def _correction(field: Field, leading: list[str], node: Node) -> Node:
    charge = "charge" if field is _FROM_CHARGE else "n_pe"
    expression = f"sqrt(max(0,{_CUBIC}))" if _is_error(field.name) else _CUBIC
    formula = {"nodetype": "formula", "expression": expression, "parser": "TFormula"}
    return {
        "name": field.name,
        "description": field.description,
        "version": FORMAT_VERSION,
        "inputs": [
            {"name": name, "type": _INPUTS[name][0], "description": _INPUTS[name][1]}
            for name in (*leading, charge)
        ],
        "output": {"name": field.name, "type": "real", "description": field.unit},
        "generic_formulas": [formula | {"variables": [charge]}],
        "data": node,
    }


def _is_error(name: str) -> bool:
    """An error grows as a root from zero, so the cubics follow its square."""
    return name.endswith("_err")


def _by_run(counter: ChargeCounter, given: ConditionedConfig, fields: list[Field]) -> Node:
    """Each field's node, with a bin for each range of the conditions."""
    conditions = given.conditions
    settings = conditions.settings
    if settings.bias_branch or settings.temperature_branch or not settings.branch:
        raise SettingsError(
            "a file of curves cannot follow conditions.bias_branch or temperature_branch; give "
            "these values for each run in conditions.table"
        )
    edges = [-_FAR, *conditions.rows.edges().tolist(), _FAR]
    bins = []
    for low, high in pairwise(edges):
        value = np.nextafter(high, -math.inf) if low == -_FAR else low
        uncovered = conditions.rows.uncovered_channels(value)
        config = given if uncovered is None else Config(conditions.settled_at(value, {}))

        def is_kept(flags: int) -> bool:
            return settings.uncovered == "flag" or flags != _UNCOVERED

        named = () if uncovered is None else uncovered.tolist()
        bins.append(_by_channel(counter, config, fields, {settings.branch: value}, is_kept, named))
    return {
        field.name: _binning("run", edges, [nodes[field.name] for nodes in bins])
        for field in fields
    }


def _by_channel(
    counter: ChargeCounter,
    config: Config,
    fields: list[Field],
    branches: Mapping[str, float],
    is_kept: Callable[[int], bool],
    also: Iterable[int] = (),
) -> dict[str, Node]:
    """Each field's node, with the curve of each channel of `config`, and of those in `also`.

    A channel whose flags fail `is_kept` gets no curve, so that asking for it is an error.
    """
    numbers = sorted({*config.channels, *also, *([_OTHER_CHANNEL] if config.default else [])})

    def count(n_pe: Floats, channels: Ints) -> dict[str, NDArray[Any]]:
        values = {name: np.full(len(n_pe), value) for name, value in branches.items()}
        found = counter(n_pe, channels, values)
        squares = {name: np.square(found[name], dtype=float) for name in filter(_is_error, found)}
        return found | squares

    curves: dict[str, dict[int, Node]] = {field.name: {} for field in fields}
    for number, pieces in _of_each_channel(find_pieces(count, np.array(numbers, np.int64))):
        for field in fields:
            if not is_kept(int(pieces.flags[0])):
                curves[field.name][number] = _REFUSAL
            elif field is _FROM_CHARGE:
                curves[field.name][number] = _from_charge(config, number)
            else:
                curves[field.name][number] = _curve(pieces, field.name)
    return {name: _category(of_channels) for name, of_channels in curves.items()}


_REFUSAL = {"nodetype": "category", "input": "channel", "content": [{"key": -1, "value": 0.0}]}
"""correctionlib raises an error here, for any real channel."""


def _of_each_channel(pieces: Pieces) -> Iterator[tuple[int, Pieces]]:
    numbers, firsts = np.unique(pieces.channel, return_index=True)
    chosen = np.split(np.arange(len(pieces.channel)), firsts[1:])
    return zip(numbers.tolist(), map(pieces.take, chosen), strict=True)


def _category(curves: dict[int, Node]) -> Node:
    """The channels' curves. One that equals that of all other channels is not repeated."""
    default = curves.pop(_OTHER_CHANNEL, None)
    content = [{"key": key, "value": node} for key, node in curves.items() if node != default]
    if not content:
        return default
    return {"nodetype": "category", "input": "channel", "content": content, "default": default}


def _curve(pieces: Pieces, name: str) -> Node:
    """One channel's field as a function of `n_pe`."""
    if name == "flags":
        pieces = pieces.take(np.diff(pieces.flags, prepend=-1) != 0)
        content = pieces.flags.astype(float).tolist()
    else:
        rows = zip(pieces.origin_pe.tolist(), pieces.cubics[name].tolist(), strict=True)
        content = [_cubic(origin_pe, cubic) for origin_pe, cubic in rows]
    return _binning("n_pe", [*pieces.low_pe.tolist(), _FAR], content)


def _from_charge(config: Config, number: int) -> Node:
    settings = (config.channels.get(number) or config.rows[-1]).input
    assert isinstance(settings, RootSettings)
    return _cubic(settings.charge_pedestal or 0.0, [0, 1 / (settings.charge_per_pe or 1.0), 0, 0])


def _cubic(origin: float, coefficients: list[float]) -> Node:
    rounded = [float(f"{value:.{_DIGITS}g}") for value in coefficients]
    return {"nodetype": "formularef", "index": 0, "parameters": [origin, *rounded]}


def _binning(name: str, edges: list[float], content: list[Node]) -> Node:
    return {
        "nodetype": "binning",
        "input": name,
        "edges": edges,
        "content": content,
        "flow": "clamp",
    }
