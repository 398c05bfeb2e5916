"""The unfolded charge of gates and pulses, with its error and its flags.

Both are *spans* of arrival time in samples, and `spans.owners` gives the waveform of each.
"""

from typing import Any, NamedTuple

import numpy as np
import pydantic

from sipmreco._builtin.gate_fits import fit_gates
from sipmreco._builtin.refitting import Refit
from sipmreco._builtin.spans import Spans, gate_spans, pulse_spans
from sipmreco._physics import quality
from sipmreco._physics.jit import Floats, Ints, Records
from sipmreco._physics.unfolding import pulse_finding
from sipmreco._physics.unfolding.range_light import Ranges, range_light
from sipmreco.plugin import Batch, Field, Flag, Run, Settings

FIELDS = (
    Field("gate_n_pe", "p.e.", "Released by the light that arrived in the gate", per="gate"),
    Field("gate_n_pe_err", "p.e.", "From noise and the pedestal", stored=False, per="gate"),
    Field("gate_faint_pe", "p.e.", "The part that `charge_pe` lacks", stored=False, per="gate"),
    Field("gate_flags", "bits", "0 means that the gate can be trusted", "uint32", per="gate"),
    Field("pulse_time_ns", "ns", "The pulse's onset", "float32", per="pulse"),
    Field("pulse_n_pe", "p.e.", "Released by the pulse, uncorrected", per="pulse"),
    Field("pulse_flags", "bits", "0 means that the pulse can be trusted", "uint32", per="pulse"),
    Field("pulse_n_pe_err", "p.e.", "From noise and the pedestal", stored=False, per="pulse"),
    Field("pulse_start", "samples", "Light counts to it from here", stored=False, per="pulse"),
)
_OF_SAMPLES = int(Flag.BAD_SAMPLES | Flag.CLIPPED)
_USUAL_GAP_NS = 50.0
_SHORTEST_GAP_SAMPLES = 3


class PulseSettings(Settings):
    """How light is divided into pulses."""

    pulse_gap_ns: float | None = pydantic.Field(
        None,
        gt=0,
        le=1e12,
        description="So long without light separates two pulses. By default 50 ns, and longer "
        "in the faint tail of a long pulse",
    )


class Unfolded(NamedTuple):
    """A batch after its unfolding."""

    refit: Refit
    charge_pe: Floats
    """[waveform, sample]."""
    extents: Ints
    """[waveform, start or stop]: the samples that may hold charge."""
    edge_noise_pe: Floats
    """The noise on a running sum of the charge."""
    extra_variance: Floats
    """Of the whole count, beside what the fit knows."""
    is_searched: bool = False
    """Whether the charge holds only the light that the fit's search has found."""


def find_pulses(batch: Batch, unfolded: Unfolded, settings: PulseSettings) -> pulse_finding.Pulses:
    """Divide each waveform's charge where no light arrives for a while."""
    evidence = unfolded.refit.evidence
    searches = pulse_searches(settings, batch.sample_ns, len(batch))
    searches["start"] = evidence.findings["light_start"]
    searches["stop"] = evidence.findings["light_stop"]
    searches["tail"] = evidence.models["tail"]
    searches["err_pe"] = evidence.findings["bin_err_pe"]
    searches["edge_noise_pe"] = unfolded.edge_noise_pe
    return pulse_finding.find_pulses(unfolded.charge_pe, searches)


def pulse_searches(settings: PulseSettings, sample_ns: float, count: int) -> Records:
    """So many `SEARCH` records, with what the `settings` say. The caller fills in the rest."""
    searches = np.zeros(count, pulse_finding.SEARCH)
    gap = max(1, round((settings.pulse_gap_ns or _USUAL_GAP_NS) / sample_ns))
    searches["gap"] = gap if settings.pulse_gap_ns else max(gap, _SHORTEST_GAP_SAMPLES)
    searches["joins_tails"] = settings.pulse_gap_ns is None
    return searches


def count_spans(
    run: Run, batch: Batch, unfolded: Unfolded, found: pulse_finding.Pulses
) -> dict[str, Any]:
    """Those of `FIELDS` that the run wants, for its gates and for the pulses that were `found`."""
    fields: dict[str, Any] = {}
    if run.gates:
        fields |= _count_gates(batch, unfolded, gate_spans(run, batch))
    if any(name.startswith("pulse_") for name in run.wanted):
        spans = pulse_spans(found.start, found.counts, batch.lengths)
        fields |= spans.fields(time_ns=found.onset * batch.sample_ns, start=spans.start)
        fields |= _count_pulses(batch, unfolded, spans)
    return fields


def _count_gates(batch: Batch, unfolded: Unfolded, gates: Spans) -> dict[str, Any]:
    """The gates' fields. Each has the charge in its samples, and what a fit of it adds."""
    n_pe = gates.sums(unfolded.charge_pe, unfolded.extents)
    fit = fit_gates(unfolded.refit, batch["missing"], gates, n_pe, unfolded.edge_noise_pe)
    added_pe = fit.added_pe * unfolded.is_searched
    fields = _judged(batch, unfolded, gates, n_pe + added_pe, fit.variance)
    return fields | gates.fields(faint_pe=added_pe)


