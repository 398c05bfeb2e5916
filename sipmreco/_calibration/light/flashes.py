"""One channel's flashes, aligned at the start of their light and averaged in blocks of samples."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sipmreco._calibration.loading import Piece
from sipmreco._calibration.result import NotMeasurableError
from sipmreco._calibration.traces.fixed_pattern import has_pattern
from sipmreco._calibration.traces.reading import thinned_pieces
from sipmreco._calibration.trials import Channel
from sipmreco._chain.links import part_of
from sipmreco._errors import InputError
from sipmreco._hooks.detector import bound_model
from sipmreco._io.urls import public_name
from sipmreco._physics.jit import Floats, Ints, Marks
from sipmreco._survey.batches import joined
from sipmreco.plugin import Batch, Detector, Flag

FEWEST_FLASHES = 20
FEWEST_PHOTONS = 20
"""In fainter flashes, one dark count or late photon changes count, time and shape together."""
N_PHASES = 8
DIM_LOSS = 0.15
_MOST_LOSS = 0.5
"""Flashes that lose the first share of their charge to saturation are dim. If a run has none, those
serve that lose the second."""
_DIMMEST_SHARE = 0.1
"""Flashes below this share of the bright end of the dim ones add little but noise."""
_SPOILT = Flag.EMPTY | Flag.BAD_SAMPLES | Flag.CLIPPED | Flag.UNRESOLVED | Flag.OVERRANGE
_FEWEST_EMPTY = 50
_EMPTY_PE = 0.5
_MOST_SAMPLES = 2**23
_SURVEY_SAMPLES = 2**20
_BLOCK_GROWTH = 0.07
"""A block is this share of its distance from the start of the light, and at least one sample."""
_STEADY_TRIGGER = 1.15
"""If the times scatter by less than so many of their errors, the light comes at a fixed time."""


@dataclasses.dataclass(frozen=True)
class Flashes:
    """One row for each flash. Times count from the start of the light."""

    detector: Detector
    sample_ns: float
    first: int
    """The first sample that is used, counted from the last one before the light."""
    block_edges: Ints
    """Counted from `first`."""
    volts: Floats
    """[flash, block]: the mean of the samples, on a baseline that may be a little off."""
    delays: Floats
    """By what share of a step the light starts after the sample before it."""
    photons: Floats
    is_dim: Marks
    noise_v: float
    pattern_err_v: float
    """That of each sample of the fixed pattern, if empty waveforms gave one."""
    time_err_ns: float
    """That of a typical dim flash; zero if they were not aligned."""
    start_err_ns: float
    """How far all may be off from the true start together."""

    @property
    def times_ns(self) -> Floats:
        """The middle of each block."""
        middles = (self.block_edges[1:] + self.block_edges[:-1] - 1) / 2
        return np.asarray((self.first + middles - self.delays.mean()) * self.sample_ns)

    @property
    def phases(self) -> Ints:
        """Which of `N_PHASES` parts of a step each flash starts in."""
        return np.minimum((N_PHASES * self.delays).astype(np.int64), N_PHASES - 1)

    def only(self, chosen: Marks) -> "Flashes":
        """The chosen flashes."""
        rows = {name: getattr(self, name)[chosen] for name in ("volts", "delays", "photons")}
        return dataclasses.replace(self, is_dim=self.is_dim[chosen], **rows)


class _Reconstructed(NamedTuple):
    """The waveforms that hold a timed flash, and what their channel has learnt of its edges."""

    batch: Batch
    detector: Detector
    noise_v: float
    pattern_err_v: float
    start_err_ns: float


def gather_flashes(pieces: Sequence[Piece]) -> Flashes:
    """The flashes of one channel. Raises `NotMeasurableError` if too few of them are dim."""
    batch, detector, noise_v, pattern_err_v, start_err_ns = _reconstructed(pieces)
    sample_ns = batch.sample_ns
    photons = batch["n_photons"]
    is_dim = _are_dim(photons, batch["n_pe"] / bound_model(detector).traits.faint_yield)
    is_used = photons >= _DIMMEST_SHARE * np.quantile(photons[is_dim], 0.95)
    is_dim &= is_used

    starts_ns = batch["arrival_ns"]
    time_err_ns = float(np.median(batch["arrival_ns_err"][is_dim]))
    start_err_ns = math.hypot(start_err_ns, 0.5 * time_err_ns)
    usual_ns = np.median(starts_ns[is_dim])
    pulls = np.abs(starts_ns - usual_ns) / batch["arrival_ns_err"]
    if np.quantile(pulls[is_dim], 0.68) < _STEADY_TRIGGER:  # aligning them would only add noise
        is_used &= pulls < 6
        starts_ns = np.full(len(batch), usual_ns)
        time_err_ns = 0.0

    # Keep the part of the window that nine in ten dim flashes cover.
    befores = np.floor(starts_ns / sample_ns).astype(np.int64)
    earliest = batch["range_start"] - befores
    latest = np.minimum(batch["range_stop"], batch.lengths) - befores
    first = min(0, int(np.quantile(earliest[is_dim], 0.95, method="higher")))
    stop = max(2, int(np.quantile(latest[is_dim], 0.05, method="lower")))
    is_used &= (earliest <= first) & (latest >= stop)
    require_flashes(is_dim & is_used, "lie within the window")
    places = befores[is_used, None] + np.arange(first, stop)
    counts = np.take_along_axis(batch["samples"][is_used], places, axis=1)
    counts -= batch["pedestal"][is_used, None]
    signed_scale = (batch["polarity"] * batch["volts_per_count"])[is_used, None]
    edges = _block_edges(first, stop)
    return Flashes(
        detector=detector,
        sample_ns=sample_ns,
        first=first,
        block_edges=edges,
        volts=block_means(counts, edges) * signed_scale,
        delays=(starts_ns / sample_ns - befores)[is_used],
        photons=photons[is_used],
        is_dim=is_dim[is_used],
        noise_v=noise_v,
        pattern_err_v=pattern_err_v,
        time_err_ns=time_err_ns,
        start_err_ns=start_err_ns,
    )


def block_means(values: Floats, edges: Ints) -> Floats:
    """The means between these `edges` along the last axis."""
    return np.asarray(np.add.reduceat(values, edges[:-1], axis=-1) / np.diff(edges))


def require_flashes(are_fit: Marks, quality: str) -> None:
    """Raise `NotMeasurableError` unless enough flashes have this `quality`."""
    if are_fit.sum() < FEWEST_FLASHES:
        raise NotMeasurableError(
            "few_flashes",
            f"only {are_fit.sum()} dim flashes {quality}; record some hundreds, of 100 to a few "
            "thousand photons",
        )


def _reconstructed(pieces: Sequence[Piece]) -> _Reconstructed:
    """Count and time the flashes as `reco` would."""
    # The shape is measured afresh, and the times are needed without any offset.
    tables = {name: t for name, t in pieces[0].tables.items() if name not in ("light", "timing")}
    if any(piece.tables != pieces[0].tables for piece in pieces):
        name = public_name(pieces[0].path)
        raise InputError(f"{name}: the inputs carry different settings; calibrate them apart")
    if tables.get("input", {}).get("dead"):
        raise NotMeasurableError("no_light", "it is marked dead")
    pieces = [dataclasses.replace(piece, tables=tables) for piece in pieces]
    channel = Channel(thinned_pieces(pieces, _SURVEY_SAMPLES, 200), None, with_timing=True)
    pieces = thinned_pieces(pieces, _MOST_SAMPLES, 1000)
    kept = []
    for _, raw in (pair for piece in pieces for pair in channel.batches(piece)):
        (done,) = channel.process([raw], channel.detector, "n_photons", "arrival_ns")
        kept.append(_without_workings(done))
    batch = max(joined(kept), key=len)
    is_timed = (batch["arrival_ns_err"] > 0) & (batch["n_photons"] > 0)
    n_clipped = np.count_nonzero(batch["flags"] & Flag.CLIPPED)
    if not is_timed.any():
        raise NotMeasurableError("no_light", "no waveform shows a flash with its rising edge")
    is_sound = is_timed & (batch["flags"] & _SPOILT == 0)
    if is_sound.sum() < FEWEST_FLASHES <= n_clipped:
        raise NotMeasurableError("clipped", "nearly all flashes clip; record dimmer ones too")
    if is_sound.sum() < FEWEST_FLASHES <= np.count_nonzero(batch["flags"] & Flag.MISFIT):
        raise NotMeasurableError("misfit", "the flashes do not fit this pulse; check [readout]")
    require_flashes(is_sound, "are whole")
    if tables.get("noise_models"):  # a slope that is learnt from the lit run may be slow light
        places = np.arange(batch["samples"].shape[1])
        batch = _less(batch, np.outer(batch["pedestal_slope"], places - places.mean()))
    pattern, pattern_err_v = _pattern_of_empty(batch)

    learnt = channel.settings_of_giver("arrival_ns_err")
    noise = (learnt.noises or {}).get(channel.number)
    edge = (learnt.edges or {}).get(channel.number)
    noise_v = noise.rms_v if noise else np.median(batch["roughness"] * batch["volts_per_count"])
    # The edge tells its start only if it has the plain shape of a scintillation.
    start_err_ns = 10 * batch.sample_ns
    if edge:
        start_err_ns = (
            0.3 * edge.rise_ns + 3 * edge.blur_ns + (edge.tolerance > 0.02) * edge.rise_ns
        )
    sound = _less(part_of(batch, is_sound), pattern)
    return _Reconstructed(sound, channel.detector, float(noise_v), pattern_err_v, start_err_ns)


def _less(batch: Batch, counts: Floats) -> Batch:
    """The batch with these `counts` subtracted from its raw samples."""
    return dataclasses.replace(batch, fields={**batch.fields, "samples": batch["samples"] - counts})


def _pattern_of_empty(batch: Batch) -> tuple[Floats, float]:
    """The counts that the waveforms without light have in common, and their error in volts.

    That is the pickup of a pulser, which a pedestal run lacks.
    """
    is_empty = (batch["arrival_ns_err"] < 0) & (np.abs(batch["n_pe"]) < _EMPTY_PE)
    is_empty &= (batch["flags"] & _SPOILT == 0) & (batch.lengths == batch["samples"].shape[1])
    counts = batch["samples"][is_empty] - batch["pedestal"][is_empty, None]
    if len(counts) < _FEWEST_EMPTY or not has_pattern(counts, np.ones(counts.shape, np.bool_)):
        return np.zeros(1), 0.0
    error_counts = math.sqrt(counts.var(axis=0).mean() / len(counts))
    return counts.mean(axis=0), float(batch["volts_per_count"][0] * error_counts)


def _without_workings(batch: Batch) -> Batch:
    """The batch with only its samples, and the fields that hold one number for each waveform."""
    fields = {
        name: values
        for name, values in batch.fields.items()
        if name == "samples" or (isinstance(values, np.ndarray) and values.ndim == 1)
    }
    return dataclasses.replace(batch, fields=fields)


def _are_dim(photons: Floats, linear_photons: Floats) -> Marks:
    """Which flashes hardly saturate. If too few do, the dimmest third stands in."""
    losses = 1 - linear_photons / photons
    is_dim = losses <= DIM_LOSS
    # Dark counts beside bright flashes are not their light.
    is_flash = photons > min(20.0, 0.1 * np.quantile(photons, 0.9))
    if np.count_nonzero(is_dim & is_flash) >= FEWEST_FLASHES:
        return np.asarray(is_dim & is_flash)
    require_flashes(is_flash, "stand out from the dark counts")
    dimmest = np.sort(photons[is_flash])[max(FEWEST_FLASHES, int(is_flash.sum()) // 3) - 1]
    is_dim = is_flash & (photons <= 1.2 * dimmest)
    if np.median(losses[is_dim]) > _MOST_LOSS:
        raise NotMeasurableError(
            "saturated",
            f"even the dimmest flashes lose {np.median(losses[is_dim]):.0%} of their charge to "
            "saturation; record dimmer ones",
        )
    return np.asarray(is_dim)


def _block_edges(first: int, stop: int) -> Ints:
    """Blocks that are short near the start of the light, counted from the sample `first`."""
    distances = [0]
    while distances[-1] < max(-first, stop):
        distances.append(distances[-1] + max(1, round(_BLOCK_GROWTH * distances[-1])))
    after = np.array(distances)
    before = -np.concatenate([after[:4], after[4::4]])
    edges = np.unique(np.clip(np.concatenate([[first], before, after]), first, stop))
    return np.asarray(edges - first)
