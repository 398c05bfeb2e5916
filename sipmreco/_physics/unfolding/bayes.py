"""The paper's Bayesian unfolding (its section 5.1.1), on traces in which one p.e. is `decay**k`.

That pulse is nowhere negative, as Bayes' theorem needs, and the response matrix and its transpose
are recursive filters. The paper neglects noise. Here steady light is added to the trace and the
prior, and taken away again, so that noise stays signed; clipping it would bias the count.
"""

import math

import numpy as np

from sipmreco._physics.jit import Floats, allocating_kernel, subroutine
from sipmreco._physics.sums import decaying_sum

GOOD_CHI2_NDF = 2.0
LEAST_IMPROVEMENT = 1e-3
"""The paper stops at this chi2, or when a step improves it by less than this share."""
_STEADY_SIGMAS = 5.0
"""The steady level that is added to a trace, in units of its noise."""


@subroutine
def bayes_step(trace: Floats, fit: Floats, decay: float, charge_pe: Floats) -> None:
    """Apply one step of the paper's equations 5.5 and 5.6 to `charge_pe`, in place.

    `fit` holds the trace that `charge_pe` would give, and is overwritten. Each sample's charge is
    multiplied by the mean of `trace / fit` from there on, weighted by its pulse.
    """
    for k in range(len(trace)):
        fit[k] = max(0.0, trace[k]) / (fit[k] + 1e-300)
    weighted_ratios = 0.0
    weights = 0.0
    for k in range(len(trace) - 1, -1, -1):  # each pulse counts by its part inside the trace
        weighted_ratios = weighted_ratios * decay + fit[np.uint64(k)]
        weights = weights * decay + 1
        charge_pe[np.uint64(k)] *= weighted_ratios / weights


@subroutine
def _chi2_of_signal(trace: Floats, fit: Floats, level: float, noise_pe: float) -> float:
    """The mean of ((trace - fit) / noise)² in the samples that lie three sigmas above `level`."""
    total = 0.0
    signal_samples = 0
    for k in range(len(trace)):
        is_signal = trace[k] > level + 3 * noise_pe
        total += ((trace[k] - fit[k]) / noise_pe) ** 2 if is_signal else 0.0
        signal_samples += is_signal
    return total / max(1, signal_samples)


@allocating_kernel
def unfold_flat(
    charges_pe: Floats,
    lengths: np.typing.NDArray[np.int64],
    decays: Floats,
    noises_pe: Floats,
    steady_pe: Floats,
) -> None:
    """Replace each row of `charges_pe` [trace, sample] by the result of Bayes' iteration.

    The row's charge is first turned into a trace with the pulse `decay**k`, and the iteration
    starts from even light. The other arguments have one value for each row: its number of samples,
    that decay, its noise, and the background in each sample, which a flash can take away.
    """
    traces = np.zeros(charges_pe.shape[1])
    fits = np.zeros(charges_pe.shape[1])
    for event in range(len(charges_pe)):
        length = lengths[event]
        decay = decays[event]
        noise_pe = noises_pe[event]
        charge_pe = charges_pe[event, :length]
        trace = traces[:length]
        fit = fits[:length]
        level = _STEADY_SIGMAS * noise_pe + steady_pe[event] / (1 - decay)
        chi2_ndf = math.inf
        decaying_sum(charge_pe, decay, trace)
        for k in range(length):
            trace[k] += level
            charge_pe[k] = 1.0 if k else 1 / (1 - decay)  # the prior, whose trace is flat
        decaying_sum(charge_pe, decay, fit)
        for _ in range(100_000):
            bayes_step(trace, fit, decay, charge_pe)
            for k in range(length):  # subnormal numbers are very slow
                charge_pe[k] = max(charge_pe[k], 1e-100)
            decaying_sum(charge_pe, decay, fit)
            before = chi2_ndf
            chi2_ndf = _chi2_of_signal(trace, fit, level, noise_pe)
            if not GOOD_CHI2_NDF <= chi2_ndf <= before * (1 - LEAST_IMPROVEMENT):
                break
        for k in range(length):
            charge_pe[k] -= level * (1 - decay if k else 1.0)
