"""Photons in the order in which the Monte Carlo takes them."""

import numpy as np

from sipmreco._physics.jit import Floats
from sipmreco._physics.sensor.montecarlo import Photons

_GRID_NS = 1 / 256


def in_order(times_ns: Floats, n_even: int) -> Photons:
    """Photons that arrive at `times_ns`, as groups in the order of time.

    Sparse ones are sorted, and each is a group. Dense ones are counted in bins of `_GRID_NS`,
    which is faster. The last `n_even` of the times are background, which falls evenly on the cells.
    """
    n_marked = len(times_ns) if n_even else 0  # without background, no marks are needed
    is_even = np.arange(n_marked) >= len(times_ns) - n_even
    is_sparse = len(times_ns) == 0 or np.ptp(times_ns) > _GRID_NS * len(times_ns)
    if is_sparse and n_even:
        order = np.argsort(times_ns)
        return Photons(times_ns[order], even_shares=is_even[order].astype(np.float64))
    if is_sparse:
        return Photons(np.sort(times_ns))
    first_ns = times_ns.min()
    bins = ((times_ns - first_ns) / _GRID_NS).astype(np.int64)
    counts = np.bincount(bins)
    shares = np.bincount(bins, is_even) / np.maximum(counts, 1) if n_even else np.zeros(0)
    return Photons(
        starts_ns=first_ns + _GRID_NS * np.arange(len(counts)),
        counts=counts,
        spread_ns=_GRID_NS,
        even_shares=np.asarray(shares, np.float64),
    )
