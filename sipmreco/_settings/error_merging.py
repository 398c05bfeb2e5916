"""What later settings leave of earlier errors, correlations and estimates."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np
from pydantic import ValidationError

from sipmreco._hooks.sensor import VOLTAGE_KEYS, Covariance
from sipmreco._hooks.settings_base import Tables


def without_outdated_estimates(earlier: Tables, later: Tables, replaced: set[str]) -> Tables:
    """`[sipm]` without the estimates, and their errors, for which `later` gives a value.

    `replaced` are the keys in whose place `later` gives another.
    """
    estimated = earlier.get("estimated")
    if not _is_list_of_names(estimated):
        return earlier
    given = later.keys() | replaced
    if later.keys() >= {"cd_ff", "cq_ff"}:
        given.add("gain")
    elif "gain" not in later:
        given.discard("gain")
    outdated = given.intersection(earlier["estimated"])
    kept = _without_errors(earlier, outdated)
    return kept | {"estimated": sorted(set(earlier["estimated"]) - outdated)}


def joined_estimates(earlier: Tables, later: Tables) -> Tables:
    """The key `estimated` of two `[sipm]` tables together, if both have it."""
    lists = [table.get("estimated") for table in (earlier, later)]
    if not all(map(_is_list_of_names, lists)):
        return {}
    return {"estimated": sorted({*earlier["estimated"], *later["estimated"]})}


def without_outdated_errors(earlier: Tables, later: Tables) -> Tables:
    """The tables `sipm` and `readout` without the errors that `later` states anew.

    A new error comes from another measurement, so the old correlations do not hold for it. The
    constants that stay in the covariance keep their errors and their correlations.
    """
    sipm = _table(earlier, "sipm")
    old = _covariance(sipm)
    new = _covariance(_table(later, "sipm"))
    if old is None and new is None:
        return earlier
    outdated = set(new.names) if new else set()
    if old is not None:
        before = _errors_in(old) | _single_errors(earlier)
        stated = _single_errors(later)
        outdated |= {key for key in stated if not _is_same(stated[key], before.get(key))}
    if outdated & VOLTAGE_KEYS:
        outdated |= VOLTAGE_KEYS
    sipm = _without_errors(sipm, outdated)
    if old is not None and outdated.intersection(old.names):
        del sipm["covariance"]
        if kept := [name for name in old.names if name not in outdated]:
            sipm["covariance"] = _part_of(old, kept)
    cleared = {"sipm": sipm, "readout": _without_errors(_table(earlier, "readout"), outdated)}
    return earlier | {name: table for name, table in cleared.items() if _table(earlier, name)}


def joined_covariance(earlier: Tables, later: Tables) -> Tables:
    """The key `covariance` of two `[sipm]` tables, if both have one, of different constants."""
    old = _covariance(earlier)
    new = _covariance(later)
    if old is None or new is None or set(old.names) & set(new.names):
        return {}
    rows = [[*row, *[0.0] * len(new.names)] for row in old.matrix]
    rows += [[*[0.0] * len(old.names), *row] for row in new.matrix]
    return {"covariance": {"names": [*old.names, *new.names], "matrix": rows}}


def _covariance(sipm: Tables) -> Covariance | None:
    """None also for a faulty one, which the check of the whole settings names."""
    if "covariance" not in sipm:
        return None
    try:
        return Covariance.model_validate(sipm["covariance"])
    except ValidationError:
        return None


def _errors_in(covariance: Covariance) -> Tables:
    return {name: math.sqrt(covariance.matrix[i][i]) for i, name in enumerate(covariance.names)}


def _part_of(covariance: Covariance, names: list[str]) -> Tables:
    places = [covariance.names.index(name) for name in names]
    return {"names": names, "matrix": np.array(covariance.matrix)[np.ix_(places, places)].tolist()}


def _single_errors(tables: Tables) -> Tables:
    """The errors of the sensor, its cell models and the readout, named as in a covariance."""
    sipm = _table(tables, "sipm")
    errors = _table(sipm, "errors") | _table(_table(tables, "readout"), "errors")
    for model in sipm:
        of_model = _table(_table(sipm, model), "errors")
        errors |= {f"{model}.{key}": error for key, error in of_model.items()}
    return errors


def _without_errors(table: Tables, names: Collection[str]) -> Tables:
    kept = dict(table)
    if errors := _table(table, "errors"):
        kept["errors"] = {key: error for key, error in errors.items() if key not in names}
    for model, _, key in (name.partition(".") for name in names if "." in name):
        if _table(kept, model):
            kept[model] = _without_errors(kept[model], [key])
    return kept


def _is_same(error: Any, before: Any) -> bool:
    """Whether an error only repeats an earlier one, perhaps rounded."""
    are_numbers = isinstance(error, int | float) and isinstance(before, int | float)
    return are_numbers and math.isclose(error, before, rel_tol=1e-3)


def _table(tables: Tables, name: str) -> Tables:
    table = tables.get(name)
    return table if isinstance(table, dict) else {}


def _is_list_of_names(value: Any) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(name, str) for name in value)
