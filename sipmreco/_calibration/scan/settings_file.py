"""A channel's fitted point as parameters, and as settings with errors and a covariance."""

from typing import NamedTuple

import numpy as np

from sipmreco._calibration.result import Covariance, Parameter
from sipmreco._calibration.scan.constants import Role
from sipmreco._calibration.scan.linear_model import LinearModel, Prior
from sipmreco._calibration.scan.space import Space, place_of
from sipmreco._hooks.settings_base import Tables
from sipmreco._physics.jit import Floats, Marks

_DETERMINED_SHARE = 0.7
"""The data have determined a constant if its error is below this share of the one it had."""
_SMALL_MOVE = 1e-3
"""Of a step, for the slopes of the constants' values."""


class Constants(NamedTuple):
    """What a scan says of one channel's constants."""

    parameters: list[Parameter]
    covariance: Covariance
    tables: Tables
    """The keys of `sipm` and `readout`."""


def constants_at(
    space: Space, linear: LinearModel, free: Marks, prior: Prior, moves: Floats
) -> Constants:
    """The `free` constants at the point of `linear`. For `moves`, see `limits.Limit`."""
    point = linear.point
    of_point = _covariance_of_point(space, linear, free, prior, moves)
    values = _values(space, point)
    steps = np.where(point + space.steps > space.limits[1], -space.steps, space.steps)
    moved = [_values(space, point + move) for move in np.diag(_SMALL_MOVE * steps)]
    slopes = (np.array(moved) - values).T / (_SMALL_MOVE * steps)
    matrix = slopes @ of_point @ slopes.T
    errors = np.sqrt(matrix.diagonal())
    is_determined = np.sqrt(of_point.diagonal()) < _DETERMINED_SHARE * space.prior_widths

    shown = np.flatnonzero(free & (errors > 0))
    parameters = [
        Parameter(space.names[i], values[i], errors[i], space.constants[i].unit, is_determined[i])
        for i in shown
    ]
    covariance = Covariance(tuple(space.names[i] for i in shown), matrix[np.ix_(shown, shown)])
    tables = space.tables(point)
    if breakdown_v := tables["sipm"].get("breakdown_v"):
        (of_overvoltage,) = (one for one in parameters if one.name == "overvoltage_v")
        error = of_overvoltage.error
        parameters.append(
            Parameter("breakdown_v", breakdown_v, error, "V", of_overvoltage.determined)
        )
    _add_errors(tables, space, values, matrix)
    return Constants(parameters, covariance, tables)


def _covariance_of_point(
    space: Space, linear: LinearModel, free: Marks, prior: Prior, moves: Floats
) -> Floats:
    """Of the constants that can have an error in the settings.

    A light map and the PDE curve cannot. What they leave open of the brightest checked count is
    added to the other constants, in the direction in which those move that count most easily.
    """
    covariance = linear.covariance(free & ~space.having(Role.HOT_SPOT), prior)
    has_light = (linear.point > 0) | ~space.having(Role.HOT_SPOT)
    whole = linear.covariance((free & has_light) | space.having(Role.DOUBT), prior)
    variance = moves @ covariance @ moves
    if variance <= 0:
        return covariance
    direction = covariance @ moves / variance
    return np.asarray(
        covariance + (moves @ whole @ moves - variance) * np.outer(direction, direction)
    )


def _values(space: Space, point: Floats) -> Floats:
    """Each constant in its unit, with the gain at the fitted overvoltage."""
    values = space.values(point)
    if "gain" in values:
        values["gain"] *= float(np.exp(point[space.named("overvoltage_v")].sum()))
    return np.array(list(values.values()))


def _add_errors(tables: Tables, space: Space, values: Floats, matrix: Floats) -> None:
    """Write errors and covariance as the band reads them."""
    names = list(space.names)
    is_voltage = space.named("overvoltage_v")
    is_gain = space.named("gain")
    # There the gain moves at a fixed overvoltage.
    change = np.eye(len(names))
    change[np.ix_(is_gain, is_voltage)] = -np.divide.outer(values[is_gain], values[is_voltage])
    if "breakdown_v" in tables["sipm"]:
        change[is_voltage, is_voltage] = -1.0
        names[names.index("overvoltage_v")] = "breakdown_v"
    matrix = change @ matrix @ change.T

    errors = np.sqrt(np.maximum(matrix.diagonal(), 0.0))
    is_written = errors > 1e-9 * np.abs(values)
    if "light_map" in tables["sipm"]:
        is_written &= ~space.named("spot_sigma")
    for index in np.flatnonzero(is_written):
        table, key = place_of(tables[space.constants[index].table], names[index])
        table.setdefault("errors", {})[key] = float(errors[index])
    written = [names[index] for index in np.flatnonzero(is_written)]
    tables["sipm"]["covariance"] = Covariance(tuple(names), matrix).table(written)
