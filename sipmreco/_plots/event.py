"""One waveform: the trace and its fit, the light with its gates and pulses, and the residual."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from sipmreco._errors import SettingsError
from sipmreco._inspection.event import Event, Part
from sipmreco._plots.style import BLUE, GREY, ORANGE, PURPLE, RED, literal

_FEWEST_BINS = 64
_LARGEST_NOISE_SHARE = 0.15
"""Of the highest bin. Noise shows as bins below zero."""
_MOST_LABELS = 12
_MOST_TITLE_CHARACTERS = 72


def draw_event(figure: Figure, event: Event, range_ns: tuple[float, float] | None = None) -> None:
    """Draw the trace, the light and the residual, against the time from the first sample."""
    trace_axes, light_axes, residual_axes = figure.subplots(
        3, sharex=True, height_ratios=[3, 3, 1.2]
    )
    times_ns = np.arange(len(event.signal_v)) * event.sample_ns
    low_ns, high_ns = range_ns or (0.0, times_ns.max(initial=event.sample_ns))
    is_shown = (times_ns >= low_ns - event.sample_ns) & (times_ns <= high_ns + event.sample_ns)
    if len(times_ns) and not is_shown.any():
        raise SettingsError(f"{event.label}: the range lies outside its 0 to {times_ns[-1]:g} ns")
    times_ns = times_ns[is_shown]
    signal_mv = 1e3 * event.signal_v[is_shown]
    fit_mv = 1e3 * event.fit_v[is_shown]

    trace_axes.plot(times_ns, signal_mv, ".", color=GREY, label="trace above pedestal")
    trace_axes.plot(times_ns, fit_mv, color=RED, linewidth=1.2, label="fit")
    trace_axes.set_ylabel("Signal (mV)")
    trace_axes.set_title(f"{literal(_shortened(event.label))}\n{describe(event)}", loc="left")
    residual_axes.plot(times_ns, signal_mv - fit_mv, color=GREY, linewidth=0.6)
    residual_axes.set(xlabel="Time (ns)", ylabel="Residual\n(mV)", xlim=(low_ns, high_ns))
    light_axes.set_ylabel("Photons per ns")
    if len(times_ns):
        _draw_light(light_axes, event, is_shown, times_ns[0])
        trace_axes.legend(loc=_free_corner(signal_mv))
    _mark_parts(trace_axes, event.gates, low_ns, high_ns)
    _mark_parts(light_axes, event.pulses, low_ns, high_ns)


def _draw_light(axes: Axes, event: Event, is_shown: NDArray[np.bool_], first_ns: float) -> None:
    """Draw the raw and the corrected light of the shown samples, which start at `first_ns`."""
    edges = _edges_clear_of_noise(event.charge_pe[is_shown])
    # A sample holds the light of the bin that ends with it.
    edges_ns = first_ns + (edges - 1) * event.sample_ns
    photons_per_ns = _bin_means(event.profile[is_shown], edges) / event.sample_ns
    pe_per_ns = _bin_means(event.arrivals_pe[is_shown], edges) / event.sample_ns
    axes.stairs(photons_per_ns, edges_ns, fill=True, color=BLUE, label="corrected photons")
    axes.stairs(pe_per_ns, edges_ns, color=RED, linewidth=1.2, label="raw, saturated (p.e.)")
    axes.margins(y=0.2)
    bin_ns = edges[1] * event.sample_ns
    axes.legend(loc=_free_corner(photons_per_ns), title=f"in steps of {bin_ns:g} ns")


def _mark_parts(axes: Axes, parts: Sequence[Part], low_ns: float, high_ns: float) -> None:
    """Mark gates as bands and pulses as lines, and write their counts beside the brightest."""
    shown = [part for part in parts if part.stop_ns >= low_ns and part.start_ns <= high_ns]
    brightest_first = sorted(shown, key=lambda part: -part.n_photons)
    for rank, part in enumerate(brightest_first):
        if part.name:
            axes.axvspan(part.start_ns, part.stop_ns, color=ORANGE, alpha=0.2, linewidth=0)
        else:
            axes.axvline(part.start_ns, color=PURPLE, linewidth=0.8, linestyle="--")
        if rank < _MOST_LABELS:
            words = [part.name, f"{part.n_photons:.4g}", part.flags.name if part.flags else ""]
            axes.annotate(
                literal(" ".join(filter(None, words))),
                (max(part.start_ns, low_ns), 0.96),
                xycoords=axes.get_xaxis_transform(),
                rotation=90,
                ha="left" if part.start_ns <= low_ns else "right",
                va="top",
                fontsize=9,
            )


def describe(event: Event) -> str:
    """The result in one line."""
    digits = 0 if event.n_photons_err >= 10 else 2
    count = f"{event.n_photons:.{digits}f} +- {event.n_photons_err:.{digits}f} photons"
    flags = f"flags: {event.flags.name or int(event.flags)}" if event.flags else "no flag"
    return f"{count} from {event.n_pe:.{digits}f} p.e.; {flags}"


def _edges_clear_of_noise(charge_pe: NDArray[np.float64]) -> NDArray[np.int64]:
    """The edges, in samples, of the finest bins in which the light stands clear of the noise."""
    samples_per_bin = 1
    while True:
        edges = np.append(np.arange(0, len(charge_pe), samples_per_bin), len(charge_pe))
        if len(edges) <= 2 * _FEWEST_BINS:
            return edges
        means_pe = _bin_means(charge_pe, edges)[:-1]  # the last bin may be short, and so noisy
        if -means_pe.min() <= _LARGEST_NOISE_SHARE * means_pe.max():
            return edges
        samples_per_bin *= 2


def _bin_means(values: NDArray[np.float64], edges: NDArray[np.int64]) -> NDArray[np.float64]:
    running_sum = np.append(0.0, np.cumsum(values, dtype=np.float64))
    return np.diff(running_sum[edges]) / np.diff(edges)


def _free_corner(values: NDArray[np.float64]) -> Literal["upper left", "upper right"]:
    is_late = np.argmax(values) > len(values) / 2
    return "upper left" if is_late else "upper right"


def _shortened(label: str) -> str:
    if len(label) <= _MOST_TITLE_CHARACTERS:
        return label
    return "..." + label[-(_MOST_TITLE_CHARACTERS - 3) :]
