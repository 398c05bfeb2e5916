"""`calibrate pde`: from the inputs to a verdict and settings."""

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sipmreco._calibration.labels import are_tables
from sipmreco._calibration.pde.breakdown_spread import deconvolved, gain_factor
from sipmreco._calibration.pde.curve_fit import PRIOR_WIDTHS, CurveFit, coefficients, fit_curve
from sipmreco._calibration.pde.points import Points, read_tables, read_waveforms
from sipmreco._calibration.result import (
    Calibration,
    Covariance,
    NotMeasurableError,
    Panel,
    Parameter,
    Series,
)
from sipmreco._calibration.trials import sensor_settings
from sipmreco._hooks.settings_base import Tables
from sipmreco._physics.jit import Floats
from sipmreco._physics.sensor.pde import paper_curve
from sipmreco._settings.merging import merge
from sipmreco._settings.sensors import complete_sensor, operated_sensor
from sipmreco._settings.validation import MissingSettingError

_FEWEST_VOLTAGES = 10
_PAPER_OVERVOLTAGE_V = 5.0
_LATEST_START_V = 1.0
_EARLIEST_END_V = 1.5
_ROUGH_BREAKDOWN_V = 0.1
_ROUGHEST_BREAKDOWN_V = 0.3


class _MeasuredCurve(NamedTuple):
    """The relative PDE at each point of the scan that lies above breakdown."""

    overvoltage_v: Floats
    pde: Floats
    """With the spread of the breakdown voltages undone."""
    pde_err: Floats
    pde_as_measured: Floats


def calibrate_pde(
    paths: Sequence[str], tables: Tables, bias_branch: str | None, channel: int | None
) -> Calibration:
    """One sensor's PDE curve and breakdown voltage, from tables or waveforms of a bias scan."""
    panels: list[Panel] = []
    try:
        if are_tables(paths, tables):
            points = read_tables(paths, tables, channel)
        else:
            points = read_waveforms(paths, tables, bias_branch, channel)
        panels.append(_signal_panel(points))
        return _calibrate(_normalised(points))
    except NotMeasurableError as error:
        return Calibration(kind="pde", failures={error.name: str(error)}, panels=panels)


def _normalised(points: Points) -> Points:
    """The points in ascending order, with positive voltages and a signal that rises to 1.

    A scan is refused if it has too few voltages, or if its signal hardly rises.
    """
    volts = np.abs(points.volts) if points.supply == "bias_v" else points.volts
    n_voltages = len(np.unique(volts))
    if n_voltages < _FEWEST_VOLTAGES:
        reason = f"{n_voltages} different voltages are too few; it takes {_FEWEST_VOLTAGES}"
        raise NotMeasurableError("few_points", reason)
    order = np.argsort(volts, kind="stable")
    volts = volts[order]
    signal = points.signal[order]
    rise = np.median(signal[-3:]) - np.median(signal[:3])
    roughness = np.median(np.abs(np.diff(signal, 2)))
    if abs(rise) <= 8 * roughness or abs(rise) < 0.05 * np.abs(signal).max():
        raise NotMeasurableError("no_signal", "the signal does not rise with the voltage")
    # Only a flat start shows that a large first value is an offset, and not signal.
    is_start = volts <= np.unique(volts)[2]
    start_slope = np.polyfit(volts[is_start], signal[is_start], 1)[0]
    starts_flat = abs(start_slope) < 0.15 * abs(rise) / np.ptp(volts)
    if starts_flat and abs(signal[0]) > 0.1 * abs(rise):
        signal = signal - signal[0]
    top = np.copysign(np.abs(signal).max(), rise)
    errors = None if points.errors is None else points.errors[order] / abs(top)
    return dataclasses.replace(points, volts=volts, signal=signal / top, errors=errors)


