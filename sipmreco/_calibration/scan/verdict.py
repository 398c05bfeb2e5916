"""Which evidence a scan's fit rests on, and whether it can be believed."""

import math
from collections.abc import Sequence

import numpy as np

from sipmreco._calibration.result import Calibration, Covariance, NotMeasurableError, Parameter
from sipmreco._calibration.scan.comparison import Comparison
from sipmreco._calibration.scan.fit import (
    LIMITS,
    NAMES,
    Fit,
    Pulls,
    constants,
    described,
    detector_at,
    fit,
)
from sipmreco._calibration.scan.flashes import Scan, Seen
from sipmreco._calibration.scan.panels import panels
from sipmreco._calibration.trials import sensor_settings
from sipmreco._errors import SettingsError
from sipmreco._hooks.detector import response_of
from sipmreco._hooks.settings import Tables
from sipmreco._physics.jit import Floats
from sipmreco._physics.sensor.response import Template
from sipmreco._settings.merging import merge

_TOLERATED = 0.004
"""Of a share or a count in deep saturation: what errors in the sensor's other constants leave."""
_LARGEST_ERRORS = np.array([0.06, 0.3])
"""Relative, of overvoltage and Rq."""
_MONITOR_PREFERENCE = 9.0
"""The chi2 by which the monitor may prefer other constants than the shapes do."""


def calibrate_scan(
    paths: Sequence[str], tables: Tables, reference: str | None = None, channel: int | None = None
) -> Calibration:
    """Fit overvoltage and Rq to one pulse shape at all brightnesses, and to a light monitor."""
    scan = Scan(paths, tables, reference, channel)
    if not scan.channel.detector.sensor.saturates:
        raise SettingsError("a sensor that never saturates has nothing to fit: give --sipm TYPE")
    try:
        if reference is not None:
            return _with_monitor(scan, reference)
        return _judged(scan, _fit(scan, Comparison.shape_pulls), shape=True, reference=None)
    except NotMeasurableError as error:
        return Calibration(kind="scan", failures={error.name: str(error)})


def _fit(scan: Scan, pulls: Pulls) -> Fit:
    result = fit(scan, pulls)
    # A template fixes the charge of a p.e., which leaves the overvoltage only the PDE curve.
    fixed_charge = isinstance(response_of(scan.channel.detector).shape, Template)
    if fixed_charge and math.sqrt(result.minimum.covariance[0, 0]) > _LARGEST_ERRORS[0]:
        return fit(scan, pulls, only_rq=True)
    return result


def _both_pulls(comparison: Comparison, seen: Seen) -> Floats:
    return np.concatenate([comparison.shape_pulls(seen), comparison.monitor_pulls(seen)])


def _with_monitor(scan: Scan, reference: str) -> Calibration:
    """The shapes add precision, but only where they agree with each other and with the monitor."""
    both = _fit(scan, _both_pulls)
    _check_monitor(both.comparison, reference)
    alone = _fit(scan, Comparison.monitor_pulls)
    at_both = alone.comparison.selection.seen(detector_at(scan, both.minimum.values))
    preference = _chi2(alone.comparison.monitor_pulls(at_both)) - _chi2(alone.minimum.residuals)
    shape = _shapes_agree(both) and preference < _MONITOR_PREFERENCE
    return _judged(scan, both if shape else alone, shape=shape, reference=reference)


def _check_monitor(comparison: Comparison, reference: str) -> None:
    monitor = np.abs(comparison.means(comparison.selection.monitor))
    if not monitor[-1] > monitor[0] * math.sqrt(comparison.photons[-1] / comparison.photons[0]):
        raise NotMeasurableError("bad_monitor", f"'{reference}' does not follow the light")


def _chi2(pulls: Floats) -> float:
    return float(np.sum(pulls**2))


def _is_plausible(pulls: Floats, ndf: int) -> bool:
    return _chi2(pulls) < ndf + 4 * math.sqrt(2 * max(ndf, 1)) + 5


