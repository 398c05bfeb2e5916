"""Telling the flashes that spoil a pedestal run from its dark counts."""

import numpy as np
import scipy.special

from sipmreco._physics.jit import Floats
from sipmreco._physics.noise.learner import Learnt

_SIGMAS = 5.0
_MOST_DARK_PE = 12.0
"""More light within one pulse's width is no dark count, even with crosstalk."""
_STRAY_SHARE = 0.02
"""So many waveforms may hold a stray flash, such as that of a cosmic ray. It is fitted."""


def triggered_light_at(learnt: Learnt) -> int | None:
    """The sample at which light comes in step with the trigger, or None.

    Dark counts are even in time, so boxes of several widths are searched for more than their share
    of the light. Pickup makes as much negative light as positive, and so leaves no total.
    """
    first = int(learnt.data.traces["first"].min())
    n_bins = int(learnt.data.traces["stop"].max()) - first
    summed = _summed_light(learnt)[:, : n_bins + 1]
    totals_pe = summed[:, -1:]
    best_sigmas = _SIGMAS
    found = None
    for width in 2 ** np.arange(2, max(3, n_bins.bit_length() - 1)):
        starts = np.arange(0, n_bins - width + 1, width // 4)
        boxes_pe = summed[:, starts + width] - summed[:, starts]
        sigmas = _sigmas_above_zero(boxes_pe - totals_pe * width / n_bins).max(initial=0.0)
        means_pe = boxes_pe.mean(axis=0)
        if sigmas > best_sigmas and totals_pe.mean() > means_pe.max() / 2:
            best_sigmas = sigmas
            found = first + int(starts[means_pe.argmax()] + width // 2)
    return found


def _sigmas_above_zero(values: Floats) -> Floats:
    """How significantly the mean of each column is positive, by Student's t-test."""
    scatter = np.linalg.norm(values - values.mean(axis=0), axis=0)
    t_values = values.sum(axis=0) / (scatter + 1e-300)
    chances = scipy.special.stdtr(len(values) - 1, -t_values)
    return np.asarray(-scipy.special.ndtri(chances + 1e-300))


def share_with_flashes(learnt: Learnt) -> float:
    """The share of the waveforms that hold a flash at any time, or 0 if strays explain them."""
    summed = _summed_light(learnt)
    width = min(int(learnt.data.models.records["lobe"][0]) + 2, summed.shape[1] - 1)
    brightest_pe = (summed[:, width:] - summed[:, :-width]).max(axis=1)
    count = np.count_nonzero(brightest_pe > _MOST_DARK_PE)
    chance = scipy.special.pdtrc(count - 1, _STRAY_SHARE * len(summed)) if count else 1.0
    return count / len(summed) if chance < 1e-3 else 0.0


def _summed_light(learnt: Learnt) -> Floats:
    """[trace, bin]: the running sum of the fitted light, from zero on."""
    return np.asarray(np.pad(learnt.fitted.light_pe, ((0, 0), (1, 0))).cumsum(axis=1))
