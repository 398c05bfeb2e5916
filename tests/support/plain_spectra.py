"""Spectra from textbook distributions, which share nothing with the models that fit them."""

import numpy as np
from calorimeter import landau
from scipy.stats import moyal

_VAVILOV_KAPPA = 0.2
_VAVILOV_MODE = 4.798
"""Of the sum in `_vavilov`, from its characteristic function."""


def _vavilov(random, events):
    """The sum of Rutherford's collisions up to a largest transfer, in units of Landau's width."""
    softest = 0.01
    largest = 1 / _VAVILOV_KAPPA
    rate = 1 / softest - 1 / largest
    n_collisions = random.poisson(rate, events)
    transfers = 1 / (1 / largest + rate * random.random(n_collisions.sum()))
    return np.bincount(np.repeat(np.arange(events), n_collisions), transfers, events)


DEPOSITS = {
    "Landau": lambda random, n, width: 1 + width * (landau(random, n) + 0.22278),
    "Vavilov": lambda random, n, width: 1 + width * (_vavilov(random, n) - _VAVILOV_MODE),
    "Moyal": lambda random, n, width: moyal.rvs(1, width, n, random_state=random),
    "log-normal": lambda random, n, width: random.lognormal(width**2, width, n),
}
"""The most probable deposit of each is 1. The width is the distribution's scale parameter."""


def fired(photons, random, crosstalk=0.08):
    """The counts for these mean photons, with chains of crosstalk and some noise."""
    generation = random.poisson(photons)
    cells = generation.copy()
    while generation.any():
        generation = random.poisson(crosstalk * generation)
        cells += generation
    return random.normal(cells * (1 - crosstalk), 0.15)


def particles(shape, width, photons, events, random):
    """The counts of particles whose most probable light is `photons`."""
    return fired(photons * np.clip(DEPOSITS[shape](random, events, width), 0, 50), random)


def led(photons, events, random, *, jitter=0.0, crosstalk=0.08):
    """Steady light, or dark counts."""
    return fired(photons * random.normal(1, jitter, events), random, crosstalk)


def above_a_threshold(photons, events, random, *, blur=0.1, fall=0.6):
    """An exponential spectrum. `blur` and `fall` are relative to the threshold, at `photons`."""
    falling = 1 - 4 * blur + random.exponential(fall, 50 * events)
    return photons * falling[falling > random.normal(1, blur, len(falling))][:events]


def gaussian_lines(lines_kev, continuum, fwhm, events, random, *, bend=0.0):
    """The counts, and where the lines truly lie in them. `fwhm` is that of the lowest line.

    Of each gamma's events 40 % are in its line, and a higher line is a third as strong as the one
    before. The highest line counts less than it should by the share `bend`.
    """
    lines_kev = np.array(lines_kev)
    strengths = 3.0 ** -np.arange(len(lines_kev))
    gammas = random.choice(lines_kev, events, p=strengths / strengths.sum())
    scattered = {
        "flat": random.uniform(0, 1.3 * lines_kev[-1], events),
        "exponential": random.exponential(0.6 * lines_kev[0], events),
        "step": random.uniform(0, gammas / (1 + 511 / (2 * gammas))),
    }[continuum]
    kev = np.where(random.random(events) < 0.4, gammas, scattered)
    kev = random.normal(kev, fwhm / 2.3548 * np.sqrt(kev * lines_kev[0]))

    def counted(kev):
        return 8 * kev / (1 + bend / (1 - bend) * kev / lines_kev[-1])

    return counted(kev), counted(lines_kev)
