"""`calibrate spe`: what a low-light run gives, as parameters and settings."""

import math
from collections.abc import Sequence

import numpy as np

from sipmreco._calibration.result import Calibration, Covariance, Panel, Parameter
from sipmreco._calibration.spe.measurement import measure_spe
from sipmreco._calibration.spe.spectrum import Spectrum
from sipmreco._calibration.templates.channels import (
    ChannelResult,
    ChannelRun,
    calibrate_channels,
    size_parameters,
)
from sipmreco._hooks.settings_base import Tables

_ROUGHEST_CROSSTALK = 0.02


def calibrate_spe(paths: Sequence[str], tables: Tables) -> Calibration:
    """The pulse of one p.e. for each channel, with the crosstalk and the light level."""
    return calibrate_channels("spe", paths, tables, _measure)


def _measure(run: ChannelRun, panels: list[Panel]) -> ChannelResult:
    found = measure_spe(run, panels)
    template, spectrum, covariance = found.template, found.spectrum, None
    parameters = size_parameters(run, template, 1.0, 0.0)
    if spectrum.poissonian:
        covariance = Covariance(("mean_photons", "crosstalk"), spectrum.covariance)
        errors = np.sqrt(spectrum.covariance.diagonal())
        parameters += map(Parameter, covariance.names, spectrum.values, errors)
    settings = _crosstalk(run, spectrum)
    return ChannelResult(
        found.polarity,
        template.values,
        parameters,
        found.record,
        found.warnings,
        settings,
        covariance,
    )


def _crosstalk(run: ChannelRun, spectrum: Spectrum) -> Tables:
    """The gain in electrons stays the sensor's own: the amplifier's share is unknown."""
    error = math.sqrt(spectrum.covariance[1, 1])
    fitted_elsewhere = "crosstalk" in run.sipm.get("covariance", {}).get("names", ())
    is_measured = spectrum.poissonian and error < _ROUGHEST_CROSSTALK
    if not (is_measured and run.sensor and run.sensor.saturates) or fitted_elsewhere:
        return {}
    return {"sipm": {"crosstalk": spectrum.values[1], "errors": {"crosstalk": error}}}
