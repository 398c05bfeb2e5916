"""The paper's Bayesian unfolding (its section 5.1.1), on traces in which one p.e. is `decay**k`.

That pulse is nowhere negative, as Bayes' theorem needs, and the response matrix and its transpose
are recursive filters. The paper neglects noise. Here steady light is added to the trace and the
prior, and taken away again, so that noise stays signed; clipping it would bias the count.
"""

import math

import numpy as np

from sipmreco._physics.jit import Floats, kernel, subroutine
from sipmreco._physics.sums import decaying_sum

GOOD_CHI2_NDF, LEAST_IMPROVEMENT = 2.0, 1e-3
"""The paper's two stopping rules."""
_STEADY_SIGMAS = 5.0


@subroutine
def bayes_step(trace: Floats, fit: Floats, decay: float, charge_pe: Floats) -> None:
    """The paper's equations 5.5 and 5.6. `fit`, the trace of `charge_pe`, is overwritten."""
    for k in range(len(trace)):
        fit[k] = max(0.0, trace[k]) / (fit[k] + 1e-300)
    ratios, seen = 0.0, 0.0
    for k in range(len(trace) - 1, -1, -1):  # each pulse counts by its part inside the trace
        ratios, seen = ratios * decay + fit[np.uint64(k)], seen * decay + 1
        charge_pe[np.uint64(k)] *= ratios / seen


@kernel
def unfold_flat(
    charges_pe: Floats,
    lengths: np.typing.NDArray[np.int64],
    decays: Floats,
    noises_pe: Floats,
    steady_pe: Floats,
) -> None:
    """Replace each row by what the iteration makes of its trace, starting from a flat prior.

    `steady_pe` is the background in each sample, which a flash can take away.
    """
    traces, fits = np.zeros(charges_pe.shape[1]), np.zeros(charges_pe.shape[1])
    for event in range(len(charges_pe)):
        length, decay, noise_pe = lengths[event], decays[event], noises_pe[event]
        charge_pe, trace, fit = charges_pe[event, :length], traces[:length], fits[:length]
        level, chi2_ndf = _STEADY_SIGMAS * noise_pe + steady_pe[event] / (1 - decay), math.inf
        decaying_sum(charge_pe, decay, trace)
        for k in range(length):
            trace[k], charge_pe[k] = trace[k] + level, 1.0 if k else 1 / (1 - decay)
        decaying_sum(charge_pe, decay, fit)
        for _ in range(100_000):
            bayes_step(trace, fit, decay, charge_pe)
            for k in range(length):  # subnormal numbers are very slow
                charge_pe[k] = max(charge_pe[k], 1e-100)
            decaying_sum(charge_pe, decay, fit)
            total, signal_samples = 0.0, 0
            for k in range(length):
                is_signal = trace[k] > level + 3 * noise_pe
                total += ((trace[k] - fit[k]) / noise_pe) ** 2 if is_signal else 0.0
                signal_samples += is_signal
            before, chi2_ndf = chi2_ndf, total / max(1, signal_samples)
            if not GOOD_CHI2_NDF <= chi2_ndf <= before * (1 - LEAST_IMPROVEMENT):
                break
        for k in range(length):
            charge_pe[k] -= level * (1 - decay if k else 1.0)
