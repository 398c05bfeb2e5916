"""Sorting a run's waveforms by channel, and working on the channels side by side."""

import dataclasses
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import groupby
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from sipmreco._calibration.loading import Piece, branch_values
from sipmreco._chain.batching import channel_numbers
from sipmreco._errors import InputError, SettingsError
from sipmreco._hooks.settings_base import Tables
from sipmreco._io.root.nested import gather, offsets_of
from sipmreco._io.urls import public_name
from sipmreco._messages import Argument, Message
from sipmreco._physics.jit import Ints
from sipmreco._production.threads import default_threads
from sipmreco._settings.merging import merge
from sipmreco._settings.noise_models import TABLE as NOISE_MODELS
from sipmreco.plugin import Waveforms

_Given = TypeVar("_Given")
_Found = TypeVar("_Found")


class SortedRun(NamedTuple):
    """A run's waveforms, sorted by channel."""

    pieces: dict[int, list[Piece]]
    """Each holds one waveform for each entry, and only the settings of its channel."""
    is_numbered: bool
    """False where each entry of the run holds one waveform, which has no channel number."""
    tables: Tables
    """The settings of the first input, for all channels."""
    numbering: Tables
    """See `Piece.numbering`."""

    def only(self, channel: int | None) -> "SortedRun":
        """The run with only that channel, or with all for None."""
        if channel is None:
            return self
        if channel not in self.pieces:
            raise self._choice_needed()
        return self._replace(pieces={channel: self.pieces[channel]})

    def single(self, channel: int | None) -> tuple[int, list[Piece]]:
        """The number and the pieces of that channel. None suffices if the run has only one."""
        chosen = self.only(channel).pieces
        if len(chosen) > 1:
            raise self._choice_needed()
        return next(iter(chosen.items()))

    def _choice_needed(self) -> SettingsError:
        name = public_name(next(iter(self.pieces.values()))[0].path)
        listed = f": {list(self.pieces)[:16]}"
        return SettingsError(
            Message(f"{name}: choose one of its channels with ", Argument("channel"), listed)
        )


@dataclasses.dataclass(frozen=True)
class Workers:
    """How the channels are shared out. This changes no result."""

    jobs: int | None = None
    """The number of threads; by default as for `reco`."""
    progress: Callable[[int, int], None] | None = None
    """Hears the channels that are done, and their total."""

    def __post_init__(self) -> None:
        if self.jobs is not None and self.jobs < 1:
            raise SettingsError(Message(Argument("jobs"), f" must be at least 1, not {self.jobs}"))

    def map(
        self, work: Callable[[int, _Given], _Found], channels: Mapping[int, _Given]
    ) -> dict[int, _Found]:
        """The result of `work(number, value)` for each of the `channels`."""
        lock = threading.Lock()
        n_done = 0

        def work_and_report(number: int) -> _Found:
            nonlocal n_done
            found = work(number, channels[number])
            with lock:
                n_done += 1
                if self.progress and len(channels) > 1:
                    self.progress(n_done, len(channels))
            return found

        n_threads = min(len(channels), self.jobs or default_threads())
        if n_threads <= 1:
            return {number: work_and_report(number) for number in channels}
        pool = ThreadPoolExecutor(n_threads)
        try:
            return dict(zip(channels, pool.map(work_and_report, channels), strict=True))
        finally:  # after an error or Ctrl-C, the channels that are waiting are not begun
            pool.shutdown(cancel_futures=True)


def sort_by_channel(pieces: Iterable[Piece]) -> SortedRun:
    """Sort the waveforms of at least one piece. Their branches must hold numbers."""
    by_channel: dict[int, list[Piece]] = {}
    kinds = set()
    first = None
    for _, group in groupby(pieces, _what_must_be_alike):
        alike = list(group)
        first = first or alike[0]
        waveforms = alike[0].waveforms
        kinds.add(waveforms.per_entry is not None or waveforms.channel is not None)
        joined = _joined(alike)
        for number, positions in positions_by_channel(joined):
            piece = Piece(
                waveforms_at(joined, positions),
                first_entry=0,
                path=alike[0].path,
                tables=tables_of_channel(alike[0].tables, number),
            )
            by_channel.setdefault(number, []).append(piece)
    assert first is not None
    if not by_channel:
        raise InputError(f"{public_name(first.path)}: its entries hold no waveforms")
    if len(kinds) > 1:
        raise InputError(f"{public_name(first.path)}: some inputs have channels and some have none")
    return SortedRun(dict(sorted(by_channel.items())), kinds.pop(), first.tables, first.numbering)


def tables_of_channel(tables: Tables, number: int) -> Tables:
    """The settings of one channel, as those of a run that has no other."""
    shared = {name: table for name, table in tables.items() if name not in ("channels", "sums")}
    merged = merge(shared, tables.get("channels", {}).get(str(number), {}))
    if "per_photon" not in merged.get("energy", {}):  # the unit is only that of the others
        merged.pop("energy", None)
    if "low_gain_channel" in merged.get("input", {}):
        merged["input"] = dict(merged["input"])
        del merged["input"]["low_gain_channel"]
    if NOISE_MODELS in merged:
        models = merged[NOISE_MODELS]
        merged[NOISE_MODELS] = {key: models[key] for key in models.keys() & {str(number), number}}
    return merged


def positions_by_channel(waveforms: Waveforms) -> Iterable[tuple[int, Ints]]:
    """Each channel's number, with the positions of its waveforms."""
    channels = channel_numbers(waveforms)
    order = np.argsort(channels, kind="stable")
    numbers, firsts = np.unique(channels[order], return_index=True)
    return zip(numbers.tolist(), np.split(order, firsts[1:]), strict=False)


def waveforms_at(waveforms: Waveforms, positions: Ints) -> Waveforms:
    """The waveforms at these positions, one in each entry.

    The branches must have one value for each waveform.
    """
    starts = waveforms.offsets[positions]
    lengths = waveforms.offsets[positions + 1] - starts
    steps_ns = waveforms.sample_ns
    times_ns = waveforms.times_ns
    channels = channel_numbers(waveforms)
    return Waveforms(
        samples=gather(waveforms.samples, starts, lengths),
        offsets=offsets_of(lengths),
        channel=channels[positions],
        sample_ns=None if steps_ns is None else steps_ns[positions],
        times_ns=None if times_ns is None else gather(times_ns, starts, lengths),
        branches={name: values[positions] for name, values in waveforms.branches.items()},
    )


def _what_must_be_alike(piece: Piece) -> tuple[Any, ...]:
    """Pieces can be joined if they agree in this."""
    waveforms = piece.waveforms
    optional = (waveforms.per_entry, waveforms.channel, waveforms.sample_ns, waveforms.times_ns)
    return piece.tables, waveforms.samples.dtype, [part is None for part in optional]


def _joined(pieces: Sequence[Piece]) -> Waveforms:
    """The waveforms of all pieces, one in each entry, each with its values of the branches."""
    parts = [piece.waveforms for piece in pieces]

    def end_to_end(arrays: list[Any]) -> NDArray[Any] | None:
        return None if arrays[0] is None else np.concatenate(arrays)

    return Waveforms(
        samples=np.concatenate([part.samples for part in parts]),
        offsets=offsets_of(np.concatenate([np.diff(part.offsets) for part in parts])),
        channel=np.concatenate([channel_numbers(part) for part in parts]),
        sample_ns=end_to_end([part.sample_ns for part in parts]),
        times_ns=end_to_end([part.times_ns for part in parts]),
        branches={
            name: np.concatenate([branch_values(piece, name) for piece in pieces])
            for name in parts[0].branches
        },
    )
