"""The response curve, before and after the correction."""

import numpy as np
from matplotlib.figure import Figure

from sipmreco._inspection.linearity import TRUE_COUNT, Linearity
from sipmreco._plots.style import COLOURS, literal

_CORRECTED, _RAW, _FLAGGED, _, _GUIDE = COLOURS[:5]


def draw_linearity(figure: Figure, linearity: Linearity) -> None:
    """Counts against the reference, and below their deviation from it."""
    counts, deviation = figure.subplots(2, sharex=True, height_ratios=(2.2, 1))
    trusted = linearity.trusted
    flagged = linearity.flagged
    light, n_pe = np.hstack([(g.reference, g.n_pe) for g in (trusted, flagged)])
    span = np.array([light.min() / 1.6, light.max() * 1.6])
    counts.plot(span, span, color=_GUIDE, linewidth=1, label="linear")
    deviation.axhline(0, color=_GUIDE, linewidth=1)

    counts.plot(light, n_pe, "s", color=_RAW, markersize=6, fillstyle="none", label="raw (p.e.)")
    deviation.plot(light, 100 * (n_pe / light - 1), "s", color=_RAW, markersize=6, fillstyle="none")
    reach_percent = 12.0
    for groups, marker, colour, label in (
        (trusted, "o", _CORRECTED, "reconstructed"),
        (flagged, "x", _FLAGGED, "reconstructed, flagged"),
    ):
        if len(groups.size):
            percent = 100 * (groups.n_photons / groups.reference - 1)
            error = 100 * groups.n_photons_err / groups.reference
            counts.plot(
                groups.reference, groups.n_photons, marker, color=colour, markersize=6, label=label
            )
            deviation.errorbar(groups.reference, percent, error, fmt=marker, color=colour)
            reach_percent = max(reach_percent, min(110.0, 1.2 * np.abs(percent).max()))

    counts.set(xscale="log", yscale="log", xlim=span, ylabel="Counted photons")
    counts.legend(loc="upper left")
    name = "True photons"
    if linearity.reference_name != TRUE_COUNT:
        how = ", scaled on dim waveforms" if linearity.is_scaled_to_fit else ""
        name = f"Photons according to {literal(linearity.reference_name)}{how}"
    deviation.set(xlabel=name, ylabel="Deviation (%)", ylim=(-reach_percent, reach_percent))