def _count_pulses(batch: Batch, unfolded: Unfolded, spans: Spans) -> dict[str, Any]:
    """The pulses' charge, error and flags. Each has the charge in its samples."""
    refit = unfolded.refit
    n_pe = spans.sums(unfolded.charge_pe, unfolded.extents)
    offsets = np.append(0, np.cumsum(spans.counts))
    # A sample stands for the step that ends with it, so its middle is half a step earlier.
    ranges = Ranges(offsets, spans.start + 0.5, spans.stop + 0.5, np.ones((len(n_pe), 2)))
    variance = range_light(refit.models, refit.fitted, batch["missing"], ranges).err_pe ** 2
    tail_variance = refit.fitted.findings["tail_variance"][spans.owners]
    variance += _share_of_whole(unfolded, spans, n_pe) ** 2 * tail_variance
    for edge in (spans.start, spans.stop):
        cuts_light = _charge_at(batch, unfolded, spans, edge) > 0
        variance += cuts_light * unfolded.edge_noise_pe[spans.owners] ** 2
    return _judged(batch, unfolded, spans, n_pe, variance)


def _judged(
    batch: Batch, unfolded: Unfolded, spans: Spans, n_pe: Floats, noise_variance: Floats
) -> dict[str, Any]:
    """The fields `n_pe`, `n_pe_err` and `flags` of spans with this charge.

    To `noise_variance` it adds each span's share of the waveform's other errors, and the light at
    its edges.
    """
    share = _share_of_whole(unfolded, spans, n_pe)
    variance = noise_variance + share**2 * unfolded.extra_variance[spans.owners]
    spread = (unfolded.refit.evidence.models["resolution"][spans.owners] - 1) / 4
    for edge in (spans.start, spans.stop):  # light at an edge may belong to either side
        within = edge - np.floor(edge)
        variance += _charge_at(batch, unfolded, spans, edge) * (within * (1 - within) + spread)
    counted = quality.Counted(spans.owners, spans.start, spans.stop, n_pe, np.sqrt(variance))
    flags = _flags(batch, unfolded.refit, spans, counted)
    return spans.fields(n_pe=n_pe, n_pe_err=counted.n_pe_err, flags=flags)


def _share_of_whole(unfolded: Unfolded, spans: Spans, n_pe: Floats) -> Floats:
    """The size of each span's `n_pe` over that of its waveform's count, but at most 1."""
    whole_pe = np.abs(unfolded.refit.fitted.findings["n_pe"][spans.owners]) + 1e-300
    return np.asarray(np.abs(n_pe) / np.maximum(np.abs(n_pe), whole_pe))


def _charge_at(batch: Batch, unfolded: Unfolded, spans: Spans, edge: Floats) -> Floats:
    """The size of the charge in the sample that an edge cuts; zero at the ends of the window."""
    last = batch.lengths[spans.owners] - 1
    sample = np.clip(np.ceil(edge), 0, np.maximum(last, 0)).astype(np.int64)
    return np.asarray(np.abs(unfolded.charge_pe[spans.owners, sample]) * (edge > 0) * (edge < last))


def _flags(batch: Batch, refit: Refit, spans: Spans, counted: quality.Counted) -> Any:
    """Each span's flags: those of the fit, and those of the samples that its light depends on.

    It inherits the flags that its waveform has so far, but `BAD_SAMPLES` and `CLIPPED` only if it
    lies near those samples.
    """
    tail = refit.evidence.models["tail"]
    lasting = quality.LASTING_TAILS * tail
    lengths = batch.lengths[spans.owners]
    is_cut = spans.stop > lengths
    if spans.per == "gate":  # a whole pulse may hide in the samples that `sample_range` leaves out
        hiding = np.maximum(1, tail / 2)
        is_cut |= spans.start < (batch["range_start"] - 1 - hiding)[spans.owners]
        is_cut |= spans.stop > (batch["range_stop"] + hiding)[spans.owners]
    undone = refit.undone
    flat_stop = np.where(undone["flat_stop"], undone["flat_stop"] + lasting, -np.inf)
    is_flat = spans.overlap(undone["flat_start"] - tail, flat_stop)
    flags = quality.judge(refit.evidence, counted)
    flags |= is_cut * int(Flag.TRUNCATED)
    flags |= is_flat * int(Flag.CLIPPED)

    is_spoilt = spans.overlap(batch["spoilt_start"] - tail, batch["spoilt_stop"] + lasting)
    of_waveform = batch["flags"][spans.owners].astype(np.int64)
    inherited = np.where(is_spoilt | (lengths == 0), of_waveform, of_waveform & ~_OF_SAMPLES)
    return flags * (lengths > 0) | inherited
