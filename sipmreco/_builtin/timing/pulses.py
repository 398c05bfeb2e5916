"""The pulses of a batch, ready to have their edges read."""

from typing import NamedTuple

import numpy as np

from sipmreco._builtin.recorded import Recorded, recorded_signal
from sipmreco._builtin.spans import Spans, pulse_spans
from sipmreco._io.columns import from_lists
from sipmreco._physics.jit import Floats, Ints, Marks, Records
from sipmreco._physics.timing.crossings import FRACTIONS, read_edges
from sipmreco.plugin import Batch

NEEDS = ("pulse_start", "pulse_time_ns", "pulse_n_pe", "rail")
_LEAST_SHARE = 0.02
"""A pulse with less of the largest one's charge gives no waveform its time."""
_DARK_SHARE = 0.25
_DARK_PE = (3.5, 20.0)
"""Nor does one that may be dark counts: below this share of the largest, kept within these p.e."""
_NEAR_RAIL = 0.99
_QUARTER = FRACTIONS.index(0.25)


class Pulses(NamedTuple):
    """Those of all waveforms, end to end."""

    signal: Recorded
    spans: Spans
    onset_ns: Floats
    charge_pe: Floats
    rail_v: Floats
    """For each waveform; infinite unless it is clipped."""
    sample_ns: float

    def leading(self, is_eligible: Marks | bool = True) -> Ints:
        """The index of the first pulse that matters, for each waveform that has any.

        Pulses that are not eligible matter only in a waveform that has no others.
        """
        counts = self.spans.counts[self.spans.counts > 0]
        firsts = np.cumsum(counts) - counts

        def largest(values: Floats) -> Floats:
            return np.repeat(np.maximum.reduceat(values, firsts), counts)

        dark_pe = np.clip(_DARK_SHARE * largest(self.charge_pe), *_DARK_PE)
        least_pe = np.maximum(_LEAST_SHARE * largest(self.charge_pe), dark_pe)
        matters = self.charge_pe >= np.minimum(least_pe, largest(self.charge_pe))
        rank = matters * (1.0 + is_eligible)
        indices = np.arange(len(rank))
        return np.minimum.reduceat(np.where(rank < largest(rank), len(rank), indices), firsts)

    def whole(self, owners: Ints) -> "Pulses":
        """In their place, each of these waveforms as one pulse of unknown charge."""
        counts = np.bincount(owners, minlength=len(self.spans.counts))
        start = np.full(len(owners), -1.0)
        spans = Spans("pulse", counts, owners, start, np.full(len(owners), np.inf))
        unknown_ns = np.full(len(owners), np.nan)
        return self._replace(spans=spans, onset_ns=unknown_ns, charge_pe=np.zeros(len(owners)))

    def read(self, chosen: Ints, edges: Records) -> Records:
        """Complete the `EDGE` records of the chosen pulses, which hold their constants."""
        owners = self.spans.owners[chosen]
        places = self.signal.places[owners]
        edges["first_sample"], edges["first_time"], edges["length"] = places.T
        edges["start_ns"] = self.spans.start[chosen] * self.sample_ns
        edges["stop_ns"] = (self.spans.stop[chosen] + 0.5) * self.sample_ns
        edges["onset_ns"] = self.onset_ns[chosen]
        edges["rail_v"] = self.rail_v[owners]
        self._fill(edges)

        # A late onset makes the flash's own beginning pass for the tail of earlier light.
        is_first = np.diff(self.spans.owners, prepend=-1)[chosen] > 0
        doubted = np.flatnonzero(is_first & self._is_lit_at_onset(edges))
        plain = edges[doubted]
        plain["onset_ns"] = np.nan
        self._fill(plain)
        plain["onset_ns"] = edges["onset_ns"][doubted]
        is_whole = np.isfinite(plain["crossing_ns"][:, -1])
        is_late = is_whole & (plain["crossing_ns"][:, _QUARTER] < plain["onset_ns"])
        edges[doubted[is_late]] = plain[is_late]
        return edges

    def _fill(self, edges: Records) -> None:
        """Write into `edges` their heights, and when they cross each level."""
        room = np.zeros(edges["length"].max(initial=0))
        read_edges(self.signal.volts, self.signal.times_ns, self.signal.missing, edges, room)

    def _is_lit_at_onset(self, edges: Records) -> Marks:
        """Whether the signal is already above each edge's lowest level at its onset."""
        places = np.nan_to_num(edges["onset_ns"] / self.sample_ns).astype(np.int64)
        indices = edges["first_sample"] + np.clip(places, 0, edges["length"] - 1)
        return np.asarray(self.signal.volts[indices] > edges["bottom_v"])


def pulses_of(batch: Batch) -> Pulses:
    """The pulses that the unfolding has found."""
    rail_v = np.full(len(batch), np.inf)
    clipped = np.flatnonzero(~np.isnan(batch["rail"]))
    tops = np.argmax(batch["signal_v"][clipped], axis=1)
    beyond_counts = batch["samples"][clipped, tops] - batch["rail"][clipped]
    beyond_v = beyond_counts * (batch["polarity"] * batch["volts_per_count"])[clipped]
    rail_v[clipped] = _NEAR_RAIL * (batch["signal_v"][clipped, tops] - beyond_v)
    return Pulses(
        signal=recorded_signal(batch),
        spans=pulse_spans(*from_lists(batch["pulse_start"]), batch.lengths),
        onset_ns=from_lists(batch["pulse_time_ns"])[0],
        charge_pe=from_lists(batch["pulse_n_pe"])[0],
        rail_v=rail_v,
        sample_ns=batch.sample_ns,
    )
