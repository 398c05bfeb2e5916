"""Light that is too dense to tell from noise (docs/method.md, "Hidden light")."""

import numpy as np

from sipmreco._physics.noise.channel_data import ChannelData
from sipmreco._physics.noise.spectrum import trace_weights
from sipmreco._physics.unfolding.trace_fit import Fitted

_TYPICAL_SIGMAS = 1.5
"""The significance of a hidden flash that is brighter than one p.e."""


def hidden_light(data: ChannelData, fitted: Fitted) -> float:
    """The p.e. in each sample that pass for noise, from the skew that they give the residuals.

    A bin's score is the significance of light there in the residual of `fitted`. By Campbell's
    theorem (equation 23), flashes of the significance m at the rate r for each bin give the scores
    a third moment of about r m**3. The result is zero unless that moment is significant.
    """
    weights = trace_weights(fitted)
    scores = data.box_scores(fitted, 0)
    scores -= np.average(scores, axis=0, weights=weights)  # what all traces share is not random
    cubes = weights * np.sum(scores**3, axis=1)
    threshold = data.traces["sigmas"].max()
    if cubes.sum() <= threshold * np.linalg.norm(cubes):
        return 0.0
    third_moment = cubes.sum() / (weights @ fitted.findings["ndf"])
    norm_v = data.channel.response.scale * np.sqrt(data.models.energy[0, 0].max())  # of one p.e.
    pe_sigmas = norm_v / data.noise_v
    flash_sigmas = max(pe_sigmas, _TYPICAL_SIGMAS)
    # A flash also raises the scores of the bins beside it.
    products = [np.sum(scores[:, lag:] * scores[:, :-lag]) for lag in range(1, 16)]
    correlations = np.array(products) / np.sum(scores**2)
    overlap = 1 + 2 * np.sum(correlations.clip(0) ** 3)
    pe_per_bin = third_moment / (overlap * flash_sigmas**2 * pe_sigmas)
    return float(pe_per_bin / data.channel.block)