def _shapes_agree(result: Fit) -> bool:
    pulls = result.comparison.shape_pulls(result.seen, _TOLERATED)
    return _is_plausible(pulls, result.comparison.shape_freedom)


def _judged(scan: Scan, result: Fit, *, shape: bool, reference: str | None) -> Calibration:
    minimum, comparison = result.minimum, result.comparison
    free = minimum.covariance.diagonal() > 0
    ndf = shape * comparison.shape_freedom + bool(reference) * (len(comparison.groups) - 1)
    ndf, chi2 = ndf - int(free.sum()), _chi2(minimum.residuals)
    relative = minimum.covariance * max(1.0, chi2 / max(ndf, 1))
    sipm, sensor = constants(scan, minimum.values), detector_at(scan, minimum.values).sensor

    values = np.array([sensor.overvoltage_v, sipm["rq_kohm"]])
    covariance = Covariance(NAMES, relative * np.outer(values, values))
    errors = np.sqrt(covariance.matrix.diagonal())
    parameters = [
        Parameter("overvoltage_v", values[0], errors[0], "V", free[0]),
        Parameter("rq_kohm", values[1], errors[1], "kohm"),
    ]
    stored = covariance
    if "breakdown_v" in sipm:
        parameters.append(Parameter("breakdown_v", sipm["breakdown_v"], errors[0], "V", free[0]))
        stored = Covariance(("breakdown_v", "rq_kohm"), covariance.matrix * [[1, -1], [-1, 1]])
    names = [name for name, is_free in zip(stored.names, free, strict=True) if is_free]
    sipm["errors"] = dict(zip(names, errors[free], strict=True))
    sipm["covariance"] = stored.table(names)

    record = {
        "evidence": " and ".join(["pulse shape"] * shape + ["monitor"] * bool(reference)),
        "reference": reference,
        "shapes_agree": _shapes_agree(result),
        "flashes": len(result.seen.photons),
        "left_out": described(result.left_out) or None,
        "dimmest_photons": comparison.photons[0],
        "brightest_photons": comparison.photons[-1],
        "chi2": chi2,
        "ndf": ndf,
    }
    own, failures = scan.channel, _failures(result, np.sqrt(relative.diagonal()))
    if failures and shape and not _shapes_agree(result):
        failures = {"shapes_differ": "the pulse shapes differ too much between brightnesses"}
    return Calibration(
        kind="scan",
        parameters=parameters,
        covariance=covariance,
        failures=failures,
        warnings=_warnings(result, reference),
        settings=sensor_settings(
            merge(own.given["sipm"], sipm, "sipm"), own.number if own.is_one_of_many else None
        ),
        record=record,
        panels=panels(result, own.detector, reference),
    )


def _failures(result: Fit, relative_errors: Floats) -> dict[str, str]:
    minimum = result.minimum
    if not np.all(relative_errors < _LARGEST_ERRORS):
        overvoltage, rq = np.minimum(relative_errors, 9.99)
        return {
            "unconstrained": "the scan cannot constrain overvoltage and Rq (errors of "
            f"{overvoltage:.0%} and {rq:.0%}); it needs brighter or longer flashes, or more levels"
        }
    if np.abs(minimum.values - LIMITS).min() < 0.01:
        return {"at_limit": "the fit ran far from its start: check the scale and the sensor"}
    return {} if minimum.converged else {"not_converged": "the fit did not converge"}


def _warnings(result: Fit, reference: str | None) -> list[str]:
    comparison = result.comparison
    if reference is None and not _shapes_agree(result):
        return [
            "no overvoltage and Rq give these flashes one pulse shape: the source's shape changes "
            "with brightness, or the scale, the readout or other constants are wrong. Do not "
            "trust the result; use --reference with a light monitor"
        ]
    if reference is not None:
        pulls = comparison.monitor_pulls(result.seen, _TOLERATED)
        if not _is_plausible(pulls, len(comparison.groups) - 1):
            return [
                f"no overvoltage and Rq make the count proportional to '{reference}': the monitor "
                "has an offset or saturates, or the sensor's other constants are wrong"
            ]
    return []
