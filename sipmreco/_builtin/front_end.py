"""Setting up the fit of a batch from the run's detectors and noise models."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sipmreco._builtin.fit_tables import Pulses, fit_tables, pulses_of
from sipmreco._hooks.detector import cells_of, response_of
from sipmreco._hooks.operating_points import distinct, points_of
from sipmreco._physics import quality
from sipmreco._physics.jit import Floats, Ints, Records
from sipmreco._physics.noise.autoregression import of_means
from sipmreco._physics.sensor.response import Response
from sipmreco._physics.sensor.steady import steady_state
from sipmreco._physics.unfolding.channel_model import Channel, Models
from sipmreco._physics.unfolding.edges import look_at_edges
from sipmreco._physics.unfolding.priors import KNOWN, Recorded, set_priors
from sipmreco._physics.unfolding.pulse_shape import block_size, width_class
from sipmreco._physics.unfolding.trace_fit import Fitted, new_traces
from sipmreco.plugin import Batch, Noise, Run

_BLOCKS_IN_A_SHORT_WAVEFORM = 16
"""Short waveforms of a run that also has long ones cannot afford the blocks of those."""
_UNKNOWN: dict[str, float] = dict.fromkeys(KNOWN.names or (), 0.0)
"""The `KNOWN` record of a channel without a noise model."""
_UNKNOWN |= dict.fromkeys(("block_rms", "sample_rms", "roughness", "level"), np.nan)
_of_means = functools.lru_cache(maxsize=4096)(of_means)  # runs often share a pedestal calibration


class Prepared(NamedTuple):
    """A batch that is ready for `fit_traces`, with the priors of its raw samples."""

    models: Models
    traces: Records
    known: Records
    """For each waveform, what its channel's noise model says, in counts and samples."""
    sample_rms: Floats
    """The noise of a sample, in counts."""
    white_v: Floats
    """The white noise that would disturb the blocks as much as the real one does."""


class FrontEnd:
    """The tables of the fit for all channels of a run.

    Light is always fitted in each channel's learnt window, and in `windows_ns`, which has a
    range or None for each detector.
    """

    def __init__(self, run: Run, windows_ns: Sequence[tuple[float, float] | None] = ()) -> None:
        self._run = run
        self._windows_ns = windows_ns or [None] * len(run.detectors)
        rows = {channel: row for row, channel in enumerate(run.channels)}
        if len(rows) < len(run.detectors):  # the last detector serves all other channels
            rows = dict.fromkeys([*(run.noise or ()), np.iinfo(np.int64).max], len(rows)) | rows
        self._rows = sorted(rows.items())
        self._numbers = np.array([channel for channel, _ in self._rows])
        sensors = [cells_of(detector) for detector in run.detectors]
        self.cells = np.array(
            [sensor.lit_cells if sensor.saturates else np.inf for sensor in sensors]
        )
        """For each detector, the cells that light reaches; infinite if it never saturates."""
        steady = [steady_state(sensor) if sensor.background_per_ns else None for sensor in sensors]
        self._shot_noise = [state.shot_noise if state else 0.0 for state in steady]
        self.steady_pe_per_ns = np.array([state.pe_per_ns if state else 0.0 for state in steady])
        self._described = functools.lru_cache(maxsize=2**13)(self._describe)
        self._tables = functools.lru_cache(maxsize=64)(self._make_tables)

    def channel(self, row: int, sample_ns: float, width: int) -> Channel:
        """What is known of the detector `row` without a noise model."""
        response = response_of(self._run.detectors[row], sample_ns)
        return self._channel(row, response, block_size(response.shape, sample_ns, width), sample_ns)

    def _channel(self, row: int, response: Response, block: int, sample_ns: float) -> Channel:
        window_ns = self._windows_ns[row]
        expected = [(window_ns[0] / sample_ns, window_ns[1] / sample_ns)] if window_ns else []
        return Channel(response, block, (), expected, self._shot_noise[row] * sample_ns)

    def channel_with_noise(self, number: int, batch: Batch) -> Channel:
        """All that the fit knows of the channel `number`, whose waveforms the `batch` holds."""
        width = width_of(batch)
        channel = self.channel(batch.rows[0], batch.sample_ns, width)
        noise = (self._run.noise or {}).get(number)
        if noise is None:
            return channel
        return _with_noise(channel, noise, batch.sample_ns, width)[0]

    def _describe(
        self, place: int, block: int, sample_ns: float, width: int
    ) -> tuple[Channel, tuple[float, ...]]:
        """The channel at this `place` in `_rows`, if its pulse allows blocks of `block` samples.

        Also returns the values of its `KNOWN` record.
        """
        number, row = self._rows[place]
        response = response_of(self._run.detectors[row], sample_ns)
        channel = self._channel(row, response, block, sample_ns)
        noise = (self._run.noise or {}).get(number)
        if noise is None:
            known = _UNKNOWN | {"is_unseen": self._run.noise is not None}
        else:
            channel, known = _with_noise(channel, noise, sample_ns, width)
        return channel, tuple(known.values())

    def _tables_for(
        self, places: Ints, pulses: Pulses, sample_ns: float, width: int
    ) -> tuple[Models, Records]:
        """The fit's tables and the `KNOWN` records, for these `places` in `_rows` and `pulses`."""
        blocks = np.array([block_size(shape, sample_ns, width) for shape in pulses.shapes])
        blocks = blocks[pulses.shape]
        firsts, index = distinct(places, blocks)
        pairs = zip(places[firsts].tolist(), blocks[firsts].tolist(), strict=True)
        described = [self._described(place, block, sample_ns, width) for place, block in pairs]
        channels, known = zip(*described, strict=True)
        models = fit_tables(pulses, channels, index, sample_ns, width)
        return models, np.array(list(known), KNOWN).take(index)

    def _make_tables(self, sample_ns: float, width: int) -> tuple[Models, Records]:
        """The fit's tables for `width` samples, and a `KNOWN` record for each channel."""
        detectors = self._run.detectors
        pulses = pulses_of([response_of(detectors[row], sample_ns) for _, row in self._rows])
        return self._tables_for(np.arange(len(self._rows)), pulses, sample_ns, width)

    def _tables_of(self, batch: Batch) -> tuple[Models, Records, Ints]:
        """The fit's tables for a batch, and each waveform's `KNOWN` record and row in them."""
        last = len(self._rows) - 1
        places = np.minimum(np.searchsorted(self._numbers, batch["channel"]), last)
        places[self._numbers[places] != batch["channel"]] = last
        points = points_of(batch)
        if points is None:
            models, known = self._tables(batch.sample_ns, width_of(batch))
            return models, known.take(places), places
        shapes = points.shapes(batch.sample_ns)
        pulses = Pulses(shapes, points.records["wiring"], points.records["scale"])
        models, known = self._tables_for(places, pulses, batch.sample_ns, width_of(batch))
        return models, known, np.arange(len(batch))

    def prepare(self, batch: Batch, least_white_v: Floats | float = 0.0) -> Prepared:
        """The tables for a batch, and each waveform's record with its scale, noise and priors.

        The noise is that of the channel's model, or more where the waveform is rougher. It is at
        least white noise of `least_white_v` in each sample.
        """
        models, known, rows = self._tables_of(batch)
        blocks = models.records["block"][rows]
        recorded = Recorded(
            rows=rows,
            blocks=blocks,
            n_samples=batch.lengths - batch["n_missing"],
            volts_per_count=_as_floats(batch["volts_per_count"]),
            polarity=_as_floats(batch["polarity"]),
            roughness=_as_floats(batch["roughness"]),
            first_sample=_as_floats(batch["samples"][:, 0]),
            least_white_v=np.zeros(len(batch)) + least_white_v,
        )
        traces = new_traces(batch.lengths, batch["missing"], batch["n_missing"], blocks)
        sample_rms, white_v = np.empty((2, len(batch)))
        set_priors(known, recorded, traces, sample_rms, white_v)
        return Prepared(models, traces, known, sample_rms, white_v)

    def evidence(
        self, batch: Batch, prepared: Prepared, fitted: Fitted, signal_v: Floats, noise_v: Floats
    ) -> quality.Evidence:
        """Collect what the flags of a fitted batch are judged by. The onsets are left at zero.

        `signal_v` is [waveform, sample] above the baseline, and `noise_v` the RMS of a sample.
        """
        model = prepared.models.records.take(fitted.traces["row"])
        return quality.Evidence(
            traces=fitted.traces,
            findings=fitted.findings,
            models=model,
            edges=look_at_edges(signal_v, fitted.traces, model["block"]),
            cells=self.cells[batch.rows],
            noise_v=noise_v,
            onset=np.zeros(len(batch)),
            steady_pe=self.steady_pe_per_ns[batch.rows] * batch.sample_ns,
            hidden_pe=prepared.known["hidden_pe"],
        )


