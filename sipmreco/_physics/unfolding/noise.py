"""Measuring the noise in the residuals of a run's traces (docs/method.md, equation 2)."""

import itertools
from typing import NamedTuple

import numpy as np

from sipmreco._physics.jit import Floats, Ints, kernel
from sipmreco._physics.sums import dot
from sipmreco._physics.unfolding.fit import Fitted
from sipmreco._physics.unfolding.model import Models

_MOST_TERMS = 64
_COST_OF_COLOUR, _COST_OF_TERM = 12.0, 2.5
"""In chi2: what the noise model must gain for not being white, and for each of its terms."""
_NEGLIGIBLE_VARIANCE, _NEGLIGIBLE_SLOW_RMS = 0.02, 0.05
"""As shares of the whitened noise, and of the noise in long sums."""
_NOISIER_SIGMAS = 4.0
"""A trace that is so much noisier than the usual one counts as much as that, and no more."""
_QUARTILE_SIGMAS = 0.3186
"""A quarter of a Gaussian lies this close to its mean."""


class Groups(NamedTuple):
    """Traces in the order of their channels. Channel i has `starts[i]:starts[i + 1]`."""

    starts: Ints
    blocks: Ints
    """The length of each trace."""

    def medians(self, values: Floats) -> Floats:
        """For each trace, the median of its channel."""
        counts, first = np.diff(self.starts), self.starts[:-1]
        ordered = values[np.lexsort((values, np.repeat(first, counts)))]
        lower, upper = ordered[first + (counts - 1) // 2], ordered[first + counts // 2]
        return np.repeat((lower + upper) / 2, counts)

    def means(self, values: Floats) -> Floats:
        """[channel, column]."""
        return np.asarray(np.add.reduceat(values, self.starts[:-1]) / np.diff(self.starts)[:, None])

    def draws(self, random: np.random.Generator, count: int) -> Floats:
        """Gaussian numbers for each trace, which do not depend on what other channels there are."""
        places = np.arange(self.starts[-1]) - np.repeat(self.starts[:-1], np.diff(self.starts))
        indices = places[:, None] * 1031 + np.arange(count)
        return np.asarray(random.normal(size=2**16).take(indices, mode="wrap"))


def calm_noise(groups: Groups, residual_v: Floats, longest: Ints, lit_share: Floats) -> Floats:
    """The white noise whose sums of up to `longest` blocks are as large as the residuals' own.

    Only the calmest quarter counts, of the sums outside the `lit_share`, which has no residual.
    """
    worst_v, summed = np.zeros(len(groups.blocks)), np.cumsum(residual_v, axis=1)
    for start, stop in itertools.pairwise(groups.starts):
        own = summed[start:stop, : groups.blocks[start]]
        for span in 2 ** np.arange(max(1, int(longest[start]).bit_length())):
            sums = np.abs(own[:, span:] - own[:, :-span]).ravel()
            rank = int(len(sums) * (0.25 + 0.75 * lit_share[start]))
            quartile = np.partition(sums, rank)[rank]
            worst_v[start:stop] = max(worst_v[start], quartile / _QUARTILE_SIGMAS / span**0.5)
    return worst_v


def calmest_rms(groups: Groups, means_v: Floats) -> Floats:
    """For each trace, the RMS about their own mean of the blocks in its calmest quarter."""
    rms_v = np.zeros(len(means_v))
    for start, stop in itertools.pairwise(groups.starts):
        size = max(3, groups.blocks[start] // 4)
        quarters = means_v[start:stop, : groups.blocks[start] // size * size]
        rms_v[start:stop] = quarters.reshape(stop - start, -1, size).std(axis=2, ddof=1).min(axis=1)
    return rms_v


def measure_noise(models: Models, groups: Groups, fitted: Fitted) -> tuple[Floats, Floats]:
    """Each channel's RMS and reflection coefficients, from the residuals of a fit."""
    residual_v, dark = fitted.residual_v, groups.blocks * (1 - fitted.findings["lit_share"])
    variances = np.einsum("ij,ij->i", residual_v, residual_v) / groups.blocks + 1e-300
    usual, count = groups.medians(variances), len(groups.starts) - 1
    is_odd = variances > usual * (1 + _NOISIER_SIGMAS * np.sqrt(2 / np.maximum(dark, 1)))
    forward = residual_v * np.where(is_odd, np.sqrt(usual / variances), 1.0)[:, None]
    rms_v, reflections = np.zeros(count), np.zeros((count, _MOST_TERMS))
    unwhiten(models, *groups, forward)
    seen = groups.means(dark[:, None] / groups.blocks[:, None])[:, 0]
    burg(forward, forward.copy(), *groups, seen, rms_v, reflections)
    # The last terms cost time in every fit. Drop those that hardly add noise, slow or fast.
    backwards = reflections[:, ::-1]
    matters = (backwards**2).cumsum(axis=1) > _NEGLIGIBLE_VARIANCE
    matters |= backwards.cumsum(axis=1) > _NEGLIGIBLE_SLOW_RMS
    return rms_v, reflections * np.logical_or.accumulate(matters, axis=1)[:, ::-1]


@kernel
def unwhiten(models: Models, starts: Ints, blocks: Ints, traces: Floats) -> None:
    """Undo `whiten`, in place."""
    for row in range(len(starts) - 1):
        order, whitener = models.records[row].order, models.whitener[row]
        for event in range(starts[row], starts[row + 1]):
            for t in range(blocks[event] if order else 0):
                terms = min(t, order)
                predicted = dot(whitener[terms], 0, traces[event], t - terms, terms)
                traces[event, t] = (traces[event, t] - predicted) / whitener[terms, terms]


@kernel
def burg(
    forward: Floats,
    backward: Floats,
    starts: Ints,
    blocks: Ints,
    seen: Floats,
    rms: Floats,
    reflections: Floats,
) -> None:
    """Burg's estimate of an autoregressive process, with the terms that pay.

    Only the share `seen` of each channel's blocks is evidence; the rest was drawn under the light.
    """
    for row in range(len(rms)):
        length, n_traces = blocks[starts[row]], starts[row + 1] - starts[row]
        gain, best_gain, best_order = -_COST_OF_COLOUR, 0.0, 0
        for order in range(1, min(_MOST_TERMS, length // 2) + 1):
            count, product, squares = length - order, 0.0, 1e-300
            for event in range(starts[row], starts[row + 1]):
                ahead, behind = forward[event, order:length], backward[event]
                product += dot(ahead, 0, behind, 0, count)
                squares += dot(ahead, 0, ahead, 0, count) + dot(behind, 0, behind, 0, count)
            reflection = max(-0.9999, min(0.9999, 2 * product / squares))
            reflections[row, order - 1] = reflection
            if order == 1:
                rms[row] = np.sqrt(squares / (2 * n_traces * count))
            for event in range(starts[row], starts[row + 1]):
                ahead, behind = forward[event, order:length], backward[event]
                for t in range(count):
                    before, ahead[t] = ahead[t], ahead[t] - reflection * behind[t]
                    behind[t] -= reflection * before
            gain -= seen[row] * n_traces * count * np.log(1 - reflection**2) + _COST_OF_TERM
            best_gain, best_order = (gain, order) if gain > best_gain else (best_gain, best_order)
        for order in range(best_order, _MOST_TERMS):
            reflections[row, order] = 0.0
