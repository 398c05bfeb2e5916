"""Which calibration a run suits, judged by the first steps of the calibrations themselves."""

from collections.abc import Collection

import numpy as np

from sipmreco._calibration.double_pulse.measurement import DELAY_NAMES
from sipmreco._calibration.labels import SUPPLY_NAMES
from sipmreco._calibration.pulse.aligned_flashes import FEWEST_FLASHES, Flashes, gather_flashes
from sipmreco._calibration.pulse.photon_statistics import photon_statistics
from sipmreco._calibration.result import NotMeasurableError
from sipmreco._calibration.spe.gates import best_gate
from sipmreco._calibration.spe.measurement import FEWEST_WAVEFORMS
from sipmreco._calibration.spe.spectrum import fit_spectrum
from sipmreco._calibration.traces.reading import Traces
from sipmreco._calibration.traces.summary import Summary, summarise

_FAINT_SIGMAS = 10.0
"""Flashes whose typical charge is less than so many times its noise make a poor template."""
_STEADY = 2.5
_WIDE = 10.0
"""These two are ratios of the brightest flashes to the dimmest."""


def suitable_calibration(traces: Traces, varying_branches: Collection[str]) -> str:
    """One sentence. `varying_branches` are the names of numbers that change during the run."""
    names = {name.lower() for name in varying_branches}
    if any(names.intersection(supply) for supply in SUPPLY_NAMES.values()):
        if names.intersection(DELAY_NAMES):
            return "the bias and a delay vary, so it may suit `calibrate double-pulse`"
        return "the bias varies, so in constant light it suits `calibrate pde`"
    if len(traces) < FEWEST_FLASHES:
        return "the waveforms are too few for a calibration"
    try:
        summary = summarise(traces.sound())
        if _shows_pe_peaks(summary):
            return "single p.e. show as peaks, so it suits `calibrate spe`"
        return _without_peaks(summary)
    except NotMeasurableError as error:
        if error.name == "no_light":
            return "no light comes at a fixed time. If there is none, it suits `calibrate pedestal`"
        return f"it suits no calibration: {error}"


def _shows_pe_peaks(summary: Summary) -> bool:
    try:
        fit_spectrum(best_gate(summary), summary.traces.is_clipped)
    except NotMeasurableError:
        return False
    return len(summary.traces) >= FEWEST_WAVEFORMS


def _without_peaks(summary: Summary) -> str:
    """The advice for flashes in which no single p.e. shows."""
    lobes = summary.signals[:, summary.flash.start : summary.flash.top + summary.flash.width]
    if np.quantile(lobes.sum(axis=1), 0.95) < _FAINT_SIGMAS * summary.noise_in(
        np.ones(lobes.shape[1])
    ):
        return (
            "the flashes are faint, and this sample shows no p.e. peaks. `calibrate spe` may find "
            "some in the whole run; if not, record brighter flashes for `calibrate pulse`"
        )
    flashes = gather_flashes(summary)
    dimmest, brightest = np.percentile(flashes.sizes[flashes.is_clean], [5, 95])
    if brightest < _STEADY * dimmest and not _is_unsteady(flashes):
        return "no single p.e. shows and the flashes are alike, so it suits `calibrate pulse`"
    if brightest < _WIDE * dimmest:
        return (
            "no single p.e. shows, and the flashes differ in size. It suits `calibrate pulse` for "
            "the shape; a scale needs a steady source or the amplifier's gain"
        )
    return (
        "the flashes span a wide range. If one source gave them, it suits `calibrate scan`, once "
        "`calibrate spe` or `calibrate pulse` has measured the pulse"
    )


def _is_unsteady(flashes: Flashes) -> bool:
    """Whether the sizes scatter otherwise than the photons of a steady source do."""
    try:
        photon_statistics(flashes.sizes[flashes.is_clean], flashes.noise, sensor=None)
    except NotMeasurableError as error:
        return error.name == "unsteady"
    return False
