"""The histogram of one output branch."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from sipmreco._plots.style import BLUE, ORANGE, literal

_FAR_PERCENT = 0.05
"""So many of the values at either end may lie outside the range."""
_LOGARITHMIC_FACTOR = 300
"""A range whose ends differ by more than this gets a logarithmic axis."""
_FEWEST_BINS = 20
_MOST_BINS = 400
_MOST_PEAKS = 50
_BINS_PER_PE = 10
_FEWEST_BINS_FOR_PEAKS = 100


def draw_spectrum(
    figure: Figure,
    values: NDArray[Any],
    is_flagged: NDArray[np.bool_],
    label: str,
    bins: int | None = None,
    span: tuple[float, float] | None = None,
    items: str = "waveform",
    is_count: bool = False,
    log: bool = False,
) -> None:
    """Draw the values without a flag, and the flagged ones on top of them.

    `items` names what each value belongs to. `is_count` says that the values are photons or p.e.,
    and may show peaks. `log` makes the y axis logarithmic.
    """
    edges, is_logarithmic = bin_edges(values, bins, span, is_count)
    axes = figure.subplots()
    stacked = np.zeros(len(edges) - 1)
    for is_chosen, colour, name in (
        (~is_flagged, BLUE, "no flag"),
        (is_flagged, ORANGE, "flagged"),
    ):
        counts, _ = np.histogram(values[is_chosen].astype(np.float64), edges)
        legend = f"{name}: {counts.sum()}"
        axes.stairs(
            stacked + counts, edges, baseline=stacked, fill=True, color=colour, label=legend
        )
        stacked = stacked + counts
    n_outside = len(values) - int(stacked.sum())
    if n_outside:
        axes.plot([], [], " ", label=f"outside the range: {n_outside}")
    axes.set(xlim=edges[[0, -1]], xlabel=literal(label), ylabel=literal(f"{items.capitalize()}s"))
    axes.set_xscale("log" if is_logarithmic else "linear")
    highest = max(1, stacked.max())
    axes.set_ylim((0.5, 2 * highest**1.25) if log else (0, 1.25 * highest))
    axes.set_yscale("log" if log else "linear")
    axes.legend(loc="upper right")


def bin_edges(
    values: NDArray[Any], bins: int | None, span: tuple[float, float] | None, is_count: bool = False
) -> tuple[NDArray[np.float64], bool]:
    """Return the edges of the bins, and whether they are even in the logarithm.

    `bins` and `span` are the user's number of bins and range, if given.
    """
    finite = values[np.isfinite(values)].astype(np.float64)
    if len(finite) == 0:
        finite = np.zeros(1)
    low, high = span or _range_without_outliers(finite)
    if is_count and not bins:
        peak_range = span or _range_of_peaks(finite, low, high)
        if peak_range and _has_room_for_peaks(*peak_range):
            return _edges_for_peaks(*peak_range), False

    n_bins = bins or min(_MOST_BINS, max(_FEWEST_BINS, round(2 * math.sqrt(len(finite)))))
    is_wide = 0 < _LOGARITHMIC_FACTOR * low < high
    # Values that are spread evenly may come close to zero too, but few of them do.
    has_many_small_values = np.percentile(finite, 25) < high / 50
    if is_wide and (span or has_many_small_values):
        return np.geomspace(low, high, n_bins + 1), True
    if values.dtype.kind != "f" and not bins:
        return _edges_for_integers(low, high), False
    margin = 0.0 if span else _margin_around(low, high)
    return np.linspace(low - margin, high + margin, n_bins + 1), False


def _range_without_outliers(values: NDArray[np.float64]) -> tuple[float, float]:
    low = np.percentile(values, _FAR_PERCENT, method="lower")
    high = np.percentile(values, 100 - _FAR_PERCENT, method="higher")
    return float(low), float(high)


def _range_of_peaks(
    counts: NDArray[np.float64], low: float, high: float
) -> tuple[float, float] | None:
    """The range of dim counts, which a few bright events do not widen; None if many are bright."""
    usual_low, usual_high = np.percentile(counts, [10, 90])
    if max(-usual_low, usual_high) > _MOST_PEAKS / 2:
        return None
    low = max(low, 2 * min(usual_low, 0) - 2)
    high = min(high, 3 * max(usual_high, 0) + 10)
    return low - 0.5, high + 0.5


def _has_room_for_peaks(low: float, high: float) -> bool:
    return 2 <= high - low <= 2 * _MOST_PEAKS


def _edges_for_peaks(low: float, high: float) -> NDArray[np.float64]:
    """Bins so fine that single p.e. show as peaks."""
    n_bins = max(_FEWEST_BINS_FOR_PEAKS, math.ceil((high - low) * _BINS_PER_PE))
    return np.linspace(low, high, n_bins + 1)


def _edges_for_integers(low: float, high: float) -> NDArray[np.float64]:
    """Bins that each hold the same number of whole numbers."""
    width = math.ceil((high - low + 1) / _MOST_BINS)
    n_bins = (high - low) // width + 1
    return math.floor(low) - 0.5 + width * np.arange(n_bins + 1)


def _margin_around(low: float, high: float) -> float:
    if high > low:
        return 0.02 * (high - low)
    return max(0.5, 1e-6 * abs(low))
