"""One channel's waveforms, mended as `reco` mends them, though their pulse is not known."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sipmreco._calibration.by_channel import waveforms_at
from sipmreco._calibration.loading import Piece
from sipmreco._calibration.result import DeadChannelError, NotMeasurableError
from sipmreco._chain.batching import Batcher
from sipmreco._chain.links import part_of
from sipmreco._errors import InputError
from sipmreco._hooks.settings_base import Tables
from sipmreco._io.urls import public_name
from sipmreco._physics.jit import Floats, Ints, Marks
from sipmreco._settings.config import Config
from sipmreco._settings.merging import merge
from sipmreco._settings.noise_models import TABLE as NOISE_MODELS
from sipmreco._survey.batches import joined
from sipmreco._survey.polarity import polarity_of
from sipmreco.plugin import Batch, Flag, Noise

_ANY_PULSE: Tables = {
    "sipm": {"type": "ideal"},
    "readout": {"type": "template", "values": [0, 1, 0], "sample_ns": 1e-3, "peak_v": 1},
}
"""The shortest pulse that there can be. With it, no real pulse is mistaken for a spike."""
_MOST_SAMPLES = 2**24
_FEWEST_KEPT = 4000
"""A channel is thinned to so many samples, but not to fewer than so many waveforms."""
_SAMPLES_FOR_POLARITY = 2**22
_SAME_STEP = 0.02
_MOST_MENDED = 2
"""A sound waveform has no more missing samples than this, such as a spike at each end."""


@dataclasses.dataclass(frozen=True)
class Traces:
    """The waveforms of one channel, cut to one length, in the order of the run."""

    batch: Batch
    """As recorded, so that the digitizer's steps and its rail show."""
    seen_polarity: str | None
    """The way that the pulses point, whatever the settings say. None if no pulse shows."""
    pedestal: Noise | None
    """The channel's pedestal calibration, if the settings have one."""
    labels: Mapping[str, NDArray[Any]]
    """Each waveform's value of the branches that were read."""
    pattern: Floats | None = None
    """What every waveform holds beside its light, in counts, if that has been measured."""

    def __len__(self) -> int:
        return len(self.batch)

    @property
    def sign(self) -> float:
        """1 if the pulses are taken to point up, and -1 if down."""
        return float(self.batch["polarity"][0])

    @property
    def step(self) -> float:
        """The distance between the digitizer's values, in counts."""
        values = np.unique(self.batch["samples"][:200])
        if len(values) < 2:
            return 0.0
        # Rescaled counts have uneven steps, so the smallest one would not do.
        return float(np.quantile(np.diff(values), 0.6, method="lower"))

    @property
    def without_pattern(self) -> Batch:
        """The batch, with the `pattern` subtracted from its samples."""
        return self.batch if self.pattern is None else subtracted(self.batch, self.pattern)

    @property
    def signals(self) -> Floats:
        """[waveform, sample]: the counts less the pattern, turned so that the pulses point up."""
        return np.asarray(self.sign * self.without_pattern["samples"])

    @functools.cached_property
    def is_clipped(self) -> Marks:
        """Which waveforms reach the channel's rail.

        The batch's `rail` is the level of each waveform's flat top, or NaN if its top is round.
        But a round top can look flat by chance. So a level is believed to be the rail only if over
        twice as many flat tops reach it as round tops go beyond it.
        """
        tops = np.max(self.sign * self.batch["samples"], axis=1)
        rails = self.sign * self.batch["rail"]
        is_flat = ~np.isnan(rails)
        flat_tops = np.sort(tops[is_flat])
        round_tops = np.sort(tops[~is_flat])
        # These two are for each flat top. Noise can lift its highest sample above its level.
        n_reaching = len(flat_tops) - np.searchsorted(flat_tops, rails[is_flat])
        n_beyond = len(round_tops) - np.searchsorted(round_tops, tops[is_flat], "right")
        believed = rails[is_flat][n_reaching > 2 * n_beyond]
        return np.asarray(tops >= believed.min(initial=np.inf))

    def only(self, chosen: Ints | Marks) -> Self:
        """The chosen waveforms."""
        labels = {name: values[chosen] for name, values in self.labels.items()}
        return dataclasses.replace(self, batch=part_of(self.batch, chosen), labels=labels)

    def sound(self) -> Self:
        """Without the waveforms that are damaged, or that have gaps."""
        batch = self.batch
        places = np.arange(batch["samples"].shape[1])
        is_used = (places >= batch["range_start"][:, None]) & (
            places < batch["range_stop"][:, None]
        )
        is_sound = np.count_nonzero(batch["missing"] & is_used, axis=1) <= _MOST_MENDED
        is_sound &= batch["flags"] & Flag.BAD_SAMPLES == 0
        if not is_sound.any():
            raise NotMeasurableError("few_events", "every waveform is damaged, or has gaps")
        return self if is_sound.all() else self.only(is_sound)