def _calibrate(points: Points) -> Calibration:
    """Fit the normalised `points`, judge the fit, and gather the settings and the pictures.

    The PDE is 1 at the sensor's overvoltage, or at the paper's if none is known; but at the scan's
    end if that comes first.
    """
    given = points.tables.get("sipm", {})
    sensor = {}
    crosstalk_per_v = 0.0
    operating_v = given.get("overvoltage_v")
    with contextlib.suppress(MissingSettingError):  # the scan needs no sensor
        sensor = complete_sensor(given)
        operated = operated_sensor(sensor)
        crosstalk_per_v = operated.crosstalk / operated.overvoltage_v
        operating_v = operated.overvoltage_v
    fit = fit_curve(points.volts, points.signal, points.errors, crosstalk_per_v)
    breakdown_v = fit.values[0]
    lowest_v, highest_v = points.volts[[0, -1]] - breakdown_v
    if points.supply == "bias_v" and "bias_v" in given:
        operating_v = given["bias_v"] - breakdown_v
    at_v = float(max(0.1, min(operating_v or _PAPER_OVERVOLTAGE_V, highest_v)))
    name = "breakdown_v" if points.supply == "bias_v" else "breakdown_offset_v"
    parameters, covariance = _parameters(fit, name, at_v)
    failures, warnings = _judge(points, fit, lowest_v, highest_v)
    if operating_v and operating_v > highest_v + 0.25:
        warnings.append(
            f"the scan ends {highest_v:.1f} V above breakdown, so the curve is extrapolated to the "
            f"sensor's {operating_v:.1f} V"
        )
    curve = coefficients(fit.values, at_v)
    found: Tables = {"pde_curve": "paper", "pde_coefficients": list(curve)}
    if points.supply == "bias_v":
        found["breakdown_v"] = breakdown_v - _warming_v(sensor)
        found["errors"] = {"breakdown_v": parameters[0].error}
    measured = _measured_curve(points, fit, at_v, crosstalk_per_v)
    return Calibration(
        kind="pde",
        parameters=parameters,
        covariance=covariance,
        failures=failures,
        warnings=[*points.warnings, *warnings],
        settings=sensor_settings(merge(given, found, "sipm"), points.channel),
        record={
            "chi2": fit.chi2,
            "ndf": fit.ndf,
            "errors_from": "the scatter" if points.errors is None else "the input",
            "pde_is_1_at_v": at_v,
            "crosstalk_per_v": crosstalk_per_v,
            "deconvolved": {
                "overvoltage_v": measured.overvoltage_v,
                "pde": measured.pde,
                "pde_err": measured.pde_err,
            },
        },
        panels=[
            _signal_panel(points, fit),
            _curve_panel(measured, curve),
            _pull_panel(points, fit),
        ],
    )


def _warming_v(sensor: Tables) -> float:
    """How far the breakdown voltage at `temperature_c` lies above that at the reference."""
    reference_c = sensor.get("reference_temperature_c", 25.0)
    kelvin = sensor.get("temperature_c", reference_c) - reference_c
    return float(kelvin * sensor.get("breakdown_mv_per_k", 0.0) / 1000)


def _parameters(
    fit: CurveFit, breakdown_name: str, at_v: float
) -> tuple[list[Parameter], Covariance]:
    """The parameters as the user sees them, with the fit's covariance propagated to them.

    They are the breakdown voltage, its spread, and the coefficients for a PDE of 1 at `at_v`. One
    counts as determined if its error is below 0.6 of its prior's; c0 if c2 to c5 all do.
    """
    names = (breakdown_name, "breakdown_spread_v", "c0", "c2_v", "c3_v", "c4_v", "c5")

    def as_shown(values: Floats) -> Floats:
        c0, _, *c2_to_c5 = coefficients(values, at_v)
        return np.array([*values[:2], c0, *c2_to_c5])

    values = as_shown(fit.values)
    step = 1e-6
    changes = [as_shown(fit.values + move) - values for move in step * np.eye(len(fit.values))]
    slopes = np.array(changes).T / step
    matrix = slopes @ fit.covariance @ slopes.T
    by_data = np.sqrt(fit.covariance.diagonal()) < 0.6 * PRIOR_WIDTHS
    determined = [*by_data[:2], by_data[4:].all(), *by_data[4:]]
    rows = zip(names, values, np.sqrt(matrix.diagonal()), determined, strict=True)
    parameters = [
        Parameter(name, value, error, "V" if name.endswith("_v") else "", bool(is_determined))
        for name, value, error, is_determined in rows
    ]
    return parameters, Covariance(names, matrix)


