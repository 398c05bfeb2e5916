"""The mean photons of each [entry][channel], for ways in which good channels are lit unevenly."""

import numpy as np

ENTRIES = 300


def _distances(random, x, y, spread=0.2):
    aim = random.uniform(-0.5, 0.5, 2) * [np.ptp(x), np.ptp(y)]
    hits = random.normal(aim, spread, (ENTRIES, 2))
    return x - hits[:, :1], y - hits[:, 1:]


def _flashes(random, chances):
    shape = ENTRIES, len(chances)
    return 60 * random.lognormal(0, 0.3, shape) * (random.random(shape) < chances)


def led(random, x, y):
    return np.full((ENTRIES, len(x)), 10 ** random.uniform(0, 4))


def darkness(random, x, y):
    return np.zeros((ENTRIES, len(x)))


def shower(random, x, y):
    distance = np.hypot(*_distances(random, x, y))
    return 10 ** random.uniform(2, 5) * (np.exp(-distance / 0.4) + 0.03 * np.exp(-distance / 1.3))


def oval_spot(random, x, y):
    across, along = _distances(random, x, y)
    widths = random.uniform(0.5, 4, 2)
    return 3000 * np.exp(-((across / widths[0]) ** 2 + (along / widths[1]) ** 2) / 2)


def two_showers(random, x, y):
    return shower(random, x, y) + shower(random, x, y)


def gradient(random, x, y):
    return np.tile(200 * np.exp(random.uniform(0, 4) * x / np.ptp(x)), (ENTRIES, 1))


def half_in_shadow(random, x, y):
    return np.tile(300.0 * (x < random.uniform(-0.3, 0.1) * np.ptp(x)), (ENTRIES, 1))


def one_tower(random, x, y):
    return np.tile(500.0 * (np.arange(len(x)) == random.integers(len(x))), (ENTRIES, 1))


def rare_muons(random, x, y):
    return _flashes(random, np.full(len(x), random.uniform(0.01, 0.3)))


def muon_beam(random, x, y):
    width = random.uniform(0.1, 0.6) * np.ptp(x)
    return _flashes(random, 0.5 * np.exp(-(x**2 + y**2) / (2 * width**2)))


PATTERNS = (
    *(led, darkness, shower, oval_spot, two_showers, gradient),
    *(half_in_shadow, one_tower, rare_muons, muon_beam),
)
