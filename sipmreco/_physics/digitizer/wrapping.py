"""Samples that wrapped around in one integer type, and were then copied into another type."""

import numpy as np

from sipmreco._physics.jit import Floats, Records

_FEWEST_CODES, _MOST_CODES = 2**12, 2**32
_NEAR = 0.9
"""A wrap is a jump by more than this share of all codes."""
_SMOOTH = 4.0
"""Once undone, it is at most so many times the largest of the other steps."""


def unwrap_copies(samples: Floats, waves: Records) -> None:
    """Undo the wraps in place. The type does not show the number of codes, so the jumps must.

    Unsigned samples are taken to have stepped below zero. Of signed ones, the majority stays.
    """
    with np.errstate(invalid="ignore"):
        spans = waves["highest"] - waves["lowest"]
    chosen = np.flatnonzero((spans > _NEAR * _FEWEST_CODES) & (spans < _MOST_CODES))
    codes = 2.0 ** np.ceil(np.log2(spans[chosen] + 1))
    is_near = (spans[chosen] > _NEAR * codes) & (codes != waves["wrap"][chosen])
    if is_near.any():  # most of these merely fill the range, and have no jump
        jumps = np.abs(np.diff(samples[chosen[is_near]])).max(axis=1)
        is_near[is_near] = jumps >= _NEAR * codes[is_near] - 1
    if not is_near.any():
        return
    chosen, codes = chosen[is_near], codes[is_near, None]
    rows = samples[chosen]
    inside = np.arange(rows.shape[1]) < waves["length"][chosen, None]
    is_high = rows > waves["lowest"][chosen, None] + codes / 2
    jumps = np.diff(is_high) & inside[:, 1:]
    steps = np.abs(np.diff(rows - codes * is_high))
    others = steps.max(axis=1, where=~jumps & inside[:, 1:], initial=0)
    # A pulse that merely fills the range comes back through its middle, and a square one is steep.
    n_high = (is_high & inside).sum(axis=1)
    limit = np.minimum(np.where(n_high > 1, _SMOOTH, 1) * others + 1, (1 - _NEAR) * codes[:, 0])
    is_wrapped = (jumps.sum(axis=1) >= 2) & (steps.max(axis=1, where=jumps, initial=0) <= limit)
    mostly_high = ((2 * n_high > inside.sum(axis=1)) & (waves["lowest"][chosen] < 0))[:, None]
    chosen, rows = chosen[is_wrapped], (rows - codes * is_high + codes * mostly_high)[is_wrapped]
    samples[chosen] = rows
    waves["lowest"][chosen], waves["highest"][chosen] = rows.min(axis=1), rows.max(axis=1)
    waves["rail_low"][chosen], waves["rail_high"][chosen] = -np.inf, np.inf
    waves["wrapped"][chosen] = True