def _judge(
    points: Points, fit: CurveFit, lowest_v: float, highest_v: float
) -> tuple[dict[str, str], list[str]]:
    """The failures by name, and the warnings, of a scan between these two overvoltages."""
    failures = {}
    warnings = []
    misfit = float(np.sqrt(np.mean((fit.model(fit.values, points.volts) - points.signal) ** 2)))
    off = f"the points lie {misfit:.1%} of the highest signal off the curve"
    if points.errors is None and misfit > 0.025:
        failures["misfit"] = off
    elif fit.chi2 > 2 * fit.ndf + 10:
        reason = (
            f"{off}, with chi2/ndf = {fit.chi2 / fit.ndf:.1f}: did the light drift or saturate?"
        )
        if fit.chi2 > 5 * fit.ndf and misfit > 0.005:
            failures["misfit"] = reason
        else:
            warnings.append(f"{reason} The errors are scaled up")
    elif not fit.converged:
        failures["no_minimum"] = "the fit did not converge"
    if lowest_v > _LATEST_START_V:
        failures["no_threshold"] = "the scan must begin near the breakdown voltage, or below it"
    if highest_v < _EARLIEST_END_V:
        failures["short_scan"] = f"the scan must reach {_EARLIEST_END_V} V above breakdown"
    error = np.sqrt(fit.covariance[0, 0])
    if error > _ROUGH_BREAKDOWN_V and not failures:
        reason = f"the breakdown voltage is known only to {error:.2f} V; add points around it"
        if error > _ROUGHEST_BREAKDOWN_V:
            failures["unconstrained"] = reason
        else:
            warnings.append(reason)
    if not fit.has_minos_error and not failures:
        warnings.append(
            "MINOS found no interval for the breakdown voltage, so its error may be too small; "
            "add points around it"
        )
    return failures, warnings


def _measured_curve(
    points: Points, fit: CurveFit, at_v: float, crosstalk_per_v: float
) -> _MeasuredCurve:
    """The PDE that each point gives: its signal over the gain at its voltage (equation B.2).

    It is scaled so that the fitted curve is 1 at the overvoltage `at_v`.
    """
    breakdown_v, spread_v, offset = fit.values[:3]
    signal = points.signal - offset
    sharp = deconvolved(points.volts, signal, fit.errors, spread_v)
    # With breakdown, spread and offset at zero, the model is gain times PDE at an overvoltage.
    bare_values = np.array([0.0, 0.0, 0.0, *fit.values[3:]])
    bare_signal = fit.model(bare_values, np.array([at_v]))
    scale = bare_signal / gain_factor(np.array(at_v), crosstalk_per_v)
    above = points.volts > breakdown_v + 0.05
    overvoltage_v = points.volts[above] - breakdown_v
    gain = scale * gain_factor(overvoltage_v, crosstalk_per_v)
    return _MeasuredCurve(
        overvoltage_v=overvoltage_v,
        pde=sharp[above] / gain,
        pde_err=fit.errors[above] / gain,
        pde_as_measured=signal[above] / gain,
    )


def _volts_label(points: Points) -> str:
    return "bias / V" if points.supply == "bias_v" else "nominal overvoltage / V"


def _signal_panel(points: Points, fit: CurveFit | None = None) -> Panel:
    """The signal against the voltage, with the fit if there is one."""
    series = [Series("data", points.volts, points.signal, points.errors)]
    if fit is not None:
        volts = np.linspace(points.volts[0], points.volts[-1], 300)
        series.append(Series("fit", volts, fit.model(fit.values, volts), style="line"))
    return Panel(_volts_label(points), "signal", series)


def _curve_panel(measured: _MeasuredCurve, curve: tuple[float, ...]) -> Panel:
    """The measured PDE against the paper's curve with the coefficients `curve`."""
    volts = np.linspace(0, measured.overvoltage_v.max(initial=1.0), 300)
    series = [
        Series("as measured", measured.overvoltage_v, measured.pde_as_measured, group=4),
        Series("deconvolved", measured.overvoltage_v, measured.pde, measured.pde_err, group=0),
        Series("fit", volts, paper_curve(volts, curve), style="line", group=1),
    ]
    return Panel("overvoltage / V", "relative PDE", series)


def _pull_panel(points: Points, fit: CurveFit) -> Panel:
    """Each point's distance from the fit, in its errors."""
    pulls = (points.signal - fit.model(fit.values, points.volts)) / fit.errors
    return Panel(_volts_label(points), "(data - fit) / error", [Series("", points.volts, pulls)])
