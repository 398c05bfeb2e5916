"""The page's charts, each as an SVG image within a `data:` address."""

import base64
import io
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, FuncFormatter, LogLocator, MaxNLocator, NullLocator

from sipmreco._physics.jit import Floats, Ints
from sipmreco._plots.style import BLUE, GREY, ORANGE, literal, picture
from sipmreco._report.binning import COARSE, LINEAR_WIDTH_PHOTONS
from sipmreco._report.channel_sums import ratio
from sipmreco._report.peers import median_of_known
from sipmreco._report.reading import Reading
from sipmreco._report.spectra import Corrections, Spectrum

_Data = TypeVar("_Data")

_HALF_WIDTH_INCHES = (6.4, 4.0)
_FULL_WIDTH_INCHES = 13.0
_FAR_SHARE = 1e-4
"""So many of the values at either end may lie outside a spectrum's range."""
_MOST_ROWS = 250
"""Of an image with a row for each channel. More channels share rows."""
_LARGEST_RELATIVE_ERR = 0.2
_MOVED_SIGMAS = 3.0
_NAME_CHARACTERS_ACROSS = 130


@dataclass(frozen=True)
class Chart:
    """A picture for an `<img>`."""

    title: str
    address: str
    is_wide: bool


def spectrum_charts(reading: Reading) -> list[Chart]:
    """A histogram of each quantity, and an image of all channels' spectra."""
    charts = [
        _chart(spectrum.quantity.title, _HALF_WIDTH_INCHES, _draw_spectrum, spectrum)
        for spectrum in reading.spectra.by_name_and_unit.values()
        if spectrum.trusted.any() or spectrum.flagged.any()
    ]
    if len(reading.channels) > 1 and reading.sums.spectra.any():
        charts.append(_chart("Each channel", _HALF_WIDTH_INCHES, _draw_channel_spectra, reading))
    return charts


def correction_charts(reading: Reading) -> list[Chart]:
    """The size of the correction, if any waveform was bright enough to show it."""
    if not reading.corrections.n_waveforms.any():
        return []
    title = "Against the brightness"
    return [_chart(title, _HALF_WIDTH_INCHES, _draw_corrections, reading.corrections)]


def stability_charts(reading: Reading) -> list[Chart]:
    """The course of the entries, if there are enough for two periods."""
    if len(reading.timeline.edges) < 3:
        return []
    height_inches = 7.5 if len(reading.channels) > 1 else 5.5
    size_inches = (_FULL_WIDTH_INCHES, height_inches)
    return [_chart("Over the entries", size_inches, _draw_stability, reading)]


def _chart(
    title: str, size_inches: tuple[float, float], draw: Callable[[Figure, _Data], None], data: _Data
) -> Chart:
    with picture(None, size_inches=size_inches) as figure:
        draw(figure, data)
    image = io.BytesIO()
    figure.savefig(image, format="svg", dpi=200, metadata={"Date": None})
    address = "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
    return Chart(title, address, size_inches[0] == _FULL_WIDTH_INCHES)


def _draw_spectrum(figure: Figure, spectrum: Spectrum) -> None:
    counts = spectrum.trusted + spectrum.flagged
    first, stop = _filled_range(counts)
    n_bins = min(200, max(30, 2 * math.isqrt(counts.sum())))
    starts = np.arange(first, stop, math.ceil((stop - first) / n_bins))
    stop = min(len(counts), 2 * starts[-1] - starts[-2])
    edges = spectrum.binning.edges[np.append(starts, stop)]
    trusted = np.add.reduceat(spectrum.trusted[:stop], starts)
    flagged = np.add.reduceat(spectrum.flagged[:stop], starts)

    axes = figure.subplots()
    axes.stairs(trusted, edges, fill=True, color=BLUE, label=f"no flag: {trusted.sum():,}")
    legend = f"flagged: {flagged.sum():,}"
    axes.stairs(trusted + flagged, edges, baseline=trusted, fill=True, color=ORANGE, label=legend)
    if n_outside := counts.sum() - trusted.sum() - flagged.sum():
        axes.plot([], [], " ", label=f"outside the range: {n_outside:,}")
    column = spectrum.quantity.column
    label = column.name + (f" ({column.unit})" if column.unit else "")
    axes.set(xlabel=literal(label), ylabel=spectrum.quantity.items, yscale="log")
    axes.set_ylim(0.5, 3 * (trusted + flagged).max() ** 1.3)
    _set_count_axis(axes, edges[0], edges[-1], spectrum.binning.linear_width)
    axes.legend(loc="upper right")


