"""The independent directions in which a detector's constants are uncertain."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sipmreco._hooks.settings_base import Tables
from sipmreco._settings.sensor_errors import correlation, errors_of, room_to_move, scale_of
from sipmreco.plugin import Detector

_LINEAR_MOVE = 0.05
"""The count is taken as linear in a constant that moves by no more than this share."""


class Axis(NamedTuple):
    """A direction, and how far the constants are moved along it."""

    shifts: dict[str, float]
    """The shifts of the constants that are one standard deviation together."""
    up: float = 1.0
    down: float = 1.0
    """The two moves, in standard deviations."""

    def move(self, sign: int) -> dict[str, float]:
        """The shifts of the move up, or of that down."""
        factor = self.up if sign > 0 else -self.down
        return {key: factor * shift for key, shift in self.shifts.items()}


def single_axes(tables: Tables, keys: Sequence[str]) -> list[Axis]:
    """Each of `keys` alone, by its whole error."""
    errors = errors_of(tables)
    return [Axis({key: errors[key]} if key in errors else {}) for key in keys]


def independent_axes(detector: Detector, tables: Tables, keys: Sequence[str]) -> list[Axis]:
    """One axis for each of `keys`: the key alone, or a principal axis of those correlated."""
    axes = single_axes(tables, keys)
    errors = errors_of(tables)
    uncertain = [key for key in keys if key in errors]
    matrix = correlation(tables["sipm"], uncertain)
    is_correlated = np.count_nonzero(matrix, axis=1) > 1
    correlated = [key for key, is_one in zip(uncertain, is_correlated, strict=True) if is_one]
    variances, directions = np.linalg.eigh(matrix[np.ix_(is_correlated, is_correlated)])
    sigmas = np.array([errors[key] for key in correlated])
    columns = sigmas[:, None] * directions * np.sqrt(np.maximum(variances, 0.0))
    for key, column in zip(correlated, columns.T, strict=True):
        shifts = dict(zip(correlated, column.tolist(), strict=True))
        axes[keys.index(key)] = _shortened(detector, tables, shifts)
    return axes


def _shortened(detector: Detector, tables: Tables, shifts: dict[str, float]) -> Axis:
    """The axis, with moves so short that the constants still make up for each other.

    A covariance is the tangent to the curved valley of a fit. A long move leaves that valley, and
    so does one in which a constant stops at its limit while the others go on.
    """
    scales = {key: scale_of(detector.sensor, tables, key) for key in shifts}
    moves = [abs(shift) / scales[key] for key, shift in shifts.items() if scales[key]]
    reach = _LINEAR_MOVE / max([_LINEAR_MOVE, *moves])
    up = min(reach, room_to_move(detector, tables, shifts))
    down = min(reach, room_to_move(detector, tables, Axis(shifts).move(-1)))
    if up + down < reach / 10:  # hemmed in on both sides, so the limits must cut the moves
        return Axis(shifts, reach, reach)
    return Axis(shifts, up, down)
