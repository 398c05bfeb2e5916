"""Samples that wrapped around in one integer type, and were then copied into another type."""

import numpy as np

from sipmreco._physics.jit import Floats, Ints, Marks, Records, kernel

_FEWEST_CODES = 2**12
_MOST_CODES = 2**32
_NEAR = 0.9
"""A wrap is a jump by more than this share of all codes."""
SMALLEST_WRAP = _NEAR * _FEWEST_CODES
_SMOOTH = 4.0
"""Once undone, it is at most so many times the largest of the other steps."""


def unwrap_copies(samples: Floats, waves: Records) -> None:
    """Undo the wraps in `samples` [waveform, sample] in place, and note that in their `waves`.

    The type does not show the number of codes, so the jumps must. Unsigned samples are taken to
    have stepped below zero. Of signed ones, the majority stays.
    """
    chosen, codes = _suspects(samples, waves)
    if len(chosen) == 0:
        return
    rows = samples[chosen]
    is_inside = np.arange(rows.shape[1]) < waves["length"][chosen, None]
    is_high = rows > waves["lowest"][chosen, None] + codes[:, None] / 2
    lowered = rows - codes[:, None] * is_high
    is_wrapped = _is_smooth(lowered, is_high, is_inside, codes)
    is_mostly_high = 2 * (is_high & is_inside).sum(axis=1) > is_inside.sum(axis=1)
    is_signed = waves["lowest"][chosen] < 0
    unwrapped = lowered + (codes * (is_mostly_high & is_signed))[:, None]

    chosen = chosen[is_wrapped]
    unwrapped = unwrapped[is_wrapped]
    samples[chosen] = unwrapped
    waves["lowest"][chosen] = unwrapped.min(axis=1)
    waves["highest"][chosen] = unwrapped.max(axis=1)
    waves["rail_low"][chosen] = -np.inf
    waves["rail_high"][chosen] = np.inf
    waves["wrapped"][chosen] = True


def _suspects(samples: Floats, waves: Records) -> tuple[Ints, Floats]:
    """The indices of the waveforms that jump by nearly a power of two, and that power for each.

    Those that jump by the number of codes of their present type are left to `mending`.
    """
    with np.errstate(invalid="ignore"):
        spans = waves["highest"] - waves["lowest"]
    chosen = np.flatnonzero((spans > SMALLEST_WRAP) & (spans < _MOST_CODES))
    codes = 2.0 ** np.ceil(np.log2(spans[chosen] + 1))
    is_near = (spans[chosen] > _NEAR * codes) & (codes != waves["wrap"][chosen])
    if is_near.any():  # most of these merely fill the range, and have no jump
        jumps = np.zeros(is_near.sum())
        _find_largest_steps(samples, chosen[is_near], jumps)
        is_near[is_near] = jumps >= _NEAR * codes[is_near] - 1
    return chosen[is_near], codes[is_near]


@kernel
def _find_largest_steps(samples: Floats, chosen: Ints, steps: Floats) -> None:
    """Fill `steps` with the largest change from one sample to the next in each `chosen` row."""
    for index in range(len(chosen)):
        values = samples[chosen[index]]
        most = 0.0
        for k in range(1, len(values)):
            most = max(most, abs(values[k] - values[k - 1]))
        steps[index] = most


def _is_smooth(lowered: Floats, is_high: Marks, is_inside: Marks, codes: Floats) -> Marks:
    """Whether each waveform has lost its jumps, now that its high samples are `lowered` by `codes`.

    A pulse that merely fills the range comes back through its middle, and a square one is steep.
    `is_inside` marks the samples within each waveform's length.
    """
    was_jump = np.diff(is_high) & is_inside[:, 1:]
    steps = np.abs(np.diff(lowered))
    at_jumps = steps.max(axis=1, where=was_jump, initial=0)
    elsewhere = steps.max(axis=1, where=~was_jump & is_inside[:, 1:], initial=0)
    n_high = (is_high & is_inside).sum(axis=1)
    limit = np.minimum(np.where(n_high > 1, _SMOOTH, 1) * elsewhere + 1, (1 - _NEAR) * codes)
    return np.asarray((was_jump.sum(axis=1) >= 2) & (at_jumps <= limit))
