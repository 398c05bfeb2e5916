"""The picture of a light's shape."""

import numpy as np

from sipmreco._calibration.light.measurement import Measured
from sipmreco._calibration.light.shape import Shape
from sipmreco._calibration.result import Panel, Series

_FAINTEST = 1e-4
"""Of the highest point, on the logarithmic axes."""


def flash_panel(measured: Measured, shape: Shape) -> Panel:
    """The mean flash, and what the shape makes of it."""
    mean = measured.mean
    fitted_v, level_v = mean.fitted_v(shape.fit.shares(mean.edges_ns))
    times_ns = mean.times_ns - shape.start_ns
    lit = np.flatnonzero(np.abs(fitted_v) > 3e-3 * fitted_v.max())
    first_ns, last_ns = times_ns[lit[[0, -1]]]
    shown = np.abs(times_ns - (first_ns + last_ns) / 2) <= 0.6 * (last_ns - first_ns)
    label = f"{measured.n_flashes} flashes of {measured.photons:.4g} photons"
    series = [
        Series(
            label, times_ns[shown], 1e3 * (mean.volts - level_v)[shown], 1e3 * mean.errors_v[shown]
        ),
        Series("fit", times_ns[shown], 1e3 * fitted_v[shown], style="line"),
    ]
    return Panel("time after the light starts / ns", "mean flash without saturation / mV", series)


def light_panel(shape: Shape, sample_ns: float) -> Panel:
    """The shape and its error, as they are written."""
    edges_ns, values, variations = shape.binned(sample_ns)
    rates = values / np.diff(edges_ns)
    errors = np.linalg.norm(variations, axis=0) / np.diff(edges_ns)
    times_ns = (edges_ns[1:] + edges_ns[:-1]) / 2
    lit = np.flatnonzero(rates > _FAINTEST * rates.max())
    shown = slice(lit[0], lit[-1] + 1)

    central, upper, lower = np.maximum(rates + np.outer([0, 1, -1], errors), rates[lit].min() / 2)
    series = [
        Series("light", times_ns[shown], central[shown], style="line"),
        Series("one sigma", times_ns[shown], upper[shown], style="dashed", group=1),
        Series("", times_ns[shown], lower[shown], style="dashed", group=1),
    ]
    return Panel("time after the light starts / ns", "share of the light / ns", series, log_y=True)


def change_panels(measured: Measured) -> list[Panel]:
    """The stretch against the brightness, and its scatter at the commonest brightness."""
    groups = measured.groups
    if not groups:
        return []
    label = "light longer than the shape by / %"
    means = [100 * group.stretches.mean() for group in groups]
    errors = [100 * group.error for group in groups]
    trend = Series("", [group.photons for group in groups], means, errors)
    largest = max(groups, key=lambda group: len(group.stretches))
    percent = 100 * largest.stretches
    counts, edges = np.histogram(percent, int(np.clip(len(percent) ** 0.5, 5, 60)))
    middles = (edges[1:] + edges[:-1]) / 2
    by_chance = np.exp(-0.5 * ((middles - percent.mean()) / (100 * largest.expected_rms)) ** 2)
    by_chance *= len(percent) * np.diff(edges) / (100 * largest.expected_rms * np.sqrt(2 * np.pi))
    scatter = [
        Series(f"{largest.photons:.4g} photons", middles, counts, style="steps"),
        Series("photon statistics and noise", middles, by_chance, style="line"),
    ]
    return [Panel("photons", label, [trend], log_x=True), Panel(label, "flashes", scatter)]
