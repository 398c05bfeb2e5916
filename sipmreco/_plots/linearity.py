"""The response curve, before and after the correction."""

import numpy as np
from matplotlib.figure import Figure

from sipmreco._inspection.linearity import TRUE_COUNT, Linearity
from sipmreco._plots.style import BLUE, GREY, ORANGE, RED, literal

_LEAST_SHOWN_PERCENT = 12.0
_MOST_SHOWN_PERCENT = 110.0
_MARGIN_FACTOR = 1.6


def draw_linearity(figure: Figure, linearity: Linearity) -> None:
    """Draw the counts against the reference, and below them their deviation from it."""
    count_axes, deviation_axes = figure.subplots(2, sharex=True, height_ratios=(2.2, 1))
    trusted = linearity.trusted
    flagged = linearity.flagged
    reference = np.concatenate([trusted.reference, flagged.reference])
    shown_range = np.array([reference.min() / _MARGIN_FACTOR, reference.max() * _MARGIN_FACTOR])
    count_axes.plot(shown_range, shown_range, color=GREY, linewidth=1, label="linear")
    deviation_axes.axhline(0, color=GREY, linewidth=1)

    if linearity.has_raw_counts:
        n_pe = np.concatenate([trusted.n_pe, flagged.n_pe])
        raw_percent = 100 * (n_pe / reference - 1)
        raw_style = {"color": RED, "markersize": 6, "fillstyle": "none"}
        count_axes.plot(reference, n_pe, "s", label="raw (p.e.)", **raw_style)
        deviation_axes.plot(reference, raw_percent, "s", **raw_style)

    shown_percent = _LEAST_SHOWN_PERCENT
    for groups, marker, colour, label in (
        (trusted, "o", BLUE, "reconstructed"),
        (flagged, "x", ORANGE, "reconstructed, flagged"),
    ):
        if len(groups.size) == 0:
            continue
        percent = 100 * (groups.n_photons / groups.reference - 1)
        percent_err = 100 * groups.n_photons_err / groups.reference
        count_axes.plot(
            groups.reference, groups.n_photons, marker, color=colour, markersize=6, label=label
        )
        deviation_axes.errorbar(groups.reference, percent, percent_err, fmt=marker, color=colour)
        needed_percent = min(_MOST_SHOWN_PERCENT, 1.2 * np.abs(percent).max())
        shown_percent = max(shown_percent, needed_percent)

    is_energy = linearity.unit != "photons"
    counted = f"Energy / {literal(linearity.unit)}" if is_energy else "Counted photons"
    count_axes.set(xscale="log", yscale="log", xlim=shown_range, ylabel=counted)
    count_axes.legend(loc="upper left")
    deviation_axes.set(xlabel=_reference_label(linearity), ylabel="Deviation (%)")
    deviation_axes.set_ylim(-shown_percent, shown_percent)


def _reference_label(linearity: Linearity) -> str:
    if linearity.reference_name == TRUE_COUNT:
        return "True photons"
    scaling = ", scaled on dim waveforms" if linearity.is_scaled_to_fit else ""
    quantity = "Photons" if linearity.unit == "photons" else literal(linearity.unit)
    return f"{quantity} according to {literal(linearity.reference_name)}{scaling}"
