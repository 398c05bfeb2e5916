"""The histogram of one output branch."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from sipmreco._plots.style import COLOURS, literal

_TRUSTED, _, _FLAGGED = COLOURS[:3]
_FAR_PERCENT = 0.05
_MOST_PEAKS = 50
_BINS_PER_PE = 10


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
    """Waveforms without a flag, and flagged ones on top of them."""
    edges, is_logarithmic = bin_edges(values, bins, span, is_count)
    axes = figure.subplots()
    below = np.zeros(len(edges) - 1)
    for chosen, colour, name in (
        (~is_flagged, _TRUSTED, "no flag"),
        (is_flagged, _FLAGGED, "flagged"),
    ):
        counts = np.histogram(values[chosen].astype(np.float64), edges)[0]
        legend = f"{name}: {counts.sum()}"
        axes.stairs(below + counts, edges, baseline=below, fill=True, color=colour, label=legend)
        below = below + counts
    if outside := len(values) - int(below.sum()):
        axes.plot([], [], " ", label=f"outside the range: {outside}")
    axes.set(xlim=edges[[0, -1]], xlabel=literal(label), ylabel=literal(f"{items.capitalize()}s"))
    axes.set_xscale("log" if is_logarithmic else "linear")
    highest = max(1, below.max())
    axes.set_ylim((0.5, 2 * highest**1.25) if log else (0, 1.25 * highest))
    axes.set_yscale("log" if log else "linear")
    axes.legend(loc="upper right")


def bin_edges(
    values: NDArray[Any], bins: int | None, span: tuple[float, float] | None, is_count: bool = False
) -> tuple[NDArray[np.float64], bool]:
    """Edges that leave far outliers out, and whether they are even in the logarithm."""
    finite = values[np.isfinite(values)].astype(np.float64)
    if span is None:
        finite = finite if len(finite) else np.zeros(1)
        low = float(np.percentile(finite, _FAR_PERCENT, method="lower"))
        high = float(np.percentile(finite, 100 - _FAR_PERCENT, method="higher"))
        is_logarithmic = 0 < 300 * low < high and np.percentile(finite, 25) < high / 50
    else:
        low, high = span
        is_logarithmic = 0 < 300 * low < high
    if (
        is_count
        and not bins
        and (edges := _peak_edges(finite, low, high, span is None)) is not None
    ):
        return edges, False
    count = bins or min(400, max(20, round(2 * math.sqrt(len(finite)))))
    if is_logarithmic:
        return np.geomspace(low, high, count + 1), True
    if values.dtype.kind != "f" and not bins:
        width = math.ceil((high - low + 1) / 400)
        return math.floor(low) - 0.5 + width * np.arange((high - low) // width + 2), False
    margin = 0.0 if span else 0.02 * (high - low) or max(0.5, 1e-6 * abs(low))
    return np.linspace(low - margin, high + margin, count + 1), False


def _peak_edges(
    counts: NDArray[np.float64], low: float, high: float, may_cut: bool
) -> NDArray[np.float64] | None:
    """Bins so fine that single p.e. show as peaks. A few bright events must not widen them."""
    if may_cut:
        least, most = np.percentile(counts, [10, 90])
        if max(-least, most) > _MOST_PEAKS / 2:
            return None
        low, high = max(low, 2 * min(least, 0) - 2) - 0.5, min(high, 3 * max(most, 0) + 10) + 0.5
    if not 2 <= high - low <= 2 * _MOST_PEAKS:
        return None
    return np.linspace(low, high, max(100, math.ceil((high - low) * _BINS_PER_PE)) + 1)
