"""The energy that a particle leaves: Landau's distribution, whose tail may be cut off.

Hard collisions are missing where their electrons escape, or in a thick absorber (Vavilov). If they
are suppressed by exp(-t E), the density of the whole deposit is Landau's times exp(-t lambda). With
growing t, that passes from Landau's over nearly Moyal's and a log-normal to a Gaussian.
"""

import functools

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import logsumexp

from sipmreco._physics.jit import Floats

LARGEST_CUT = 5.0
"""There the skewness is 0.12."""

_LANDAU_MODE = -0.22278
_LAMBDA_RANGE = (-7.0, 200.0)
_STEPS = np.arange(-1.3, 4.4, 0.03)
_DISTANCES = 4 * np.sinh(_STEPS)
"""From the most probable deposit, in widths. They are denser near it."""


@functools.lru_cache(maxsize=64)
def deposit_shares(cut: float) -> tuple[Floats, Floats]:
    """Deposits, in widths above the most probable one, and the share of each.

    The cut-off lowers the most probable value of Landau's variable by `cut`: 0 for Landau's
    distribution, and about 0.7 for Moyal's. A width is the unit of Landau's variable in that pure
    Landau distribution whose top is as sharp.
    """
    log_density = landau_log_density()
    mode = _LANDAU_MODE - cut
    stretch = np.sqrt(log_density(_LANDAU_MODE, 2) / log_density(mode, 2))
    lambdas = np.clip(mode + stretch * _DISTANCES, *_LAMBDA_RANGE)
    logs = log_density(lambdas) - log_density(mode, 1) * lambdas
    shares = np.exp(logs - logs.max()) * np.cosh(_STEPS)
    return _DISTANCES, shares / shares.sum()


@functools.cache
def landau_log_density() -> CubicSpline:
    """The logarithm of Landau's density, by Zolotarev's integral over an angle from 0 to pi."""
    first, last = np.arcsinh(np.array(_LAMBDA_RANGE) / 4)
    lambdas = 4 * np.sinh(np.linspace(first, last, 300))
    # The tail comes from angles close to pi, so the steps shrink towards it.
    edges = np.pi * (1 - 1 / (1 + np.linspace(0, 16, 2000) ** 2))
    angles = (edges[1:] + edges[:-1]) / 2
    exponents = np.log(angles / np.sin(angles)) - angles / np.tan(angles) - lambdas[:, None]
    integrand = exponents - np.exp(np.minimum(exponents, 20))
    return CubicSpline(lambdas, logsumexp(integrand, axis=1, b=np.diff(edges) / np.pi))
