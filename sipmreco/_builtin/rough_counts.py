"""Finds the counts whose saturation correction rests too much on estimated constants.

If the estimates equal a relative error e in the charge, and a count has lost the share x of its
photons, they move its correction by at least e x, and by more where the loss is uneven. Only the
counts that this bound leaves open are corrected once more, with their charge raised by e.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sipmreco._builtin.spans import Spans
from sipmreco._builtin.trial_flashes import (
    HOPELESS,
    LARGEST_MOVE,
    N_POINTS,
    charges_before,
    equivalent_of,
)
from sipmreco._hooks.operating_points import POINTS_FIELD
from sipmreco._hooks.twin import has_twin, twin_of
from sipmreco._physics.correction.circuit_solver import Corrected
from sipmreco._physics.jit import Floats, Ints, Marks
from sipmreco.plugin import Batch, Detector

_MOST_UNEVEN = 5.0
"""Uneven loss is taken to raise the move by no more than this factor."""
_LEAST_LOSS = 0.01
_SOLVER_FIELDS = ("charge_pe", "n_pe", "n_pe_err", "noise_pe", "resolution", POINTS_FIELD)

Solver = Callable[[Batch, Ints, bool], Corrected]
"""Corrects a batch within its extents, with a profile if asked."""


class Counts(NamedTuple):
    """Those of whole waveforms, or of their `spans`."""

    photons: Floats
    error: Floats
    linear_photons: Floats
    """What the charge would stand for without saturation."""
    spans: Spans | None = None


class _Part(NamedTuple):
    """Some of the counts of a batch."""

    waveforms: Ints
    """Those of the batch that hold them."""
    spans: Spans
    """Their owners are places in `waveforms`."""
    is_whole: bool


class RoughCounts:
    """Judges the counts of those detectors that rest on estimates."""

    def __init__(self, detectors: Sequence[Detector], solver: Solver) -> None:
        self._detectors = detectors
        self._solver = solver
        self.has_estimates = np.array([has_twin(detector) for detector in detectors])
        self._is_tried = np.zeros(len(detectors), bool)
        self._near_ns = np.zeros(len(detectors))
        self._sharpness = np.zeros((len(detectors), N_POINTS))
        self._charge_errors = np.zeros((len(detectors), N_POINTS))

    def find(self, batch: Batch, detectors: Ints, extents: Ints, counts: Counts) -> Marks:
        """Whether the estimates move each count's correction too far, and beyond its error.

        `detectors` has each waveform's index among those that this was made with.
        """
        rows = detectors if counts.spans is None else detectors[counts.spans.owners]
        allowed = np.maximum(LARGEST_MOVE * np.abs(counts.photons), counts.error) + 1e-300
        # The least move for an error of 100 % in the charge, over the allowed one.
        losses = (counts.photons - counts.linear_photons) / allowed
        is_saturated = (losses > _LEAST_LOSS / LARGEST_MOVE) & self.has_estimates[rows]
        if not is_saturated.any():
            return np.asarray(is_saturated)
        self._try_flashes(rows[is_saturated])
        is_rough = is_saturated & (losses * self._charge_errors.min(axis=1)[rows] > 1)
        may_be = is_saturated & (_MOST_UNEVEN * losses * self._charge_errors.max(axis=1)[rows] > 1)
        chosen = np.flatnonzero(may_be & ~is_rough)
        if len(chosen):
            near_ns = self._near_ns[detectors]
            sharpness = _sharpness(batch, extents, _part(batch, counts, chosen), near_ns)
            errors = self._charge_error(rows[chosen], sharpness)
            least_moves = errors * losses[chosen]
            is_rough[chosen] = least_moves > 1
            is_open = (least_moves <= 1) & (_MOST_UNEVEN * least_moves > 1)
            chosen = chosen[is_open]
            errors = errors[is_open]
        if len(chosen):
            part = _part(batch, counts, chosen)
            moves = self._moves(batch, extents, part, errors, counts.photons[chosen])
            is_rough[chosen] = moves > allowed[chosen]
        return np.asarray(is_rough)

    def _try_flashes(self, rows: Ints) -> None:
        for row in np.unique(rows[~self._is_tried[rows]]):
            equivalent = equivalent_of(twin_of(self._detectors[row]))
            self._near_ns[row] = equivalent.near_ns
            self._sharpness[row] = equivalent.sharpness
            self._charge_errors[row] = equivalent.charge_error
            self._is_tried[row] = True  # last, since other threads may look

    def _charge_error(self, rows: Ints, sharpness: Floats) -> Floats:
        """Interpolated between the trial flashes of each row."""
        known = self._sharpness[rows]
        errors = self._charge_errors[rows]
        passed = (sharpness[:, None] - known[:, :-1]) / (np.diff(known) + 1e-9)
        return np.asarray(errors[:, 0] + np.sum(np.diff(errors) * passed.clip(0, 1), axis=1))

    def _moves(
        self, batch: Batch, extents: Ints, part: _Part, errors: Floats, photons: Floats
    ) -> Floats:
        """By how many photons each correction rises, with its charge raised by `errors`."""
        waveforms, spans, is_whole = part
        # A waveform is corrected once, with the largest error of its spans.
        raised = np.zeros(len(waveforms))
        np.maximum.at(raised, spans.owners, errors)
        fields = {name: batch[name][waveforms] for name in _SOLVER_FIELDS if name in batch.fields}
        fields["charge_pe"] *= (1 + raised)[:, None]
        brighter = Batch(fields, batch.sample_ns, batch.lengths[waveforms], batch.rows[waveforms])
        light = self._solver(brighter, extents[waveforms], not is_whole)
        found = light.photons if is_whole else spans.sums(light.profile, extents[waveforms])
        raised = raised[spans.owners]
        moves = (found / (1 + raised) - photons) * errors / raised
        watches = light.watches
        is_hopeless = spans.overlap(watches["first_sample"] - 1, watches["stop_sample"])
        is_hopeless &= watches["flag_bits"][spans.owners] & HOPELESS != 0
        return np.where(is_hopeless, np.inf, moves)


def _part(batch: Batch, counts: Counts, chosen: Ints) -> _Part:
    spans = counts.spans
    if spans is None:
        ones = np.ones(len(chosen), np.int64)
        start = np.full(len(chosen), -1.0)
        stop = batch.lengths[chosen].astype(np.float64)
        whole = Spans("", ones, np.arange(len(chosen)), start, stop)
        return _Part(chosen, whole, is_whole=True)
    waveforms, owners = np.unique(spans.owners[chosen], return_inverse=True)
    some = Spans(spans.per, np.bincount(owners), owners, spans.start[chosen], spans.stop[chosen])
    return _Part(waveforms, some, is_whole=False)


def _sharpness(batch: Batch, extents: Ints, part: _Part, near_ns: Floats) -> Floats:
    """That of each count's light; `near_ns` is each waveform's time scale for it."""
    waveforms, spans, is_whole = part
    extents = extents[waveforms]
    first = extents[:, 0].min()
    charge_pe = batch["charge_pe"][waveforms, first : extents[:, 1].max()]
    spans = spans._replace(start=spans.start - first, stop=spans.stop - first)
    near_bins = np.rint(near_ns[waveforms] / batch.sample_ns).clip(1).astype(np.int64)
    pairs = []
    for before_pe in charges_before(charge_pe, near_bins):
        if is_whole:
            pairs.append(np.einsum("ij,ij->i", charge_pe, before_pe))
        else:
            pairs.append(spans.sums(charge_pe * before_pe, extents - first))
    far_pairs = np.maximum(pairs[1], 1e-300)  # a trace that misfits may have negative charge
    return np.asarray(np.clip(pairs[0], 0, far_pairs) / far_pairs)
