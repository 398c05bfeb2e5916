"""The unfolded charge of gates and pulses, with its error and its flags."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sipmreco._builtin.spans import Spans
from sipmreco._physics import quality
from sipmreco._physics.jit import Floats, Ints, Records
from sipmreco._physics.unfolding.fit import Fitted
from sipmreco._physics.unfolding.model import Models
from sipmreco._physics.unfolding.range_errors import Ranges, range_errors
from sipmreco.plugin import Batch, Flag

_OF_SAMPLES = int(Flag.BAD_SAMPLES | Flag.CLIPPED)


class Unfolded(NamedTuple):
    """A batch after its unfolding."""

    models: Models
    fitted: Fitted
    charge_pe: Floats
    extents: Ints
    edge_noise_pe: Floats
    extra_variance: Floats
    """Of the whole count, beside what the fit knows."""
    evidence: quality.Evidence
    undone: Records
    """What undoing the compression has found."""


def count_spans(batch: Batch, unfolded: Unfolded, kinds: Sequence[Spans]) -> dict[str, Any]:
    """The fields `n_pe`, `n_pe_err` and `flags` of each kind."""
    fields: dict[str, Any] = {}
    for spans, fit_err_pe in zip(kinds, _fit_errors(unfolded, kinds), strict=True):
        n_pe = spans.sums(unfolded.charge_pe, unfolded.extents)
        n_pe_err = np.sqrt(fit_err_pe**2 + _further_variance(batch, unfolded, spans, n_pe))
        counted = quality.Counted(spans.owners, spans.start, spans.stop, n_pe, n_pe_err)
        flags = _flags(batch, unfolded, spans, counted)
        fields |= spans.fields(n_pe=n_pe, n_pe_err=n_pe_err, flags=flags)
    return fields


def _fit_errors(unfolded: Unfolded, kinds: Sequence[Spans]) -> list[Floats]:
    if not kinds:
        return []
    owners, start, stop = (
        np.concatenate([getattr(k, name) for k in kinds]) for name in ("owners", "start", "stop")
    )
    order = np.argsort(owners, kind="stable")
    offsets = np.append(0, np.cumsum(sum(spans.counts for spans in kinds)))
    # A sample stands for the step that ends with it, so its middle is half a step earlier.
    ranges, errors = Ranges(offsets, start[order] + 0.5, stop[order] + 0.5), np.empty(len(order))
    errors[order] = range_errors(unfolded.models, unfolded.fitted, ranges)
    return np.split(errors, np.cumsum([len(spans.owners) for spans in kinds])[:-1])


def _further_variance(batch: Batch, unfolded: Unfolded, spans: Spans, n_pe: Floats) -> Floats:
    owners, last = spans.owners, batch.lengths[spans.owners] - 1
    share = np.abs(n_pe) / np.maximum(
        np.abs(n_pe), np.abs(unfolded.fitted.findings["n_pe"][owners]) + 1e-300
    )
    variance = share**2 * unfolded.extra_variance[owners]
    spread = (unfolded.evidence.models["resolution"][owners] - 1) / 4
    for edge in (spans.start, spans.stop):  # light at an edge may belong to either side
        sample = np.clip(np.ceil(edge), 0, np.maximum(last, 0)).astype(np.int64)
        rate_pe = np.abs(unfolded.charge_pe[owners, sample]) * (edge > 0) * (edge < last)
        within = edge - np.floor(edge)
        blur = within * (1 - within) + spread
        variance += (rate_pe > 0) * unfolded.edge_noise_pe[owners] ** 2 + rate_pe * blur
    return np.asarray(variance)


def _flags(batch: Batch, unfolded: Unfolded, spans: Spans, counted: quality.Counted) -> Any:
    evidence, undone = unfolded.evidence, unfolded.undone
    lengths, lasting = batch.lengths[spans.owners], quality.LASTING_TAILS * evidence.models["tail"]
    own = quality.judge(evidence, counted) | (spans.stop > lengths) * int(Flag.TRUNCATED)
    flat_stop = np.where(undone["flat_stop"], undone["flat_stop"] + lasting, -np.inf)
    own |= spans.overlap(undone["flat_start"] - evidence.models["tail"], flat_stop) * int(
        Flag.CLIPPED
    )
    is_spoilt = spans.overlap(
        batch["spoilt_start"] - evidence.models["tail"], batch["spoilt_stop"] + lasting
    )
    return own * (lengths > 0) | batch["flags"][spans.owners] & np.where(
        is_spoilt, -1, ~_OF_SAMPLES
    )
