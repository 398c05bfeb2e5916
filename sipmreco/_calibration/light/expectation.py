"""The blocks that a channel is expected to record for any light, with their fluctuations."""

import math

import numpy as np
from scipy.signal import fftconvolve

from sipmreco._builtin.timing.trial_flashes import pulses_of_bins
from sipmreco._calibration.light.flashes import N_PHASES, Flashes, block_means
from sipmreco._hooks.detector import bound_model, compression_of, response_of
from sipmreco._hooks.light import tail_error
from sipmreco._physics.jit import Floats
from sipmreco._physics.light.flashes import NO_TILT, pulse_v, tilts_of

_BIN_GROWTH = 0.025
_BINS_PER_SAMPLE = 8
_LONGEST_FIRST_BIN_NS = 0.125
_CELL_MODEL_BINS = 2048
_BRIGHTNESS_FACTOR = 1.35
"""The cell model is asked at brightnesses that lie this far apart."""


class Expectation:
    """For one channel's flashes. Light is given as its share in each bin between `edges_ns`."""

    def __init__(self, flashes: Flashes) -> None:
        self._flashes = flashes
        sample_ns = flashes.sample_ns
        places = flashes.first + np.arange(flashes.block_edges[-1])
        self.edges_ns = _bin_edges_ns(sample_ns, sample_ns * places[0], sample_ns * places[-1])
        counts = np.bincount(flashes.phases, minlength=N_PHASES)
        delays = np.bincount(flashes.phases, flashes.delays, N_PHASES) / np.maximum(counts, 1)
        times_ns = (places - delays[:, None]) * sample_ns
        pulses_v = pulses_of_bins(flashes.detector, sample_ns, self.edges_ns, times_ns)
        self._pulses_v = block_means(pulses_v, flashes.block_edges)
        self.faint_yield = bound_model(flashes.detector).traits.faint_yield

    def mean_pulses_v(self, flashes: Flashes) -> Floats:
        """[bin, block]: what a p.e. in each bin adds to the mean of these flashes."""
        weights = np.bincount(flashes.phases, flashes.photons, N_PHASES)
        return np.tensordot(weights / weights.sum(), self._pulses_v, 1)

    def tilted_v(self, flashes: Flashes, shares: Floats) -> list[Floats]:
        """How the mean of these flashes changes with each error of the pulse's tail."""
        sample_ns = flashes.sample_ns
        response = response_of(flashes.detector, sample_ns)
        n_samples = int(flashes.block_edges[-1])
        places = flashes.first + np.arange(-1, n_samples) - flashes.delays.mean()
        arrived = np.interp(places * sample_ns, self.edges_ns, np.append(0.0, np.cumsum(shares)))
        charge_pe = self.faint_yield * flashes.photons.mean() * np.diff(arrived)
        changes_v = []
        for tilt in tilts_of(tail_error(flashes.detector) or 0.0):
            tilted_v, plain_v = (
                pulse_v(response, sample_ns, n_samples, t) for t in (tilt, NO_TILT)
            )
            change_v = fftconvolve(charge_pe, tilted_v - plain_v)[:n_samples]
            changes_v.append(block_means(change_v, flashes.block_edges))
        return changes_v

    def linear_v(self, flashes: Flashes, shares: Floats) -> Floats:
        """[flash, block] for a sensor that does not saturate and has no afterpulses."""
        per_photon_v = self.faint_yield * (shares @ self._pulses_v)
        return np.asarray(flashes.photons[:, None] * per_photon_v[flashes.phases])

    def volts(self, flashes: Flashes, shares: Floats) -> Floats:
        """[flash, block], from the cell model."""
        logs = np.log(flashes.photons / flashes.photons.min()) / math.log(_BRIGHTNESS_FACTOR)
        below = logs.astype(np.int64)
        tabulated = flashes.photons.min() * _BRIGHTNESS_FACTOR ** np.arange(below.max() + 2)
        per_photon_v = self._released_pe(tabulated, shares) @ self._pulses_v / tabulated[:, None]
        lower, upper = (per_photon_v[flashes.phases, row] for row in (below, below + 1))
        volts = flashes.photons[:, None] * (lower + (logs - below)[:, None] * (upper - lower))
        compression = compression_of(flashes.detector)
        return compression.applied(volts) if compression else np.asarray(volts)

    def covariance(self, flashes: Flashes, shares: Floats) -> Floats:
        """[block, block] for a typical one of these flashes, from its photons and white noise."""
        sensor = flashes.detector.sensor
        pulses_v = self.mean_pulses_v(flashes)
        excess = self.faint_yield**3 * (1 + sensor.gain_spread**2)
        of_photons = pulses_v.T * (excess * flashes.photons.mean() * shares) @ pulses_v
        return np.asarray(of_photons + np.diag(flashes.noise_v**2 / np.diff(flashes.block_edges)))

    def start_ns(self, shares: Floats) -> float:
        """Roughly when the light begins."""
        return float(np.interp(2e-3, np.append(0.0, np.cumsum(shares)), self.edges_ns))

    def moved(self, shares: Floats, *, stretch: float = 0.0, delay_ns: float = 0.0) -> Floats:
        """The same light, later, or longer by a share of the time since its start."""
        start_ns = self.start_ns(shares)
        earlier_ns = start_ns + (self.edges_ns - delay_ns - start_ns) / (1 + stretch)
        arrived = np.interp(earlier_ns, self.edges_ns, np.append(0.0, np.cumsum(shares)))
        return np.asarray(np.diff(arrived))

    def _released_pe(self, photons: Floats, shares: Floats) -> Floats:
        """[brightness, bin].

        The cell model's even bins may be longer than these. So it gives only what differs from
        the linear charge, which varies slowly.
        """
        arrived = np.append(0.0, np.cumsum(shares))
        linear_pe = self.faint_yield * photons[:, None] * shares
        detector = self._flashes.detector
        first_ns, last_ns = np.interp([1e-5, 1 - 1e-5], arrived / arrived[-1], self.edges_ns)
        last_ns = min(last_ns + bound_model(detector).lasting_ns, self.edges_ns[-1])
        bin_ns = max((last_ns - first_ns) / _CELL_MODEL_BINS, 0.1)
        grid_ns = first_ns + bin_ns * np.arange(math.ceil((last_ns - first_ns) / bin_ns) + 2)
        light = np.append(0.0, photons)[:, None] * np.diff(
            np.interp(grid_ns, self.edges_ns, arrived)
        )
        charge_pe = detector.released_pe(np.maximum(light, 0.0), bin_ns)
        beyond_pe = np.cumsum(charge_pe[1:] - charge_pe[0] - self.faint_yield * light[1:], axis=1)
        rebinned = [np.interp(self.edges_ns, grid_ns, np.append(0.0, row)) for row in beyond_pe]
        return np.asarray(linear_pe + np.diff(rebinned))


def _bin_edges_ns(sample_ns: float, first_ns: float, last_ns: float) -> Floats:
    """Bins that are short near time zero, and grow in proportion to their distance from it."""
    shortest_ns = min(sample_ns / _BINS_PER_SAMPLE, max(_LONGEST_FIRST_BIN_NS, sample_ns / 32))
    scale_ns = shortest_ns / _BIN_GROWTH
    earliest_ns = max(first_ns - sample_ns, -last_ns)
    lowest, highest = np.arcsinh(np.array([earliest_ns, last_ns]) / scale_ns) / _BIN_GROWTH
    return np.asarray(scale_ns * np.sinh(_BIN_GROWTH * np.arange(int(lowest) - 1, highest + 1)))
