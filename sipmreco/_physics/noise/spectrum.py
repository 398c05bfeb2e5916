"""Measuring the noise in the residuals of a fit (docs/method.md, equation 22).

`with_measured_noise` is the entry point. `data` holds a channel's traces and its noise model so
far. `fitted` is a fit of them, with its whitened residuals, and with what the same fit leaves of
simulated white noise.
"""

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
    """A weight for each trace: 1, or less if its residual is far larger than the others'.

    A trace that could not be fitted gets 0.
    """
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
    """A copy of `data` with the noise model that the residuals of `fitted` show.

    The old model's spectrum is multiplied by the measured ratio. The white part of the result is at
    least `least_v`, and the model has up to `most_terms` terms.
    """
    weights = trace_weights(fitted)
    blocks = int((data.traces["stop"] - data.traces["first"]).max()) // data.channel.block
    ratio = _spectrum_ratio(data, fitted, weights, blocks)

    # A product of spectra is a convolution of autocovariances, which are mirrored to negative lags.
    terms = min(most_terms, blocks // 2)
    of_ratio = scipy.fft.irfft(ratio)[:blocks]
    of_model = autoregression.autocorrelation(data.channel.reflections, blocks + terms)
    mirrored_model = np.append(of_model[blocks - 1 : 0 : -1], of_model)
    mirrored_ratio = np.append(of_ratio[:0:-1], of_ratio)
    covariance = np.correlate(mirrored_model, mirrored_ratio)
    covariance[0] += max(0.0, least_v**2 - _white_variance(covariance))
    reflections = autoregression.from_covariance(covariance, weights @ fitted.findings["ndf"])
    channel = replace(data.channel, reflections=autoregression.shortened(reflections))
    return replace(data, channel=channel).having(noise_v=np.sqrt(covariance[0]))


def _spectrum_ratio(data: ChannelData, fitted: Fitted, weights: Floats, blocks: int) -> Floats:
    """The spectrum of the noise, in volts squared, after the old model has whitened it.

    A fit takes up noise wherever it is free. So the spectrum that the residuals show is divided by
    the share that the same fit keeps of simulated noise. The traces have up to `blocks` blocks.
    """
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
    of_one_bin = (
        _spectrum(data.channel.response.scale * data.models.pulse[0, 0], blocks) * whitening
    )
    return np.asarray(np.maximum(ratio, data.channel.shot_noise * data.channel.block * of_one_bin))


def _spectrum(taps: Floats, blocks: int) -> Floats:
    """The power that the filter `taps` passes, at `blocks + 1` frequencies up to Nyquist's."""
    return np.asarray(np.abs(scipy.fft.rfft(taps, 2 * blocks)) ** 2)


def _white_variance(covariance: Floats) -> float:
    """The variance of the part of a noise that the block before does not predict.

    `covariance` is the noise's autocovariance at the lags 0, 1, ...
    """
    variance = covariance[0]
    with_neighbour = min(variance, abs(covariance[1]))
    return float(variance - with_neighbour**2 / (variance + 1e-300))


def _power(values: Floats, weights: Floats) -> Floats:
    """The weighted sum over the traces of the power spectra of `values` [trace, block].

    Each trace is padded to twice its length. With few traces, neighbouring frequencies are
    averaged.
    """
    spectra = scipy.fft.rfft(values, 2 * values.shape[1])
    power = weights @ (spectra.real**2 + spectra.imag**2)
    neighbours = _FEWEST_SPECTRA // (2 * len(values))
    if neighbours:
        power = scipy.ndimage.convolve1d(power, np.ones(2 * neighbours + 1), mode="mirror")
    return np.asarray(power / (2 * neighbours + 1) + 1e-300)
