"""The band that the errors of the sensor's constants give (paper, section 5.2)."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from sipmreco.plugin import Field

NO_LIMIT = 1e30
"""The upper end of a band that has none. No branch holds an infinity."""


def band_fields(keys: Sequence[str], shares: bool) -> list[Field]:
    """The output branches of the band."""
    shift = "Half the change of `n_photons` from one error below to one above"
    return [
        Field("n_photons_up", "photons", "The upper end of the systematic band"),
        Field("n_photons_down", "photons", "Its lower end"),
        *(Field(_shift_name(key), "photons", shift, "float32") for key in keys if shares),
    ]


def band(
    keys: Sequence[str],
    central: NDArray[np.float64],
    above: NDArray[np.float64],
    below: NDArray[np.float64],
    correlations: NDArray[np.float64],
) -> dict[str, NDArray[np.float64]]:
    """The band from the counts with each of `keys` one error `above` and `below` its value."""
    shift = (above - below) / 2
    bend = (above + below) / 2 - central
    ends = {}
    for name, side in (("n_photons_up", 1), ("n_photons_down", -1)):
        # Each parameter's signed effect, as large as it is towards this end of the band.
        effect = np.sign(shift) * np.maximum(0.0, np.abs(shift) + side * bend)
        variance = np.zeros_like(central)
        for i, j in np.ndindex(len(keys), len(keys)):
            variance += effect[i] * effect[j] * correlations[:, i, j]
        ends[name] = central + side * np.sqrt(np.maximum(variance, 0.0))
    ends["n_photons_down"] = np.maximum(ends["n_photons_down"], np.minimum(central, 0.0))
    return ends | {_shift_name(key): shift[i] for i, key in enumerate(keys)}


def _shift_name(key: str) -> str:
    """A cell model's constant is named `MODEL.KEY`, and ROOT reads a dot as a member."""
    return f"n_photons_shift_{key.replace('.', '_')}"
