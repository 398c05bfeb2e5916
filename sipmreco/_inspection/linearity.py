"""Raw and corrected counts against a reference for the light."""

import logging
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sipmreco._errors import InputError, SettingsError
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
    """A sum over channels has none, and holds NaN."""
    n_photons: Floats
    n_photons_err: Floats
    """The error of that mean."""


@dataclass(frozen=True)
class Linearity:
    """The reference and the counts are in `unit`. `str` gives a table."""

    trusted: Groups
    flagged: Groups
    reference_name: str
    is_scaled_to_fit: bool
    unit: str = "photons"

    @property
    def has_raw_counts(self) -> bool:
        """False for a sum over channels."""
        return not np.isnan(np.append(self.trusted.n_pe, self.flagged.n_pe)).all()

    def __str__(self) -> str:
        first = "true" if self.reference_name == TRUE_COUNT else "reference"
        titles = [first, "raw (p.e.)", "reconstructed", f"raw/{first}", f"reco/{first}"]
        shown = slice(None, None, 1 if self.has_raw_counts else 2)
        lines = ["".join(f"{title:>15}" for title in titles[shown])]
        lines[0] += f"{'waveforms' if self.has_raw_counts else 'events':>22}"
        for groups, note in ((self.trusted, ""), (self.flagged, "  flagged")):
            for size, light, n_pe, n_photons, error in zip(*groups, strict=True):
                digits = 0 if light >= 1000 else 1 if light >= 10 else 2
                columns = [f"{value:15.{digits}f}" for value in (light, n_pe, n_photons)]
                columns += [f"{value / light:15.4f}" for value in (n_pe, n_photons)]
                lines.append(f"{''.join(columns[shown])} +- {error / light:6.4f}{size:12d}{note}")
        return "\n".join(lines)


def measure_linearity(
    results: Counts,
    reference: str,
    channel: int | None = None,
    scale: float | None = None,
    total: str | None = None,
) -> Linearity:
    """The linearity of single waveforms, or of the sum over channels that is named `total`.

    Without `scale`, the photons for a unit of the reference are found from dim waveforms.
    """
    unit = "photons"
    if total is None:
        values = results.values(("n_pe", "n_photons", "n_photons_err", "flags"), channel, reference)
    elif channel is None:
        values, unit = _values_of_sum(results, total, reference)
    else:
        raise SettingsError(f"'{total}' is a sum over channels; choose no channel")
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
    return Linearity(trusted, flagged, reference, scale is None, unit)


def _values_of_sum(
    results: Counts, total: str, reference: str
) -> tuple[dict[str, NDArray[Any]], str]:
    """A sum's energy, or else its photons, as if one channel had counted them; and their unit."""
    if not results.has(f"{total}_flags"):
        raise InputError(f"{results.name}: there is no sum '{total}'; name it under [sums]")
    branch = f"{total}_energy" if results.has(f"{total}_energy") else f"{total}_n_photons"
    flags = results.entry_values(f"{total}_flags")
    values = {
        "n_pe": np.full(len(flags), np.nan),
        "n_photons": results.entry_values(branch),
        "n_photons_err": results.entry_values(f"{branch}_err"),
        "flags": flags,
        "channel": np.zeros(len(flags), np.int64),
        "reference": results.entry_values(reference),
    }
    return values, results.unit(branch)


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
