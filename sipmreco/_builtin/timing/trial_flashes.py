"""Quick simulated edges of one channel, with the photon statistics and the noise of real ones.

The cell model gives the mean charge of a photon in each bin of the flash, and their number
fluctuates. That is enough for the rising edge, and a thousand times quicker than single cells.
"""

import math
from typing import NamedTuple

import numpy as np

from sipmreco._builtin.timing.edge_light import SHARES, SHORTEST_NS, EdgeLight
from sipmreco._builtin.timing.edge_noise import EdgeNoise
from sipmreco._hooks.detector import compression_of, response_of
from sipmreco._physics.jit import Floats, Records
from sipmreco._physics.noise.autoregression import autocorrelation
from sipmreco._physics.sensor.response import duration_ns, outline, sampled
from sipmreco._physics.timing.crossings import EDGE, read_edges
from sipmreco.plugin import Detector

N_OCTAVES = 26
"""Brightness is tabulated at 1, 2, 4, ... photons."""
WHOLE_PULSE_NS = 1e9
"""A reach for light that is not known."""
RISE_FROM = 3
MOST_PHASES = 256
_FINE_SAMPLES = 24
_MOST_PER_CELL = 64
_CELL_MODEL_BINS = 96
_FINE_STEPS = 2**15
_MOST_SAMPLES = 2**13
_BOTTOM_SIGMAS = 3.0
_BOTTOM_PE = 0.25
"""The lowest level clears the noise, and is no lower than a single photon needs."""


class Channel(NamedTuple):
    """All that the edges of one channel depend on, except for its light."""

    detector: Detector
    sample_ns: float
    noise: EdgeNoise
    set_v: float = 0.0
    set_fraction: float = 0.0

    def __hash__(self) -> int:
        """For caches. A detector may hold tables, so it counts by its identity."""
        return hash((id(self.detector), *self[1:]))

    def pulses(self, count: int, reach_ns: float) -> Records:
        """So many `EDGE` records, with what is the same for all pulses of the channel."""
        shape, scale = response_of(self.detector, self.sample_ns)
        one_pe = outline(shape, self.sample_ns)
        pulses = np.zeros(count, EDGE)
        pulses["reach_ns"] = reach_ns
        pulses["tail_ns"] = one_pe.tail * self.sample_ns
        pulses["noise_v"] = self.noise.rms_v
        pulses["bottom_v"] = max(
            _BOTTOM_SIGMAS * self.noise.rms_v, _BOTTOM_PE * scale * one_pe.peak
        )
        pulses["set_v"] = self.set_v
        pulses["set_fraction"] = self.set_fraction
        return pulses


class Window(NamedTuple):
    """The samples that hold an edge. The light starts within the step after `n_before` of them."""

    n_before: int
    n_samples: int
    reach_ns: float
    """How long a dim flash takes from a quarter of its height to its top, and two samples."""


class Drawn(NamedTuple):
    """The random part of some flashes. It serves for any shape of light."""

    octaves: Floats
    """For each flash, the logarithm to base 2 of its mean number of photons."""
    photons: Floats
    """[flash, bin], each weighted by its crosstalk and its gain."""
    noise_v: Floats
    """[flash, sample]."""


