"""Overvoltage and Rq from flashes of one source at several brightnesses."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sipmreco._calibration.gauss_newton import Minimum, minimise
from sipmreco._calibration.result import NotMeasurableError
from sipmreco._calibration.scan.comparison import FEWEST_IN_A_GROUP, Comparison
from sipmreco._calibration.scan.flashes import Scan, Seen
from sipmreco._hooks.settings import Tables
from sipmreco._physics.jit import Floats
from sipmreco._settings.sensors import complete_sensor
from sipmreco.plugin import Detector

Pulls = Callable[[Comparison, Seen], Floats]

NAMES = ("overvoltage_v", "rq_kohm")
LIMITS = np.log([[0.6, 0.4], [1.7, 2.5]])
"""The fit's parameters are logarithms of the constants over their starting values."""
_STEPS = np.array([0.002, 0.004])
_GENEROUS = np.log([1.15, 0.85])
"""A sensor that can give more charge than the real one corrects too little, which is smooth;
one that can give less has no solution for the very flashes that matter."""
_WEAKER = np.log([0.98, 1.02])
_MOST_ROUNDS = 4
_LEAST_SATURATION = 0.1


class Fit(NamedTuple):
    """The minimum, and the flashes as it shows them."""

    minimum: Minimum
    comparison: Comparison
    seen: Seen
    left_out: dict[str, int]


def constants(scan: Scan, point: Floats) -> Tables:
    """The keys of `[sipm]` that turn the starting sensor into that at `point`.

    Capacitances stay as they are, so the charge of a p.e. follows the overvoltage.
    """
    sensor, start = scan.channel.detector.sensor, complete_sensor(scan.channel.given["sipm"])
    overvoltage_v = float(sensor.overvoltage_v * np.exp(point[0]))
    if "bias_v" in start:
        breakdown_v = start["breakdown_v"] + sensor.overvoltage_v - overvoltage_v
        sipm = {"bias_v": start["bias_v"], "breakdown_v": breakdown_v}
    else:
        sipm = {"overvoltage_v": overvoltage_v}
    sipm["rq_kohm"] = float(start["rq_kohm"] * np.exp(point[1]))
    if "gain" in start:
        sipm |= {"cd_ff": sensor.cd_ff, "cq_ff": sensor.cq_ff}
    return sipm


def detector_at(scan: Scan, point: Floats) -> Detector:
    """The detector that `reco` would make of these constants."""
    return scan.detector(constants(scan, point))


def fit(scan: Scan, pulls: Pulls, *, only_rq: bool = False) -> Fit:
    """Fit; then choose the flashes and their errors anew, until that changes nothing."""
    free = np.array([not only_rq, True])
    point = np.where(free, _GENEROUS, 0.0)
    for _ in range(_MOST_ROUNDS):
        comparison, left_out = _compare(scan, point)

        def residuals(values: Floats, comparison: Comparison = comparison) -> Floats:
            trial = np.zeros(2)
            trial[free] = values
            return pulls(comparison, comparison.selection.seen(detector_at(scan, trial)))

        minimum = minimise(residuals, point[free], _STEPS[free], LIMITS[:, free])
        moved, point[free] = np.abs(minimum.values - point[free]), minimum.values
        if np.all(moved < 0.005):
            break
    covariance = np.zeros((2, 2))
    covariance[np.ix_(free, free)] = minimum.covariance
    minimum = minimum._replace(values=point, covariance=covariance)
    return Fit(minimum, comparison, comparison.selection.seen(detector_at(scan, point)), left_out)


def _compare(scan: Scan, point: Floats) -> tuple[Comparison, dict[str, int]]:
    detector = detector_at(scan, point)
    selection, left_out = scan.select(detector, detector_at(scan, point + _WEAKER))
    aside = f" (left out: {described(left_out)})" if left_out else ""
    if (count := len(selection.monitor)) < 4 * FEWEST_IN_A_GROUP:
        raise NotMeasurableError(
            "too_few",
            f"{count} usable flashes cannot constrain overvoltage and Rq{aside}",
        )
    comparison = Comparison(selection, detector)
    if len(comparison.groups) < 2:
        raise NotMeasurableError(
            "one_brightness",
            f"flashes of one brightness cannot constrain overvoltage and Rq{aside}",
        )
    if comparison.saturation.max() < _LEAST_SATURATION:
        raise NotMeasurableError(
            "too_dim",
            f"the flashes are too dim to constrain overvoltage and Rq: the brightest, of "
            f"{comparison.photons[-1]:.3g} photons, hardly saturate the sensor{aside}",
        )
    if np.ptp(comparison.quantiles_ns) < 4 * comparison.resolution_ns:
        raise NotMeasurableError(
            "too_short",
            "the flashes are too short for this readout to resolve, and so cannot constrain "
            "overvoltage and Rq; use flashes of 10 ns or more",
        )
    return comparison, left_out


def described(left_out: dict[str, int]) -> str:
    """The flashes that were not used, by cause."""
    return ", ".join(f"{count} {cause}" for cause, count in left_out.items())