def subtracted(batch: Batch, counts: Floats) -> Batch:
    """The batch, with `counts` subtracted from its samples."""
    samples = batch["samples"] - counts
    return dataclasses.replace(batch, fields={**batch.fields, "samples": samples})


def read_traces(pieces: Sequence[Piece], *, needs_scales: bool = True) -> Traces:
    """Mend the pieces of one channel, and find their polarity unless the settings give it.

    Without `needs_scales`, a time step or a scale that is not given is taken to be 1.
    """
    pieces = thinned_pieces(pieces, _MOST_SAMPLES, _FEWEST_KEPT)
    given = pieces[0].tables.get("input", {}).get("polarity", "auto")
    traces = _mended(pieces, "positive" if given == "auto" else given, needs_scales)
    samples = traces.batch["samples"]
    some = samples[:: -(-samples.size // _SAMPLES_FOR_POLARITY)]
    seen = polarity_of(some, traces.step)
    if given == "auto" and seen == "negative":
        traces = _mended(pieces, seen, needs_scales)
    return dataclasses.replace(traces, seen_polarity=seen)


def thinned_pieces(pieces: Sequence[Piece], most_samples: int, fewest: int) -> Sequence[Piece]:
    """An even share of the waveforms, with about `most_samples` in all, but at least `fewest`."""
    n_samples = sum(len(piece.waveforms.samples) for piece in pieces)
    n_waveforms = sum(len(piece.waveforms) for piece in pieces)
    share = max(most_samples / max(1, n_samples), fewest / n_waveforms)
    if share >= 1:
        return pieces
    thinned = []
    for piece in pieces:
        kept = np.arange(0, len(piece.waveforms), 1 / share).astype(np.int64)
        thinned.append(dataclasses.replace(piece, waveforms=waveforms_at(piece.waveforms, kept)))
    return thinned


def _mended(pieces: Sequence[Piece], polarity: str, needs_scales: bool) -> Traces:
    """The waveforms that are not empty, cut to a length that nine in ten of them reach."""
    configs = [_config_of(piece, polarity, needs_scales) for piece in pieces]
    batches = []
    n_before = 0
    for piece, config in zip(pieces, configs, strict=True):
        # Each entry has one waveform, so the entries count the waveforms of all pieces.
        batches += [batch for _, batch in Batcher(config).batches(piece.waveforms, n_before)]
        n_before += len(piece.waveforms)
    lengths = np.concatenate([batch.lengths for batch in batches])
    if not lengths.any():
        raise DeadChannelError("every waveform is flat, empty or too short")
    length = int(np.quantile(lengths[lengths > 0], 0.1, method="higher"))
    batches = [part_of(batch, batch.lengths >= length) for batch in batches]
    batches = [cropped(batch, slice(0, length)) for batch in batches if len(batch)]

    steps_ns = [batch.sample_ns for batch in batches]
    if max(steps_ns) > (1 + _SAME_STEP) * min(steps_ns):
        raise InputError(
            f"{public_name(pieces[0].path)}: the time step changes within the run; calibrate its "
            "parts apart"
        )
    (batch,) = joined(dataclasses.replace(batch, sample_ns=steps_ns[0]) for batch in batches)
    if (np.diff(batch["entry"]) < 0).any():
        batch = part_of(batch, np.argsort(batch["entry"]))

    labels = {}
    for name in pieces[0].waveforms.branches:
        values = np.concatenate([piece.waveforms.branches[name] for piece in pieces])
        labels[name] = values[batch["entry"]]
    noise = (configs[0].noise_models or {}).get(int(batch["channel"][0]))
    is_usable = noise is not None and noise.is_calibrated and noise.holds_at(batch.sample_ns)
    return Traces(batch, None, noise if is_usable else None, labels)


def _config_of(piece: Piece, polarity: str, needs_scales: bool) -> Config:
    """Settings that take only the input and the pedestal calibration from those of the piece."""
    described = {name: piece.tables[name] for name in piece.tables.keys() & {"input", NOISE_MODELS}}
    tables = merge(_ANY_PULSE | described, {"input": {"polarity": polarity}})
    if not needs_scales:
        tables = merge({"input": {"sample_ns": 1.0, "volts_per_count": 1.0}}, tables)
    return Config(tables)


def cropped(batch: Batch, kept: slice) -> Batch:
    """The batch with only these samples, which all of its waveforms must have."""
    missing = np.ascontiguousarray(batch["missing"][:, kept])
    fields = {
        "samples": np.ascontiguousarray(batch["samples"][:, kept]),
        "missing": missing,
        "n_missing": missing.sum(axis=1),
    }
    lengths = np.full(len(batch), missing.shape[1])
    return dataclasses.replace(batch, fields={**batch.fields, **fields}, lengths=lengths)
