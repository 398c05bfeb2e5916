"""A channel's spectrum, with the fits of its peaks."""

import numpy as np

from sipmreco._calibration.energy.counting import ChannelCounts
from sipmreco._calibration.energy.scale import Scale
from sipmreco._calibration.result import Panel, Series

_BINS_PER_SIGMA = 2
_FEWEST_BINS = 60
_MOST_BINS = 400
_PEDESTAL_PHOTONS = 4.0


def spectrum_panel(counts: ChannelCounts, scale: Scale | None) -> Panel:
    """Without a scale, the spectrum alone."""
    peaks = scale.fitted if scale else {}
    if peaks:
        highest = 1.15 * max(peak.curve_x[-1] for peak in peaks.values())
        n_bins = _BINS_PER_SIGMA * highest / min(peak.sigma for peak in peaks.values())
    else:
        highest = _end_of_spectrum(counts)
        n_bins = 2 * np.sqrt(counts.n_events)
    n_bins = min(np.clip(n_bins, _FEWEST_BINS, _MOST_BINS), highest)  # a photon or more in each
    edges = np.linspace(0, highest, 1 + int(n_bins))
    centres = (edges[1:] + edges[:-1]) / 2
    usable = counts.usable.histogram(edges)
    flagged = counts.counted.histogram(edges) - usable
    # Empty events would dwarf the rest.
    lit = (usable + flagged)[edges[:-1] >= _PEDESTAL_PHOTONS]
    ceiling = 1.3 * lit.max() if lit.sum() > _FEWEST_BINS else np.inf
    series = [Series("counts", centres, np.minimum(usable, ceiling), style="steps", group=0)]
    if flagged.sum() > 0.01 * usable.sum():
        series.append(Series("flagged", centres, np.minimum(flagged, ceiling), style="steps"))
    for group, (name, peak) in enumerate(peaks.items(), 2):
        events = peak.curve_y * edges[1]
        series.append(Series(name, peak.curve_x, events, style="line", group=group))
    return Panel("photons", "events", series, "" if scale else "no scale")


def _end_of_spectrum(counts: ChannelCounts) -> float:
    spectrum = counts.counted
    n_lit = spectrum.events_between(_PEDESTAL_PHOTONS, np.inf)
    if not n_lit:
        return 2 * _PEDESTAL_PHOTONS
    return 1.3 * spectrum.quantile(1 - 0.02 * n_lit / spectrum.n_events)