class TrialFlashes:
    """The flashes of one shape of light in one channel."""

    def __init__(self, channel: Channel, light: EdgeLight, window: Window | None = None) -> None:
        self.channel = channel
        self._edges_ns = light.bin_edges_ns()
        self.window = window or edge_window(channel, light)
        self.is_coarse = self.window.reach_ns < _FINE_SAMPLES * channel.sample_ns
        """Whether an edge spans so few samples that it depends much on where they fall."""
        self._times_ns = _sample_times_ns(channel, self.window, self.is_coarse)
        self._pulses_v = pulses_of_bins(
            channel.detector, channel.sample_ns, self._edges_ns, self._times_ns
        )
        self._pe_per_photon = _pe_per_photon(channel.detector, self._edges_ns, self._times_ns.max())

    def heights_v(self) -> Floats:
        """The height of the mean flash at each octave. They rise, however slightly."""
        charge_pe = 2.0 ** np.arange(N_OCTAVES)[:, None] * np.diff(SHARES) * self._pe_per_photon
        heights_v = self._compressed(charge_pe @ self._pulses_v).max(axis=2).mean(axis=0)
        return _rising(heights_v)

    def charges_pe(self) -> Floats:
        """The same for the whole charge of a flash."""
        per_photon = _pe_per_photon(self.channel.detector, self._edges_ns, np.inf)
        return _rising(2.0 ** np.arange(N_OCTAVES) * (per_photon @ np.diff(SHARES)))

    def clipped_rises_ns(self, rail_v: float) -> Floats:
        """The `rise_ns` of the mean flash at each octave, beneath this rail. They fall."""
        octaves = np.tile(np.arange(N_OCTAVES, dtype=np.float64), len(self._times_ns))
        photons = 2.0 ** octaves[:, None] * np.diff(SHARES)
        no_noise = np.zeros((len(octaves), self.window.n_samples))
        edges = self.read(Drawn(octaves, photons, no_noise), np.full(len(octaves), rail_v))
        rises_ns = np.nan_to_num(rise_ns(edges)).reshape(-1, N_OCTAVES).mean(axis=0)
        return np.asarray(np.exp(_rising(np.log(rises_ns[::-1] + 1e-9))[::-1]))

    def draw(self, octaves: Floats, random: np.random.RandomState) -> Drawn:
        """The photons and the noise of flashes with these brightnesses."""
        sensor = self.channel.detector.sensor
        octaves = np.clip(octaves, -1, N_OCTAVES - 1)
        primaries = random.poisson(2.0 ** octaves[:, None] * np.diff(SHARES))
        fired = primaries.astype(np.float64)
        is_lit = primaries > 0
        crosstalk = min(sensor.crosstalk, 0.9) * sensor.saturates
        if crosstalk:
            fired[is_lit] += random.negative_binomial(primaries[is_lit], 1 - crosstalk)
        if sensor.gain_spread:
            fired[is_lit] = random.normal(fired[is_lit], sensor.gain_spread * fired[is_lit] ** 0.5)
        noise_v = _noise(self.channel.noise, len(octaves), self.window.n_samples, random)
        return Drawn(octaves, fired * (1 - crosstalk), noise_v)

    def read(self, drawn: Drawn, rails_v: Floats | None = None) -> Records:
        """The `EDGE` of each flash, with its times counted from the start of the light.

        Their number must be a multiple of `MOST_PHASES`. They are clipped at their `rails_v`.
        """
        count, width = drawn.noise_v.shape
        n_phases = len(self._times_ns)
        below = np.clip(drawn.octaves, 0, N_OCTAVES - 2).astype(np.int64)
        beyond = np.clip(drawn.octaves - below, 0, 1)[:, None]
        logs = np.log(self._pe_per_photon)
        charge_pe = drawn.photons * np.exp(logs[below] + beyond * (logs[below + 1] - logs[below]))
        by_phase = charge_pe.reshape(n_phases, count // n_phases, -1)
        volts = self._compressed(by_phase @ self._pulses_v).reshape(count, width) + drawn.noise_v

        pulses = self.channel.pulses(count, self.window.reach_ns)
        pulses["rail_v"] = np.inf if rails_v is None else rails_v
        pulses["first_sample"] = width * np.arange(count)
        pulses["first_time"] = width * (np.arange(count) // (count // n_phases))
        pulses["length"] = width
        pulses["start_ns"] = self._times_ns.min()
        pulses["stop_ns"] = np.inf
        pulses["onset_ns"] = np.nan
        volts = np.minimum(volts, pulses["rail_v"][:, None]).ravel()
        nothing_missing = np.zeros(len(volts), np.bool_)
        read_edges(volts, self._times_ns.ravel(), nothing_missing, pulses, np.zeros(width))
        pulses["crossing_ns"][~drawn.photons.any(axis=1)] = np.nan
        return pulses

    def _compressed(self, volts: Floats) -> Floats:
        compression = compression_of(self.channel.detector)
        return compression.applied(volts) if compression else volts


def rise_ns(edges: Records) -> Floats:
    """The time between the highest level and that at `RISE_FROM`."""
    return np.asarray(edges["crossing_ns"][:, 0] - edges["crossing_ns"][:, RISE_FROM])


def mean_rise(channel: Channel, light: EdgeLight, shares: Floats) -> Floats:
    """When the mean dim flash first has these `shares` of its height, in ns after its start."""
    edges_ns = light.bin_edges_ns()
    shape = response_of(channel.detector, channel.sample_ns).shape
    width_ns = min(duration_ns(shape), 1e5) + channel.sample_ns
    last_ns = np.interp(0.99, SHARES, edges_ns) - edges_ns[0] + width_ns
    for _ in range(2):  # the second look spans only the edge
        times_ns = edges_ns[0] + np.geomspace(1e-4, 1, 160) * last_ns
        volts = (
            np.diff(SHARES)
            @ pulses_of_bins(channel.detector, channel.sample_ns, edges_ns, times_ns[None])[0]
        )
        last_ns = 1.5 * (times_ns[np.argmax(volts)] - edges_ns[0])
    return np.asarray(np.interp(shares, _rising(volts / volts.max()), times_ns))


def edge_window(channel: Channel, light: EdgeLight) -> Window:
    """The samples that the edges of this light need, from before the first photon to the top."""
    sample_ns = channel.sample_ns
    foot_ns, quarter_ns, half_ns, top_ns = mean_rise(
        channel, light, np.array([1e-3, 0.25, 0.5, 0.98])
    )
    n_before = math.ceil((1.5 * (half_ns - foot_ns) - min(foot_ns, 0.0)) / sample_ns) + 4
    n_after = math.ceil((top_ns + 0.3 * (top_ns - foot_ns)) / sample_ns) + 5
    n_samples = min(n_before + n_after, _MOST_SAMPLES)
    return Window(min(n_before, n_samples // 2), n_samples, top_ns - quarter_ns + 2 * sample_ns)


def _sample_times_ns(channel: Channel, window: Window, is_coarse: bool) -> Floats:
    """[phase, sample]: ways in which the samples may lie, counted from the start of the light."""
    n_phases = 64 if is_coarse else 8
    places = np.arange(window.n_samples, dtype=np.float64)
    if is_coarse and channel.noise.unevenness:
        n_phases = MOST_PHASES
        reach = 3**0.5 * min(channel.noise.unevenness, 0.55)
        steps = np.random.RandomState(0).uniform(1 - reach, 1 + reach, (n_phases, len(places)))
        places = np.cumsum(steps, axis=1)
        places -= places[:, :1]
    phases = (np.arange(n_phases)[:, None] + 0.5) / n_phases
    return np.asarray(channel.sample_ns * (places - window.n_before - phases))


def pulses_of_bins(
    detector: Detector, sample_ns: float, edges_ns: Floats, times_ns: Floats
) -> Floats:
    """[phase, bin, sample]: the volts for one p.e. that is spread evenly over each bin.

    `times_ns` is [phase, sample].
    """
    shape, scale = response_of(detector, sample_ns)
    span_ns = max(times_ns.max() - edges_ns[0], SHORTEST_NS)
    count = min(_FINE_STEPS, math.ceil(64 * span_ns / min(sample_ns, span_ns / 16)))
    fine_ns = span_ns / count
    areas = np.append(0.0, np.cumsum(sampled(shape, fine_ns, count))) * fine_ns * scale
    grid_ns = fine_ns * np.arange(count + 1)
    middles_ns = (edges_ns[1:] + edges_ns[:-1])[:, None] / 2
    halves_ns = np.maximum(np.diff(edges_ns), fine_ns)[:, None] / 2
    since_ns = times_ns[:, None, :] - middles_ns
    within = np.interp(since_ns + halves_ns, grid_ns, areas)
    within -= np.interp(since_ns - halves_ns, grid_ns, areas)
    return np.asarray(within / (2 * halves_ns))


def _pe_per_photon(detector: Detector, edges_ns: Floats, until_ns: float) -> Floats:
    """[octave, bin]: the mean p.e. that a photon releases, from the cell model.

    Bins after `until_ns` get the value of that time.
    """
    span_ns = min(edges_ns[-1], until_ns) - edges_ns[0]
    bin_ns = max(span_ns / _CELL_MODEL_BINS, 0.02)
    grid_ns = edges_ns[0] + bin_ns * np.arange(math.ceil(span_ns / bin_ns) + 1)
    arrived = np.interp(grid_ns, edges_ns, SHARES)
    shares = np.maximum(np.diff(arrived), 1e-30)
    most_photons = _MOST_PER_CELL * detector.sensor.lit_cells / shares.sum()
    n_octaves = min(N_OCTAVES, math.ceil(math.log2(most_photons)) + 1)
    # Below a hundredth of the cells, one octave stands for all.
    first = int(np.clip(math.log2(detector.sensor.lit_cells / 100), 0, n_octaves - 1))
    photons = 2.0 ** np.arange(first, n_octaves)[:, None] * shares
    charge_pe = detector.released_pe(np.vstack([0 * shares, photons]), bin_ns)
    released_pe = np.cumsum(np.pad(charge_pe[1:] - charge_pe[0], [(0, 0), (1, 0)]), axis=1)

    n_inside = max(1, int(np.count_nonzero(SHARES[1:] <= arrived[-1])))
    inside = SHARES[: n_inside + 1]
    per_photon = np.diff([np.interp(inside, arrived, row) for row in released_pe])
    per_photon /= 2.0 ** np.arange(first, n_octaves)[:, None] * np.diff(inside)
    lacking = [(first, N_OCTAVES - n_octaves), (0, len(SHARES) - 1 - n_inside)]
    per_photon = np.pad(per_photon, lacking, mode="edge")
    if detector.sensor.saturates:  # beyond the last octave, more light releases no more
        per_photon[n_octaves:] /= 2.0 ** np.arange(1, N_OCTAVES - n_octaves + 1)[:, None]
    return np.asarray(np.maximum(per_photon, 1e-12))


def _noise(noise: EdgeNoise, count: int, width: int, random: np.random.RandomState) -> Floats:
    """[flash, sample]: noise with these correlations, in volts. The `count` must be even."""
    white_v = random.normal(0.0, noise.rms_v, (count, width))
    if not noise.reflections:
        return white_v
    correlations = autocorrelation(noise.reflections, width)
    power = np.maximum(2 * np.fft.rfft(correlations, 2 * width).real - 1, 0.0)
    spectra = np.fft.rfft(white_v.reshape(count // 2, 2 * width))
    return np.fft.irfft(spectra * np.sqrt(power)).reshape(count, width)


def _rising(values: Floats) -> Floats:
    """The running maximum, made to rise strictly, so that it can be inverted."""
    highest = np.maximum.accumulate(values)
    return np.asarray(highest + 1e-9 * (np.abs(highest) + 1e-12) * np.arange(len(values)))
