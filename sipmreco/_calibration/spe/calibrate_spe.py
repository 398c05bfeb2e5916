"""`calibrate spe`: what a low-light run gives, as parameters and settings."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from sipmreco._calibration.by_channel import Workers
from sipmreco._calibration.pooling import pool
from sipmreco._calibration.result import Calibration, Covariance, DeadChannelError, Panel, Parameter
from sipmreco._calibration.spe.measurement import measure_spe
from sipmreco._calibration.templates.all_channels import Attempts, as_calibration, measure_channels
from sipmreco._calibration.templates.channel_run import ChannelResult, ChannelRun, size_parameters
from sipmreco._hooks.settings_base import Tables
from sipmreco._settings.sensors import complete_sensor, operated_sensor

_ROUGHEST_CROSSTALK = 0.02
"""With a larger error, the measured crosstalk is not written."""


def calibrate_spe(
    paths: Sequence[str], tables: Tables, workers: Workers | None = None
) -> Calibration:
    """The pulse of one p.e. for each channel, with the crosstalk and the light level."""
    attempts, with_stored = measure_channels(paths, tables, _measure, workers or Workers())
    sensors, record = _pooled_crosstalk(attempts)
    calibration = as_calibration("spe", attempts, tables, with_stored, sensors)
    return dataclasses.replace(calibration, record={**record, **calibration.record})


def _measure(run: ChannelRun, panels: list[Panel]) -> ChannelResult:
    """One channel's template and gain; and its light and crosstalk, if the source was steady."""
    found = measure_spe(run, panels)
    spectrum = found.spectrum
    parameters = size_parameters(run, found.template, 1.0, 0.0)
    covariance = None
    if spectrum.poissonian:
        covariance = Covariance(("mean_photons", "crosstalk"), spectrum.covariance)
        errors = np.sqrt(spectrum.covariance.diagonal())
        parameters += map(Parameter, covariance.names, spectrum.values, errors)
    template_v = found.template.values * run.volts_per_count
    readout = {"tail_err": found.template.tail_err}
    record = found.record | readout
    return ChannelResult(template_v, parameters, record, found.warnings, readout, covariance)


def _pooled_crosstalk(attempts: Attempts) -> tuple[dict[int | None, Tables], Tables]:
    """The crosstalk of each channel that has a sensor, as keys of `[sipm]`; and a record of it.

    Crosstalk belongs to a type, and grows in proportion to the overvoltage. So the channels of one
    type share its ratio to the overvoltage, unless their own spectrum contradicts that.
    """
    sensors: dict[int | None, Tables] = {}
    record: Tables = {}
    for overvoltages_v in _overvoltages_by_type(attempts).values():
        results = {number: attempts[number].result for number in overvoltages_v}
        measured = {
            number: parameter
            for number, result in results.items()
            if result
            for parameter in result.parameters
            if parameter.name == "crosstalk"
        }
        if not measured:
            continue
        volts = np.array([overvoltages_v[number] for number in measured])
        values = np.array([parameter.value for parameter in measured.values()])
        errors = np.array([parameter.error for parameter in measured.values()])
        per_v = pool(values / volts, errors / volts)
        apart = [n for n, is_shared in zip(measured, per_v.is_shared, strict=True) if not is_shared]
        for number, overvoltage_v in overvoltages_v.items():
            value = per_v.value * overvoltage_v
            error = per_v.error * overvoltage_v
            if number in apart:
                value = measured[number].value
                error = measured[number].error
            if error < _ROUGHEST_CROSSTALK:
                sensors[number] = {"crosstalk": value, "errors": {"crosstalk": error}}
        if len(overvoltages_v) > 1:
            record["pooled_crosstalk"] = per_v.value * float(np.median(volts))
            record["pooled_crosstalk_err"] = per_v.error * float(np.median(volts))
            record["own_crosstalk"] = [*record.get("own_crosstalk", ()), *apart]
    return sensors, record


def _overvoltages_by_type(attempts: Attempts) -> dict[tuple[str, int], dict[int | None, float]]:
    """The channels whose crosstalk may be written, by their sensor's type and number of cells."""
    by_type: dict[tuple[str, int], dict[int | None, float]] = {}
    for number, attempt in attempts.items():
        # A value that was fitted together with other constants holds only with those.
        is_fitted_elsewhere = "crosstalk" in attempt.sipm.get("covariance", {}).get("names", ())
        is_dead = isinstance(attempt.failure, DeadChannelError)
        if not attempt.sipm or is_fitted_elsewhere or is_dead:
            continue
        sipm = complete_sensor(attempt.sipm)
        sensor = operated_sensor(sipm)
        if sensor.saturates:
            by_type.setdefault((sipm["type"], sensor.cells), {})[number] = sensor.overvoltage_v
    return by_type
