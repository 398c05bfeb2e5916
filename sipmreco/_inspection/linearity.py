"""Raw and corrected counts against a reference for the light."""

import logging
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sipmreco._errors import InputError
from sipmreco._inspection.results import Counts
from sipmreco._messages import Argument, Message
from sipmreco._physics.jit import Floats

TRUE_COUNT = "n_photons_true"
_MOST_GROUPS = 24


class Groups(NamedTuple):
    """Means over waveforms of like brightness."""

    size: NDArray[np.int64]
    reference: Floats
    n_pe: Floats
    n_photons: Floats
    n_photons_err: Floats
    """The error of that mean."""


@dataclass(frozen=True)
class Linearity:
    """The reference is in photons. `str` gives a table."""

    trusted: Groups
    flagged: Groups
    reference_name: str
    is_scaled_to_fit: bool

    def __str__(self) -> str:
        first = "true" if self.reference_name == TRUE_COUNT else "reference"
        titles = (first, "raw (p.e.)", "reconstructed", f"raw/{first}", f"reco/{first}")
        lines = ["".join(f"{title:>15}" for title in titles) + f"{'waveforms':>22}"]
        for groups, note in ((self.trusted, ""), (self.flagged, "  flagged")):
            for size, light, n_pe, n_photons, error in zip(*groups, strict=True):
                digits = 0 if light >= 1000 else 1 if light >= 10 else 2
                counts = "".join(f"{value:15.{digits}f}" for value in (light, n_pe, n_photons))
                ratios = f"{n_pe / light:15.4f}{n_photons / light:15.4f} +- {error / light:6.4f}"
                lines.append(f"{counts}{ratios}{size:12d}{note}")
        return "\n".join(lines)


def measure_linearity(
    results: Counts, reference: str, channel: int | None = None, scale: float | None = None
) -> Linearity:
    """Without `scale`, the photons for a unit of the reference are found from dim waveforms."""
    values = results.values(("n_pe", "n_photons", "n_photons_err", "flags"), channel, reference)
    scale = 1.0 if scale is None and reference == TRUE_COUNT else scale
    light = values["reference"].astype(np.float64)
    light *= _scales(light, values) if scale is None else scale
    usable = np.isfinite(light) & (light > 0)
    if not usable.any():
        fault = f"{results.name}: '{reference}' shows no light for any waveform"
        if scale is None:
            fault = Message(fault, " that is lit and has no flag; give ", Argument("scale"))
        raise InputError(fault)
    if not usable.all():
        logging.getLogger("sipmreco").warning(
            "%d waveforms are left out: '%s' gives them no light", (~usable).sum(), reference
        )
    light = light[usable]
    values = {key: column[usable] for key, column in values.items()}
    levels, group = np.unique(light, return_inverse=True)
    if len(levels) > _MOST_GROUPS:
        group = np.digitize(light, np.geomspace(levels[0], levels[-1], _MOST_GROUPS + 1)[1:-1])
    trusted, flagged = (
        _means(group[chosen], light[chosen], {key: v[chosen] for key, v in values.items()})
        for chosen in (values["flags"] == 0, values["flags"] != 0)
    )
    return Linearity(trusted, flagged, reference, scale is None)


def _scales(reference: Floats, values: dict[str, NDArray[Any]]) -> Floats:
    """The photons for one unit of the reference, for each waveform.

    As in the paper, each channel's scale comes from where its raw response is nearly linear.
    """
    n_photons = values["n_photons"]
    scales = np.full(len(reference), np.nan)
    lit = (values["flags"] == 0) & np.isfinite(reference) & (reference != 0)
    lit &= n_photons > 3 * values["n_photons_err"]
    order = np.argsort(values["channel"], kind="stable")
    for of_channel in np.split(order, np.flatnonzero(np.diff(values["channel"][order])) + 1):
        chosen = of_channel[lit[of_channel]]
        linear = np.count_nonzero(values["n_pe"][chosen] > 0.9 * n_photons[chosen])
        dim = chosen[np.argsort(np.abs(reference[chosen]))[: max(linear, len(chosen) // 10, 1)]]
        if total := reference[dim].sum():
            scales[of_channel] = n_photons[dim].sum() / total
    return scales


def _means(group: NDArray[np.intp], light: Floats, values: dict[str, NDArray[Any]]) -> Groups:
    _, group, size = np.unique(group, return_inverse=True, return_counts=True)

    def mean(column: NDArray[Any]) -> Floats:
        return np.bincount(group, column) / size

    reference = mean(light)
    n_photons = mean(values["n_photons"])
    scatter = mean((values["n_photons"] - light * (n_photons / reference)[group]) ** 2)
    # A few waveforms say little about their own scatter.
    variance = np.where(size < 5, mean(values["n_photons_err"].astype(np.float64) ** 2), scatter)
    error = np.sqrt(variance / np.where(size < 5, size, size - 1))
    return Groups(size, reference, mean(values["n_pe"]), n_photons, error)
