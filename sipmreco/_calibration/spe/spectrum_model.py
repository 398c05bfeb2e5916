"""The charge spectrum of a SiPM in dim flashes: Gaussian peaks with tails."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import betainc, gammaln, ndtr, xlogy

from sipmreco._physics.jit import Floats

BINS_PER_PE = 20
_STRAY_SHARE = 1e-3
"""So many events may lie anywhere."""


class SpectrumModel(NamedTuple):
    """The parameters of the spectrum. Charges are in units of the peaks' rough spacing."""

    zero: float
    gain: float
    light: float
    """The mean number of detected photons."""
    crosstalk: float
    noise: float
    variance_per_pe: float
    dark_counts: float
    """The mean number that add to the gate."""
    dark_in_baseline: float
    """The mean number that lift the baseline, and so take from the gate."""
    afterpulses_per_pe: float
    # A dark count or an afterpulse adds less than one p.e., by a beta distribution with a and b.
    dark_a: float
    dark_b: float
    afterpulse_a: float
    afterpulse_b: float

    def shares(self, edges: Floats) -> Floats:
        """The share of the events in each bin. The `edges` make `BINS_PER_PE` bins to a unit."""
        n_bins = len(edges) - 1
        # The sums of charges below wrap around, so they get a margin on both sides.
        margin = 4 * BINS_PER_PE
        wide_edges = edges[0] + np.arange(-margin, n_bins + 2 * margin + 1) / BINS_PER_PE
        n_pe = np.arange(math.ceil(edges[-1] / self.gain) + 3)[:, None]
        widths = np.sqrt(self.noise**2 + n_pe * self.variance_per_pe)
        peaks = np.diff(ndtr((wide_edges - self.zero - self.gain * n_pe) / widths))

        parts_of_pe = np.clip((np.arange(len(wide_edges)) - 0.5) / BINS_PER_PE / self.gain, 0, 1)
        dark_count = np.fft.rfft(np.diff(betainc(self.dark_a, self.dark_b, parts_of_pe)))
        afterpulse = np.fft.rfft(
            np.diff(betainc(self.afterpulse_a, self.afterpulse_b, parts_of_pe))
        )
        # Adding a Poisson number of charges is an exponential in Fourier space.
        exponents = (
            self.dark_counts * (dark_count - 1)
            + self.dark_in_baseline * (dark_count.conj() - 1)
            + self.afterpulses_per_pe * n_pe * (afterpulse - 1)
        )
        chances = pe_probabilities(self.light, self.crosstalk, len(n_pe))
        total = np.fft.irfft(chances @ (np.fft.rfft(peaks) * np.exp(exponents)), peaks.shape[1])
        shares = np.maximum(total[margin : margin + n_bins], 1e-30)
        return np.asarray((1 - _STRAY_SHARE) * shares / shares.sum() + _STRAY_SHARE / n_bins)


def pe_probabilities(light: float, crosstalk: float, count: int) -> Floats:
    """For 0 to `count - 1` p.e., from a Poisson number of photons with the mean `light`.

    Each avalanche starts j more with the chance (1 - p) p^j, as in the paper's simulation, so n
    photons end as k avalanches with the chance n/k C(2k-n-1, k-1) p^(k-n) (1-p)^k.
    """
    n = np.arange(1, count)
    k = n[:, None]
    extra = np.maximum(k - n, 0)
    log_cascade = np.log(n / k) + gammaln(k + extra) - gammaln(k) - gammaln(extra + 1)
    log_cascade += xlogy(extra, crosstalk) + k * math.log1p(-crosstalk)
    log_photons = n * math.log(light) - light - gammaln(n + 1)
    chances = np.where(k >= n, np.exp(log_cascade + log_photons), 0)
    return np.append(math.exp(-light), chances.sum(axis=1))


def deviance_residuals(counts: Floats, expected: Floats) -> Floats:
    """Residuals whose squares add up to twice the negative log-likelihood of Poisson counts."""
    deviances = 2 * (expected - counts + xlogy(counts, counts / expected))
    return np.asarray(np.sign(counts - expected) * np.sqrt(np.maximum(deviances, 0)))
