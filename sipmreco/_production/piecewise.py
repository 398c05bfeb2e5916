"""Cubic pieces that follow what `correct_charge` gives, found by trying it.

So an export needs to know nothing of stages, flags or bands, and cannot differ from them.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sipmreco._chain.band import NO_LIMIT
from sipmreco._physics.jit import Floats, Ints

Count = Callable[[Floats, Ints], Mapping[str, NDArray[Any]]]
"""Gives the curves by name, and `flags`, for charges in p.e. and their channels."""

_FIRST_EDGES_PE = (-1e12, 0.0, 1.0, 1e12)
_TOLERANCE = 2e-4
_NEGLIGIBLE = 1e-3
"""A curve that is below this share of the largest in its piece is held to that share instead."""
_NARROWEST = 1e-7
"""A piece of this relative width is not cut again, and neither is one of so many p.e."""
_NODES = np.array([0.0, 0.25, 0.75, 1.0])
_CHECKS = np.array([1e-9, 1e-6, 1e-4, 0.003, 0.03, 0.1, 0.18, 0.38, 0.5, 0.62, 0.82, 0.9, 0.97])
"""A cubic passes through the nodes and is tried at the checks, from a piece's end nearer zero."""
_PLACES = np.sort(np.append(_NODES, _CHECKS))
_IS_NODE = np.isin(_PLACES, _NODES)
_FROM_NODES = np.linalg.inv(np.vander(_NODES, increasing=True))
_WIDE = 4.0


class Pieces(NamedTuple):
    """Ranges of the charge that begin at `low_pe` and end before `high_pe`, sorted by channel."""

    channel: Ints
    low_pe: Floats
    high_pe: Floats
    flags: Ints
    cubics: dict[str, Floats]
    """For each curve [piece, power]: the coefficients in the distance from `origin_pe`."""

    @property
    def origin_pe(self) -> Floats:
        """The end nearer to zero."""
        return np.where(self.low_pe < 0, self.high_pe, self.low_pe)

    def take(self, chosen: NDArray[Any]) -> "Pieces":
        """Some of the pieces."""
        cubics = {name: values[chosen] for name, values in self.cubics.items()}
        ends_pe = self.low_pe[chosen], self.high_pe[chosen]
        return Pieces(self.channel[chosen], *ends_pe, self.flags[chosen], cubics)


def find_pieces(count: Count, channels: Ints) -> Pieces:
    """Cut the charge's range until, in each piece, the flags stay and cubics follow the curves."""
    channel = np.repeat(channels, len(_FIRST_EDGES_PE) - 1)
    low_pe = np.tile(_FIRST_EDGES_PE[:-1], len(channels))
    high_pe = np.tile(_FIRST_EDGES_PE[1:], len(channels))
    finished = []
    while len(channel):
        pieces, cut_pe = _tried(count, channel, low_pe, high_pe)
        is_cut = ~np.isnan(cut_pe)
        finished.append(pieces.take(~is_cut))
        channel = np.tile(channel[is_cut], 2)
        low_pe = np.append(low_pe[is_cut], cut_pe[is_cut])
        high_pe = np.append(cut_pe[is_cut], high_pe[is_cut])
    *columns, cubics = zip(*finished, strict=True)
    joined = {name: np.concatenate([part[name] for part in cubics]) for name in cubics[0]}
    pieces = Pieces._make([*map(np.concatenate, columns), joined])
    return pieces.take(np.lexsort((pieces.low_pe, pieces.channel)))


def _tried(count: Count, channel: Ints, low_pe: Floats, high_pe: Floats) -> tuple[Pieces, Floats]:
    """These pieces with their cubics, and where each must be cut; NaN if it is good."""
    is_negative = low_pe < 0
    origin_pe = np.where(is_negative, high_pe, low_pe)
    width_pe = np.where(is_negative, low_pe, high_pe) - origin_pe
    charge_pe = origin_pe[:, None] + width_pe[:, None] * _PLACES
    charge_pe = np.clip(charge_pe, low_pe[:, None], np.nextafter(high_pe, -np.inf)[:, None])
    found = count(charge_pe.ravel(), np.repeat(channel, len(_PLACES)))
    states = _states(found).reshape(charge_pe.shape)

    cubics = {}
    misfits = np.zeros(len(channel), bool)
    for name in found.keys() - {"flags"}:
        values = found[name].reshape(charge_pe.shape)
        rise = values - values[:, :1]  # so that a constant has no rounding in its other terms
        unit_cubic = rise[:, _IS_NODE] @ _FROM_NODES.T
        unit_cubic[:, 0] = 0.0
        missed = np.abs(unit_cubic @ np.vander(_PLACES, 4, increasing=True).T - rise)
        floor = _NEGLIGIBLE * np.abs(values).max(axis=1, keepdims=True) * _PLACES
        misfits |= (missed > _TOLERANCE * np.maximum(np.abs(values), floor)).any(axis=1)
        cubics[name] = unit_cubic / width_pe[:, None] ** np.arange(4)
        cubics[name][:, 0] = values[:, 0]

    misfits &= np.abs(width_pe) > _NARROWEST * np.maximum(1.0, np.abs(origin_pe))
    cut_pe = np.where(misfits, _middle_pe(origin_pe, width_pe), np.nan)
    changes = states[:, 1:] != states[:, :-1]
    mixed = np.flatnonzero(changes.any(axis=1))
    first = changes[mixed].argmax(axis=1)
    around_pe = np.sort([charge_pe[mixed, first], charge_pe[mixed, first + 1]], axis=0)
    cut_pe[mixed] = _step_pe(count, channel[mixed], *around_pe)
    flags = found["flags"].reshape(charge_pe.shape)[:, 0].astype(np.int64)
    return Pieces(channel, low_pe, high_pe, flags, cubics), cut_pe


def _states(found: Mapping[str, NDArray[Any]]) -> Ints:
    """A number that changes wherever a result leaps: with the flags, or the end of the band."""
    is_open = found["n_photons_up"] >= NO_LIMIT if "n_photons_up" in found else False
    return np.asarray(2 * found["flags"].astype(np.int64) + is_open)


def _middle_pe(origin_pe: Floats, width_pe: Floats) -> Floats:
    """The middle of each piece; on a logarithmic scale if it is wide."""
    near_pe = np.abs(origin_pe)
    far_pe = near_pe + np.abs(width_pe)
    geometric_pe = np.where(near_pe > 0, np.sqrt(near_pe * far_pe), np.minimum(far_pe / 8, 1.0))
    is_wide = far_pe > _WIDE * near_pe
    return np.asarray(np.sign(width_pe) * np.where(is_wide, geometric_pe, (near_pe + far_pe) / 2))


def _step_pe(count: Count, channel: Ints, below_pe: Floats, above_pe: Floats) -> Floats:
    """The first charge after `below_pe` with another state, to the last bit, by bisection."""
    before = _states(count(below_pe, channel))
    while True:
        middle_pe = (below_pe + above_pe) / 2
        if ((middle_pe == below_pe) | (middle_pe == above_pe)).all():
            return above_pe
        is_same = _states(count(middle_pe, channel)) == before
        below_pe = np.where(is_same, middle_pe, below_pe)
        above_pe = np.where(is_same, above_pe, middle_pe)
