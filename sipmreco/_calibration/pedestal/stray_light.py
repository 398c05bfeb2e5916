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

    Dark counts are even in time. Pickup makes as much negative light as positive.
    """
    summed = _summed_light(learnt)
    n_bins = int(learnt.data.traces["stop"].max() - learnt.data.traces["first"].min())
    summed = summed[:, : n_bins + 1]
    best_sigmas = _SIGMAS
    found = None
    for width in 2 ** np.arange(2, max(3, n_bins.bit_length() - 1)):
        starts = np.arange(0, n_bins - width + 1, width // 4)
        boxes = summed[:, starts + width] - summed[:, starts]
        excess = boxes - summed[:, -1:] * width / n_bins
        sigmas = excess.sum(axis=0) / (
            np.linalg.norm(excess - excess.mean(axis=0), axis=0) + 1e-300
        )
        sigmas = -scipy.special.ndtri(scipy.special.stdtr(len(boxes) - 1, -sigmas) + 1e-300)
        means = boxes.mean(axis=0)
        if len(starts) and sigmas.max() > best_sigmas and summed[:, -1].mean() > means.max() / 2:
            best_sigmas = sigmas.max()
            found = int(starts[means.argmax()] + width // 2 + learnt.data.traces["first"].min())
    return found


def share_with_flashes(learnt: Learnt) -> float:
    """The share of the waveforms that hold a flash at any time, if that is more than strays."""
    summed = _summed_light(learnt)
    width = min(int(learnt.data.models.records["lobe"][0]) + 2, summed.shape[1] - 1)
    count = np.count_nonzero((summed[:, width:] - summed[:, :-width]).max(axis=1) > _MOST_DARK_PE)
    chance = scipy.special.pdtrc(count - 1, _STRAY_SHARE * len(summed)) if count else 1.0
    return count / len(summed) if chance < 1e-3 else 0.0


def _summed_light(learnt: Learnt) -> Floats:
    """[trace, bin]: the running sum of the fitted light, from zero on."""
    return np.asarray(np.pad(learnt.fitted.light_pe, ((0, 0), (1, 0))).cumsum(axis=1))
