"""Reconstructing a run as `reco` does, and keeping only each channel's spectrum."""

import logging
import threading
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import awkward as ak
import numpy as np
from numpy.typing import NDArray

from sipmreco._calibration.energy.spectrum import N_FINE_BINS, Spectrum, fine_bins
from sipmreco._calibration.loading import input_names
from sipmreco._errors import InputError, SettingsError
from sipmreco._flags import Flag
from sipmreco._hooks.settings_base import Tables
from sipmreco._physics.jit import Ints
from sipmreco._production.execution import Progress, progress_counter
from sipmreco._production.memory import explaining_lack_of_memory
from sipmreco._production.plan import Span, make_plan
from sipmreco._production.threads import default_threads, run_on_threads
from sipmreco._production.worker import ChunkWorker
from sipmreco._settings import energy
from sipmreco._settings.config import Config
from sipmreco._settings.merging import merge

_N_FLAG_SETS = 2 ** len(Flag)
_PLUGINS_FLAG = _N_FLAG_SETS
"""Stands for all bits that `Flag` does not name."""
_KEYS_PER_CHANNEL = 2 * _N_FLAG_SETS * N_FINE_BINS
_MOST_WAITING = 2**20
_ONLY_THE_COUNT: Tables = {
    "reco": {"systematics": False, "shares": False},
    "output": {"profile": False, "pulses": False, "timing": False, "copy_branches": []},
}
"""These change no count. They take time, and a source run may lack the branches."""


class ChannelCounts:
    """The counts of one channel, sorted by their flags."""

    def __init__(self, flags: Ints, bins: Ints, events: Ints) -> None:
        def spectrum(chosen: NDArray[np.bool_]) -> Spectrum:
            return Spectrum(bins[chosen], events[chosen])

        is_usable = flags & ~int(Flag.UNCHECKED) == 0
        self.usable = spectrum(is_usable)
        """With those that are only UNCHECKED. To cut them would cut a line at one brightness."""
        self.unchecked = spectrum(flags == Flag.UNCHECKED)
        self.counted = spectrum(flags & Flag.EMPTY == 0)
        """Usable or not."""
        self.n_events = int(events.sum())
        self._unusable = flags[~is_usable], bins[~is_usable], events[~is_usable]

    def commonest_flag(self, low: float = -np.inf, high: float = np.inf) -> str:
        """The name of the flag that spoils most counts between these photons."""
        flags, bins, events = self._unusable
        first, last = fine_bins(np.array([low, high]))
        events = events * (first <= bins) * (bins <= last)
        names = {int(flag): str(flag.name) for flag in Flag if flag != Flag.UNCHECKED}
        names[_PLUGINS_FLAG] = "by a plugin"
        return names[max(names, key=lambda bit: events[flags & bit != 0].sum())]


class CountedRun(NamedTuple):
    """The spectra of a run, and the settings that gave them."""

    channels: dict[int | None, ChannelCounts]
    """Under None, if the run has no channel numbers."""
    config: Config


def count_run(
    paths: Sequence[str], tables: Tables, jobs: int | None, progress: Progress | None = None
) -> CountedRun:
    """Reconstruct all entries. The memory does not grow with their number."""
    with explaining_lack_of_memory(n_threads=1, chunk=1):
        plan, config, chain = make_plan(paths, merge(tables, _ONLY_THE_COUNT))
    if energy.TABLE in config.stages:
        raise SettingsError("reco.stages lists a stage 'energy', which takes the table [energy]")
    if "n_photons" not in {field.name for field in chain.fields}:
        raise SettingsError("no stage in reco.stages gives n_photons, so there is no spectrum")
    n_entries = sum(span.size for span in plan.spans)
    tally = _Tally()
    n_threads = jobs or default_threads()

    class Counter(ChunkWorker[None]):
        def keep(self, span: Span, chunks: Iterable[ak.Array]) -> None:
            for records in chunks:
                tally.add(records)

    with explaining_lack_of_memory(n_threads, None):
        advance = progress_counter(progress, 0, n_entries)
        outcomes = run_on_threads(
            plan.spans, lambda: Counter(config, chain, None), advance, n_threads
        )
    log = logging.getLogger("sipmreco")
    skipped = [span.skip_reason for span in (*plan.spans, *outcomes) if span]
    for remark in (*config.remarks, *(f"skipped: {why}" for why in dict.fromkeys(skipped) if why)):
        log.warning("warning: %s", remark)
    by_number = tally.channels()
    if not by_number:
        raise InputError(f"{input_names(paths)}: there are no waveforms to calibrate with")
    is_numbered = "channel" in {column.name for column in plan.layout}
    return CountedRun({n if is_numbered else None: one for n, one in by_number.items()}, config)


class _Tally:
    """How often each channel had each set of flags in each fine bin. Threads may share one.

    A *key* is a channel, a set of flags and a fine bin of the count, packed into one integer. Only
    the keys that occur are kept, so the memory does not grow with the run.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._keys = np.zeros(0, np.int64)
        self._events = np.zeros(0, np.int64)
        self._waiting: list[Ints] = []
        self._n_waiting = 0

    def add(self, records: ak.Array) -> None:
        """Count the waveforms of these reconstructed records."""
        channels, flags, counts = (
            ak.to_numpy(ak.ravel(records[name])) for name in ("channel", "flags", "n_photons")
        )
        flags = flags % _N_FLAG_SETS + _PLUGINS_FLAG * (flags >= _N_FLAG_SETS)
        # Without EMPTY, that flag only says that earlier settings lack this channel's scale.
        flags = np.where(flags & Flag.EMPTY, flags, flags & ~int(Flag.UNCOVERED))
        keys = channels.astype(np.int64) * _KEYS_PER_CHANNEL + flags * N_FINE_BINS
        with self._lock:
            self._waiting.append(keys + fine_bins(counts))
            self._n_waiting += len(keys)
            if self._n_waiting > max(_MOST_WAITING, len(self._keys) // 4):
                self._merge()

    def channels(self) -> dict[int, ChannelCounts]:
        """All that was counted, for each channel. The threads must have ended."""
        self._merge()
        channels, within = np.divmod(self._keys, _KEYS_PER_CHANNEL)
        flags, bins = np.divmod(within, N_FINE_BINS)
        numbers, firsts = np.unique(channels, return_index=True)
        parts = (np.split(column, firsts[1:]) for column in (flags, bins, self._events))
        return {
            number: ChannelCounts(*columns)
            for number, *columns in zip(numbers.tolist(), *parts, strict=False)
        }

    def _merge(self) -> None:
        """Add the waiting keys to the sorted list of distinct keys and their numbers of events."""
        events = np.concatenate([self._events, np.ones(self._n_waiting, np.int64)])
        keys = np.concatenate([self._keys, *self._waiting])
        self._keys, places = np.unique(keys, return_inverse=True)
        self._events = np.bincount(places, weights=events).astype(np.int64)
        self._waiting = []
        self._n_waiting = 0