def _with_noise(
    channel: Channel, noise: Noise, sample_ns: float, width: int
) -> tuple[Channel, dict[str, float]]:
    """The `channel` with the correlations, block size and windows of its `noise` model.

    Also returns the model's other numbers, as `KNOWN` has them. The noise is taken as white if it
    was measured at another time step, or in blocks too long for waveforms of `width` samples.
    """
    windows = [(start / sample_ns, stop / sample_ns) for start, stop in noise.light_ns]
    known = dict(_UNKNOWN)
    known["level"], known["level_spread"] = noise.level or (np.nan, 0.0)
    known["slope"], known["slope_spread"] = (value * sample_ns for value in noise.slope_per_ns)
    known["hidden_pe"] = noise.hidden_pe_per_ns * sample_ns
    for name in ("sample_rms", "roughness", "shot_noise", "shot_noise_err"):
        known[name] = getattr(noise, name)
    block = channel.block
    reflections = noise.reflections
    is_affordable = noise.block == 1 or _BLOCKS_IN_A_SHORT_WAVEFORM * noise.block <= width
    if not (is_affordable and noise.holds_at(sample_ns)):
        known["block_rms"] = noise.block_rms * max(1, noise.block / block) ** 0.5
        reflections = ()
    elif noise.is_calibrated:  # it was measured for any pulse
        size = max(1, block // noise.block)
        known["block_rms"], reflections = _of_means(noise.block_rms, reflections, size)
        block = size * noise.block
    else:
        known["block_rms"] = noise.block_rms
        block = noise.block
    expected = [*channel.expected, *windows]
    return Channel(channel.response, block, reflections, expected, channel.shot_noise), known


def _as_floats(values: Floats) -> Floats:
    """In the one layout that is compiled."""
    return np.array(values, np.float64)


def width_of(batch: Batch) -> int:
    """The number of samples for which the tables of a batch are made: a power of two."""
    return int(width_class(np.array(batch["samples"].shape[1])))
