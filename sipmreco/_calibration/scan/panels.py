"""A scan's flashes before and after the fit."""

import numpy as np

from sipmreco._calibration.result import Panel, Series
from sipmreco._calibration.scan.comparison import Comparison
from sipmreco._calibration.scan.constants_fit import Fit
from sipmreco._calibration.scan.flashes import Seen
from sipmreco._calibration.scan.shapes import shares

_TIME = "time in the flash / ns"
_SHOWN_GROUPS = 5


def panels(fit: Fit) -> list[Panel]:
    """The shapes with the starting and the fitted constants, what is left, and the counts."""
    evidence = fit.evidence
    comparison = evidence.comparison
    after = fit.seen
    before = fit.seen_at_start()
    last = len(comparison.groups) - 1
    shown = np.unique(np.linspace(0, last, _SHOWN_GROUPS).round().astype(int)).tolist()
    labels = {group: f"{comparison.photons[group]:.2g} photons" for group in shown}
    means, errors, common = comparison.shapes(after)
    knots_ns = comparison.knots_ns[1:-1]
    left = [
        Series("", knots_ns, 100 * (means[group] - common), 100 * errors[group]) for group in shown
    ]
    if evidence.levels is None:
        change = comparison.means(before.photons) / comparison.means(after.photons)
        label = "count at the start / fitted count"
        counts = [Series("", comparison.photons, change)]
    else:
        label = "count / reference, scaled"
        level_photons = evidence.levels.weights @ after.photons
        counts = []
        for name, seen in (("start", before), ("fit", after)):
            ratios, spread = evidence.linearity(seen)
            scale = ratios[0] if name == "start" else 1.0
            counts.append(Series(name, level_photons, scale / ratios, spread))
    return [
        _profiles(comparison, before, labels, "starting constants"),
        _profiles(comparison, after, labels, "fitted constants"),
        Panel(_TIME, "share minus the common one / %", left, "what the fit leaves"),
        Panel("photons", label, counts, log_x=True),
    ]


def _profiles(comparison: Comparison, seen: Seen, labels: dict[int, str], title: str) -> Panel:
    """The mean shape of the light, for each group of brightness that has one of the `labels`."""
    first_ns = comparison.knots_ns[0]
    last_ns = comparison.knots_ns[-3]  # the last two times that are compared lie far in the dark
    times_ns, step_ns = np.linspace(first_ns, last_ns, 80, retstep=True)
    # Each photon is shared between the two times beside it, so the outermost times get no value.
    of_flashes = np.concatenate([shares(of_batch, times_ns) for of_batch in seen.profiles])
    means = comparison.means(of_flashes)
    series = [
        Series(label, times_ns[1:-1], 100 * means[group] / step_ns, style="line")
        for group, label in labels.items()
    ]
    return Panel(_TIME, "share of the photons / (% per ns)", series, title)
