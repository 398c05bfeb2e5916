"""Measuring the noise in the residuals of a fit (docs/method.md, equation 22)."""

from dataclasses import replace

import numpy as np
import scipy.fft
import scipy.ndimage

from sipmreco._physics.jit import Floats
from sipmreco._physics.noise import autoregression
from sipmreco._physics.noise.channel_data import ChannelData
from sipmreco._physics.thresholds import OUTLIER_SIGMAS
from sipmreco._physics.unfolding.trace_fit import SIMULATED, WHITE, Fitted

_FEWEST_SPECTRA = 32
"""With fewer traces, neighbouring frequencies are averaged too."""
_LEAST_KEPT = 0.15
"""Where the fit leaves less than this share of the noise, the rest is taken to be white."""


def trace_weights(fitted: Fitted) -> Floats:
    """1 for each trace, but less for those whose residual is far larger than the others'."""
    ndf = fitted.findings["ndf"] + 1e-9
    variances = np.sum(fitted.residuals_v[:, WHITE] ** 2, axis=1) / ndf + 1e-200
    tolerated = 1 + OUTLIER_SIGMAS * np.sqrt(2 / ndf)
    usual = np.exp(np.average(np.log(variances), weights=ndf))
    for _ in range(4):
        weights = np.minimum(1, tolerated * usual / variances) ** 2
        usual = np.average(variances, weights=weights * ndf)
    return np.asarray(weights * fitted.findings["is_fitted"])


def with_measured_noise(
    data: ChannelData, fitted: Fitted, least_v: float, most_terms: int
) -> ChannelData:
    """The sample with the noise that the residuals show.

    A fit takes up noise wherever it is free. So the spectrum of the residuals is compared with what
    the same fit leaves of simulated noise, and the model's spectrum is multiplied by the ratio.
    """
    weights = trace_weights(fitted)
    blocks = int((data.traces["stop"] - data.traces["first"]).max()) // data.channel.block
    white_v = fitted.residuals_v[:, WHITE, :blocks]
    simulated = fitted.residuals_v[:, SIMULATED, :blocks]
    is_seen = simulated != 0
    shown = _power(white_v, weights) / (weights @ is_seen.sum(axis=1))
    kept = _power(simulated, weights) / _power(data.draws[:, :blocks] * is_seen, weights)
    overall = shown.sum() / kept.sum()
    # Noise above the white level must show itself again in each turn, since it may have been light.
    whitener = data.models.whitener[0, -1]
    whitening = _spectrum(whitener, blocks)
    assumed = overall * np.minimum(1, whitening / whitener[-1] ** 2)
    unseen = np.maximum(0, _LEAST_KEPT - kept)
    ratio = (shown + unseen * assumed) / (kept + unseen)
    # The noise of declared steady light is there, even where the fit has taken it for light.
    of_one_bin = _spectrum(data.models.pulse[0, 0], blocks) * whitening
    ratio = np.maximum(ratio, data.channel.shot_noise * data.channel.block * of_one_bin)

    # A product of spectra is a convolution of autocovariances.
    terms = min(most_terms, blocks // 2)
    of_ratio = scipy.fft.irfft(ratio)[:blocks]
    of_model = autoregression.autocorrelation(data.channel.reflections, blocks + terms)
    covariance = np.correlate(
        np.append(of_model[blocks - 1 : 0 : -1], of_model), np.append(of_ratio[:0:-1], of_ratio)
    )
    covariance[0] += max(0.0, least_v**2 - _white_variance(covariance))
    reflections = autoregression.from_covariance(covariance, weights @ fitted.findings["ndf"])
    channel = replace(data.channel, reflections=autoregression.shortened(reflections))
    return replace(data, channel=channel).having(noise_v=np.sqrt(covariance[0]))


def _spectrum(taps: Floats, blocks: int) -> Floats:
    """The power that a filter passes, at the frequencies of `_power`."""
    return np.asarray(np.abs(scipy.fft.rfft(taps, 2 * blocks)) ** 2)


def _white_variance(covariance: Floats) -> float:
    """About the variance of the part of a noise that is new in each block."""
    return float(
        covariance[0] - min(covariance[0], abs(covariance[1])) ** 2 / (covariance[0] + 1e-300)
    )


def _power(values: Floats, weights: Floats) -> Floats:
    """The weighted sum of the rows' periodograms."""
    spectra = scipy.fft.rfft(values, 2 * values.shape[1])
    power = weights @ (spectra.real**2 + spectra.imag**2)
    neighbours = _FEWEST_SPECTRA // (2 * len(values))
    if neighbours:
        power = scipy.ndimage.convolve1d(power, np.ones(2 * neighbours + 1), mode="mirror")
    return np.asarray(power / (2 * neighbours + 1) + 1e-300)
