"""The counts of muons in a tile, drawn without waveforms."""

import numpy as np
from calorimeter import landau

_LANDAU_MODE = -0.22278
_CROSSTALK = 0.08
_NOISE_PHOTONS = 0.15


def muon_counts(events, photons, random, *, width=0.07, occupancy=1.0, dark=0.1, grazing=0.0):
    """`photons` is the most probable light, and `width` Landau's, relative to it.

    `dark` is the mean of the dark counts. The share `grazing` of the muons cross only a corner.
    """
    mips = np.clip(1 + width * (landau(random, events) - _LANDAU_MODE), 0, 50)
    mips *= np.where(random.random(events) < grazing, random.random(events), 1)
    primary = random.poisson(photons * mips * (random.random(events) < occupancy) + dark)
    fired = primary + random.poisson(_CROSSTALK * primary)
    return random.normal(fired / (1 + _CROSSTALK), _NOISE_PHOTONS)
