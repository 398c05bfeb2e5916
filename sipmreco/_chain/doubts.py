"""How far the count of a flagged waveform may be from the truth, for the flags of the sums."""

import dataclasses
import functools

import numpy as np

from sipmreco._hooks.detector import response_of
from sipmreco._hooks.operating_points import points_of
from sipmreco._physics.jit import Floats, Ints
from sipmreco._physics.sensor.response import outline
from sipmreco._physics.thresholds import SEEN_SIGMAS
from sipmreco._settings.config import Config
from sipmreco.plugin import Batch, Field, Flag

DOUBT_PHOTONS = Field("_doubt_photons", "photons", "Zero without a flag", stored=False)
DOUBT_ENERGY = Field("_doubt_energy", "", "The same in the unit of the energies", stored=False)

_BOUNDED = (
    Flag.BAD_SAMPLES
    | Flag.NO_BASELINE
    | Flag.TRUNCATED
    | Flag.MISFIT
    | Flag.UNCHECKED
    | Flag.UNCOVERED
    | Flag.NOISY
)
"""With these, a trace still shows how much light there can be. Any other flag, a plugin's too,
may hide any amount."""


class Doubts:
    """Adds `DOUBT_PHOTONS` and `DOUBT_ENERGY` to batches that have passed all stages."""

    def __init__(self, config: Config) -> None:
        self._detectors = config.detectors
        scales = np.array([row.energy.per_photon or 0.0 for row in config.rows])
        self._per_photon = np.where(scales > 0, scales, scales.max() or 1.0)
        self._pulse = functools.lru_cache(maxsize=2**14)(self._describe_pulse)

    def add(self, batch: Batch) -> Batch:
        """The batch with its doubts."""
        photons = np.zeros(len(batch))
        is_unbounded = batch["flags"] & ~np.uint32(_BOUNDED) != 0
        photons[is_unbounded] = np.inf
        bounded = np.flatnonzero((batch["flags"] != 0) & ~is_unbounded)
        if len(bounded):
            photons[bounded] = self._bounds(batch, bounded)
        energy = photons * self._per_photon[batch.rows]
        added = {DOUBT_PHOTONS.name: photons, DOUBT_ENERGY.name: energy}
        return dataclasses.replace(batch, fields={**batch.fields, **added})

    def _bounds(self, batch: Batch, chosen: Ints) -> Floats:
        """The whole count is in doubt, or all that the trace shows, if the fit has missed that."""
        if "samples" not in batch.fields:  # a bare charge shows nothing but its count
            errors = batch.fields.get("n_photons_err", np.zeros(len(batch)))
            return np.asarray(np.abs(batch["n_photons"][chosen]) + SEEN_SIGMAS * errors[chosen])
        area_v, width = self._pulses(batch, chosen)
        area_counts = _largest_area(batch["samples"][chosen], batch.lengths[chosen])
        shown_pe = area_counts * batch["volts_per_count"][chosen] / area_v
        photons = np.maximum(np.abs(batch["n_photons"][chosen]), shown_pe)
        if "n_photons_err" in batch.fields:
            photons += SEEN_SIGMAS * batch["n_photons_err"][chosen]
        n_spoilt = batch["spoilt_stop"][chosen] - batch["spoilt_start"][chosen]
        may_hide_flash = np.minimum(batch["n_missing"][chosen], n_spoilt) > width
        may_hide_flash &= batch["flags"][chosen] & Flag.BAD_SAMPLES != 0
        return np.where(may_hide_flash, np.inf, photons)

    def _pulses(self, batch: Batch, chosen: Ints) -> tuple[Floats, Floats]:
        """`_describe_pulse` for each of the `chosen` waveforms."""
        if points := points_of(batch):
            pulses = points.outlines(batch.sample_ns)[chosen]
            return points.records["scale"][chosen] * pulses["area"], pulses["area"] / pulses["peak"]
        rows, row_of = np.unique(batch.rows[chosen], return_inverse=True)
        described = np.array([self._pulse(row, batch.sample_ns) for row in rows.tolist()])
        area_v, width = described[row_of].T
        return area_v, width

    def _describe_pulse(self, row: int, sample_ns: float) -> tuple[float, float]:
        """The area of one p.e.'s pulse in volts times samples, and its width in samples."""
        response = response_of(self._detectors[row], sample_ns)
        pulse = outline(response.shape, sample_ns)
        return response.scale * pulse.area, pulse.area / pulse.peak


def _largest_area(samples: Floats, lengths: Ints) -> Floats:
    """The largest area that any stretch of each trace has above or below the trace's mean.

    It needs no polarity, baseline or pulse shape, any of which may be the cause of the flag.
    """
    running = np.cumsum(samples, axis=1, dtype=np.float64)  # the padding is zero
    mean = running[:, -1] / np.maximum(lengths, 1)
    running -= mean[:, None] * np.minimum(np.arange(1, samples.shape[1] + 1), lengths[:, None])
    return np.asarray(np.ptp(running, axis=1))