def _filled_range(counts: Floats | Ints) -> tuple[int, int]:
    """The first bin to show and the one after the last: all but far outliers, and a margin."""
    running = np.cumsum(counts)
    n_far = int(_FAR_SHARE * running[-1])
    first = int(np.searchsorted(running, n_far, side="right"))
    stop = int(np.searchsorted(running, running[-1] - n_far)) + 1
    margin = 2 + (stop - first) // 30
    return max(0, first - margin), min(len(counts), stop + margin)


def _set_count_axis(axes: Axes, low: float, high: float, linear_width: float) -> None:
    """Linear for a narrow range. Else logarithmic, but for a linear stretch around zero."""
    if high > 10 * max(low, linear_width):
        axes.set_xscale("asinh", linear_width=linear_width)
        decades = 10.0 ** np.arange(math.ceil(math.log10(linear_width)), math.log10(high) + 1)
        steps = [1, 3] if high < 1000 * max(low, linear_width) else [1]
        ticks = np.outer(decades, steps).ravel()
        axes.xaxis.set_major_locator(FixedLocator([*-ticks[::-1], 0, *ticks]))
        axes.xaxis.set_minor_locator(FixedLocator(np.outer(decades, range(1, 10)).ravel().tolist()))
        axes.xaxis.set_major_formatter(FuncFormatter(_tick_label))
    axes.set_xlim(low, high)


def _tick_label(value: float, _: int) -> str:
    return f"{value:.4g}".replace("e+0", "e").replace("e-0", "e-")


def _draw_channel_spectra(figure: Figure, reading: Reading) -> None:
    first, stop = _filled_range(reading.sums.spectra.sum(axis=0))
    edges = COARSE.edges[first : stop + 1]
    row_edges = _row_edges(len(reading.channels))
    counts = np.add.reduceat(reading.sums.spectra[:, first:stop], row_edges[:-1])
    axes = figure.subplots()
    scale = LogNorm(0.8, max(10, counts.max()))
    image = axes.pcolormesh(
        edges, row_edges - 0.5, counts, norm=scale, cmap="viridis", rasterized=True
    )
    figure.colorbar(image, label="Waveforms")
    axes.set_xlabel(f"Light ({reading.light_unit})")
    _set_count_axis(axes, edges[0], edges[-1], LINEAR_WIDTH_PHOTONS)
    _set_channel_axis(axes, reading.channels)


def _row_edges(n_channels: int) -> Ints:
    step = math.ceil(n_channels / _MOST_ROWS)
    return np.append(np.arange(0, n_channels, step), n_channels)


def _set_channel_axis(axes: Axes, channels: Ints) -> None:
    def number(place: float, _: int) -> str:
        return str(channels[int(place)]) if 0 <= place < len(channels) else ""

    axes.yaxis.set_major_locator(MaxNLocator(8, integer=True))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.yaxis.set_major_formatter(FuncFormatter(number))
    axes.set_ylabel("Channel")


def _draw_corrections(figure: Figure, corrections: Corrections) -> None:
    is_filled = corrections.n_waveforms > 0
    centres = (COARSE.edges[:-1] + COARSE.edges[1:]) / 2
    means = ratio(corrections.summed, corrections.n_waveforms)[is_filled]
    least = corrections.least[is_filled]
    most = corrections.most[is_filled]
    axes = figure.subplots()
    axes.axhline(1, color=GREY, linewidth=1)
    axes.vlines(centres[is_filled], least, most, color=BLUE, alpha=0.4, label="least to most")
    axes.plot(centres[is_filled], means, "o", color=BLUE, markersize=3, label="mean")
    axes.set(xlabel="n_photons", ylabel="Photons for each p.e.")
    if most.max() > 10:
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axes.yaxis.set_major_formatter(FuncFormatter(_tick_label))
    first, last = np.flatnonzero(is_filled)[[0, -1]]
    low, high = COARSE.edges[np.clip([first - 2, last + 3], 0, COARSE.n_bins)]
    _set_count_axis(axes, low, high, LINEAR_WIDTH_PHOTONS)
    axes.legend(loc="upper left")


