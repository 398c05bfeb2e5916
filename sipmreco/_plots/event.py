"""One waveform: the trace and its fit, the light with its gates and pulses, and the residual."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from sipmreco._errors import SettingsError
from sipmreco._inspection.event import Event, Part
from sipmreco._plots.style import COLOURS, literal

_CORRECTED, _RAW, _GATE, _PULSE, _TRACE = COLOURS[:5]
_FEWEST_STEPS = 64
_MOST_LABELS = 12


def draw_event(figure: Figure, event: Event, zoom_ns: tuple[float, float] | None = None) -> None:
    """The trace, the light and the residual, over the time from the first sample."""
    trace, light, residual = figure.subplots(3, sharex=True, height_ratios=[3, 3, 1.2])
    times_ns = np.arange(len(event.signal_v)) * event.sample_ns
    low_ns, high_ns = zoom_ns or (0.0, times_ns.max(initial=event.sample_ns))
    shown = (times_ns >= low_ns - event.sample_ns) & (times_ns <= high_ns + event.sample_ns)
    if len(times_ns) and not shown.any():
        raise SettingsError(f"{event.label}: the range lies outside its 0 to {times_ns[-1]:g} ns")
    times_ns = times_ns[shown]
    signal_mv = 1e3 * event.signal_v[shown]
    fit_mv = 1e3 * event.fit_v[shown]
    trace.plot(times_ns, signal_mv, ".", color=_TRACE, label="trace above pedestal")
    trace.plot(times_ns, fit_mv, color=_RAW, linewidth=1.2, label="fit")
    trace.set_ylabel("Signal (mV)")
    trace.set_title(f"{literal(_shortened(event.label))}\n{describe(event)}", loc="left")
    residual.plot(times_ns, signal_mv - fit_mv, color=_TRACE, linewidth=0.6)
    residual.set(xlabel="Time (ns)", ylabel="Residual\n(mV)", xlim=(low_ns, high_ns))
    light.set_ylabel("Photons per ns")
    if len(times_ns):
        edges = _clear_steps(event.charge_pe[shown])
        # A sample holds the light of the step that ends with it.
        edges_ns = times_ns[0] + (edges - 1) * event.sample_ns
        corrected, raw = (
            _means(values[shown], edges) / event.sample_ns
            for values in (event.profile, event.arrivals_pe)
        )
        light.stairs(corrected, edges_ns, fill=True, color=_CORRECTED, label="corrected photons")
        light.stairs(raw, edges_ns, color=_RAW, linewidth=1.2, label="raw, saturated (p.e.)")
        light.margins(y=0.2)
        title = f"in steps of {edges[1] * event.sample_ns:g} ns"
        light.legend(loc=_free_corner(corrected), title=title)
        trace.legend(loc=_free_corner(signal_mv))
    for axes, parts in ((trace, event.gates), (light, event.pulses)):
        _mark(axes, [p for p in parts if p.stop_ns >= low_ns and p.start_ns <= high_ns], low_ns)


def _mark(axes: Axes, parts: list[Part], low_ns: float) -> None:
    """Gates as bands and pulses as lines; the brightest get their counts written beside them."""
    for rank, part in enumerate(sorted(parts, key=lambda part: -part.n_photons)):
        if part.name:
            axes.axvspan(part.start_ns, part.stop_ns, color=_GATE, alpha=0.2, linewidth=0)
        else:
            axes.axvline(part.start_ns, color=_PULSE, linewidth=0.8, linestyle="--")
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


def _clear_steps(charge_pe: NDArray[np.float64]) -> NDArray[np.int64]:
    """The edges, in samples, of the finest steps in which the light stands clear of the noise."""
    width = 1
    while True:
        edges = np.append(np.arange(0, len(charge_pe), width), len(charge_pe))
        if len(edges) <= 2 * _FEWEST_STEPS:
            return edges
        means = _means(charge_pe, edges)[:-1]
        if -means.min() <= 0.15 * means.max():
            return edges
        width *= 2


def _means(values: NDArray[np.float64], edges: NDArray[np.int64]) -> NDArray[np.float64]:
    running = np.append(0.0, np.cumsum(values, dtype=np.float64))
    return np.diff(running[edges]) / np.diff(edges)


def _free_corner(values: NDArray[np.float64]) -> str:
    is_late = np.argmax(values) > len(values) / 2
    return "upper left" if is_late else "upper right"


def _shortened(label: str) -> str:
    return label if len(label) <= 72 else f"...{label[-69:]}"