def _draw_stability(figure: Figure, reading: Reading) -> None:
    timeline = reading.timeline
    edges = timeline.edges
    heights = [1.3, 1, 1] + [2.2] * (len(reading.channels) > 1)
    all_axes = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    light_axes, flag_axes, pedestal_axes = all_axes[:3]

    light, light_err = timeline.total_light()
    low = light - light_err
    light_axes.stairs(light + light_err, edges, baseline=low, fill=True, color=BLUE, alpha=0.25)
    light_axes.stairs(light, edges, baseline=None, color=BLUE, linewidth=1.6)
    light_axes.set_ylabel(f"Light in an\nentry ({reading.light_unit})")
    if light.max() > 30 * light.min() > 0:
        light_axes.set_yscale("log")
    light_axes.use_sticky_edges = False
    light_axes.margins(y=0.2)

    flagged = 100 * ratio(timeline.n_flagged.sum(axis=1), timeline.n_waveforms.sum(axis=1))
    flag_axes.stairs(np.nan_to_num(flagged), edges, fill=True, color=ORANGE)
    flag_axes.set(ylabel="Flagged\n(%)", ylim=(0, 1.2 * np.nanmax(flagged, initial=1)))

    _draw_pedestal_shifts(pedestal_axes, reading)
    if len(reading.channels) > 1:
        _draw_relative_light(figure, all_axes[3], reading)
    _name_runs(light_axes, reading)
    for axes in all_axes:
        axes.set_ylabel(axes.get_ylabel(), loc="center")
        for edge in timeline.run_edges[1:-1]:
            axes.axvline(edge, color=GREY, linewidth=0.8, linestyle="--")
    all_axes[-1].set(xlabel="Entry, counted through all outputs", xlim=edges[[0, -1]])
    figure.align_ylabels(all_axes)


def _name_runs(axes: Axes, reading: Reading) -> None:
    """Above each run that is wide enough for its name."""
    edges = reading.timeline.run_edges
    for index, (start, stop) in enumerate(itertools.pairwise(edges)):
        name = reading.contents.run_name(index)
        if len(name) < _NAME_CHARACTERS_ACROSS * (stop - start) / edges[-1]:
            place = (start + stop) / 2, 1.04
            axes.annotate(
                literal(name), place, xycoords=axes.get_xaxis_transform(), ha="center", size=11
            )


def _draw_pedestal_shifts(axes: Axes, reading: Reading) -> None:
    timeline = reading.timeline
    usual = ratio(reading.sums.pedestal, reading.sums.n_counted)
    shifts = ratio(timeline.pedestal, timeline.n_counted) - usual
    if len(reading.channels) > 1:
        least = np.nanmin(shifts, axis=1, initial=0)
        most = np.nanmax(shifts, axis=1, initial=0)
        axes.stairs(most, timeline.edges, baseline=least, fill=True, color=BLUE, alpha=0.25)
    middle = np.nan_to_num(median_of_known(shifts))
    axes.stairs(middle, timeline.edges, baseline=None, color=BLUE, linewidth=1.6)
    axes.set_ylabel("Pedestal shift\n(counts)")
    axes.use_sticky_edges = False
    axes.margins(y=0.2)


def _draw_relative_light(figure: Figure, axes: Axes, reading: Reading) -> None:
    shares, errors = reading.timeline.relative_light()
    has_moved = np.abs(shares - 1) > _MOVED_SIGMAS * errors
    unmoved = np.where(errors < _LARGEST_RELATIVE_ERR, 1.0, np.nan)
    shares = np.where(has_moved, shares, unmoved)
    row_edges = _row_edges(len(reading.channels))
    # Of the channels that share a row, the one that has moved most is shown.
    least = np.fmin.reduceat(shares.T, row_edges[:-1])
    most = np.fmax.reduceat(shares.T, row_edges[:-1])
    shown = np.where(1 - least > most - 1, least, most)
    image = axes.pcolormesh(
        reading.timeline.edges,
        row_edges - 0.5,
        shown,
        norm=Normalize(0.5, 1.5),
        cmap=matplotlib.colormaps["RdBu_r"].with_extremes(bad="#d8d8d8"),
        rasterized=True,
    )
    figure.colorbar(image, label="Light over its mean in the run", extend="both", pad=0.01)
    _set_channel_axis(axes, reading.channels)
