"""From the chosen columns to waveforms, with their channels and times."""

import math
from dataclasses import replace

import numpy as np

from sipmreco._errors import InputError, SettingsError
from sipmreco._hooks.source import MAX_SAMPLES_PER_WAVEFORM, Waveforms
from sipmreco._io.root import graphs
from sipmreco._io.root.boards import Boards
from sipmreco._io.root.choosing import channel_numbers, named
from sipmreco._io.root.input_keys import NS_PER_UNIT, RootSettings
from sipmreco._io.root.nested import Nested, gather, offsets_of, positions
from sipmreco._io.root.tables import InputColumn, Table
from sipmreco._physics.jit import Floats, Ints

_STEP_RANGE_NS = (0.999e-3, 1.001e6)
_STEP_TOLERANCE = 0.02


def is_compass(table: Table) -> bool:
    """Whether this is the tree of CAEN's CoMPASS, which has one channel in each entry."""
    names = {column.name for column in table.columns}
    is_whole = table.name.startswith("Data") and {"Channel", "Timestamp"} <= names
    return is_whole or {"Board", "Channel", "Samples"} <= names


class WaveformReader:
    """Reads the waveforms in the chosen columns of one table, as the settings lay them out."""

    def __init__(self, table: Table, columns: list[InputColumn], settings: RootSettings) -> None:
        self._table = table
        self._columns = columns
        self._settings = settings
        self._path = table.path
        self.n_entries = table.n_entries
        self._times = self._time_columns()
        self._numbers = self._channel_column()
        self.boards = Boards(table, settings, self._numbers)
        self._labels = self._fixed_channels()
        self._is_single = self._holds_one_waveform()
        for column in columns:
            self._refuse_too_long((column.shape[-1] or 0) // (settings.flat_channels or 1), column)

    def read(self, start: int, stop: int) -> Waveforms:
        """The waveforms of these entries."""
        numbers = None if self._numbers is None else self._numbers.read(start, stop)
        rows = _interleave([self._rows(column, start, stop, numbers) for column in self._columns])
        per_entry = np.diff(rows.levels[0])
        lengths = np.diff(rows.levels[1])
        self._refuse_too_long(lengths.max(initial=0), self._columns[0])
        waveforms = Waveforms(
            samples=rows.values,
            offsets=rows.levels[1],
            per_entry=per_entry,
            channel=self._channels(numbers, per_entry, start),
        )
        if self.boards.stride:
            channels = positions(per_entry) if waveforms.channel is None else waveforms.channel
            waveforms = replace(waveforms, channel=self.boards.numbered(channels, per_entry, start))
        if self._times:
            waveforms = self._with_times(waveforms, per_entry, start)
        if self._settings.select_channels is not None:
            waveforms = _select(waveforms, per_entry, self._settings.select_channels)
        return replace(waveforms, per_entry=None) if self._is_single else waveforms

    def _time_columns(self) -> list[InputColumn]:
        """The columns with time steps or times: none, one for all waveforms, or one for each."""
        settings = self._settings
        table = self._table
        if table.kind == graphs.KIND and not settings.time_branches:
            if settings.sample_ns is None and settings.time_unit is None:
                raise SettingsError(
                    f"{self._path}: the unit of the graphs' x axis is never guessed: set "
                    "input.time_unit (s, ms, us, ns or ps), or input.sample_ns"
                )
            return [] if settings.time_unit is None else [table.column("x")]
        columns = [column for name in settings.time_branches for column in named(table, name)]
        if len(columns) not in (0, 1, len(self._columns)):
            raise SettingsError(
                f"{self._path}: input.time_branch names {len(columns)} branches for "
                f"{len(self._columns)} of waveforms; give one for all, or one for each"
            )
        for column in columns:
            self._require_numbers(column, "time_branch")
        return columns

    def _channel_column(self) -> InputColumn | None:
        """The column with the channel numbers: the one that the settings name, or CoMPASS's."""
        name = self._settings.channel_branch
        if name is None:
            if not is_compass(self._table) or [len(c.shape) for c in self._columns] != [1]:
                return None
            name = "Channel"
        self._require_numbers(self._table.column(name), "channel_branch")
        return self._table.column(name)

    def _require_numbers(self, column: InputColumn, key: str) -> None:
        if column.dtype.kind not in "iuf":
            raise SettingsError(
                f"{self._path}: input.{key} '{column.name}' holds {column.type_name}, not numbers"
            )

    def _fixed_channels(self) -> list[int] | None:
        """The channel numbers, where every entry has the same."""
        shapes = [column.shape[:-1] for column in self._columns]
        if self._numbers is not None or any(None in shape for shape in shapes):
            return None
        count = sum(math.prod(size or 0 for size in shape) for shape in shapes)
        count *= self._settings.flat_channels or 1
        if count == len(self._columns) and not any(shapes):
            return channel_numbers(self._columns)
        return list(range(count))

    def _holds_one_waveform(self) -> bool:
        """Whether every entry gives exactly one waveform, so that results need not be lists."""
        chosen = self._settings.select_channels
        if self._labels is not None and self._settings.board_branch:
            return len(self._labels) == 1 and not chosen
        if self._labels is None:
            shapes = [len(column.shape) for column in self._columns]
            one_number = self._numbers is not None and not self._numbers.shape
            return one_number and shapes == [1] and not (chosen or self._settings.flat_channels)
        if missing := sorted(set(chosen or ()) - set(self._labels)):
            present = ", ".join(map(str, self._labels[:64]))
            raise SettingsError(
                f"{self._path}: input.select_channels: there is no channel {missing[0]}, "
                f"only {present}"
            )
        return len(set(chosen or self._labels)) == 1

    def _refuse_too_long(self, length: int, column: InputColumn) -> None:
        if length > MAX_SAMPLES_PER_WAVEFORM:
            raise InputError(
                f"{self._path}: branch '{column.name}' has a waveform of {length} samples; "
                f"the limit is {MAX_SAMPLES_PER_WAVEFORM}"
            )

    def _rows(self, column: InputColumn, start: int, stop: int, numbers: Nested | None) -> Nested:
        """A column as [entry][waveform][sample], with channels that lie end to end cut apart."""
        rows = _as_rows(column.read(start, stop))
        is_one_flat_array = len(column.shape) == 1 and len(self._columns) == 1
        if self._settings.flat_channels is not None:
            pieces = np.full(len(rows.levels[1]) - 1, self._settings.flat_channels)
        elif is_one_flat_array and numbers is not None and numbers.levels:
            pieces = numbers.counts(len(numbers.levels))
        else:
            return rows
        lengths = np.diff(rows.levels[1])
        each = lengths // np.maximum(pieces, 1)
        uneven = np.flatnonzero(each * pieces != lengths)
        if uneven.size:
            row = uneven[0]
            raise InputError(
                f"{self._path}: entry {_entry_of(row, rows.levels[0], start)} of '{column.name}' "
                f"has {lengths[row]} samples, which do not divide into {pieces[row]} channels"
            )
        entry_offsets = offsets_of(pieces)[rows.levels[0]]
        waveform_offsets = offsets_of(np.repeat(each, pieces))
        return Nested(rows.values, (entry_offsets, waveform_offsets))

    def _channels(self, numbers: Nested | None, per_entry: Ints, start: int) -> Ints | None:
        """The channel of each waveform; None where that is its position in the entry."""
        if numbers is None or self._numbers is None:
            if self._labels is None or self._labels == list(range(len(self._labels))):
                return None
            return np.tile(np.array(self._labels, np.int64), len(per_entry))
        counts = numbers.counts(len(numbers.levels))
        where = f"'{self._numbers.name}'"
        wrong = np.flatnonzero(counts != per_entry)
        if wrong.size:
            raise InputError(
                f"{self._path}: entry {start + wrong[0]} has {per_entry[wrong[0]]} waveforms, "
                f"but {counts[wrong[0]]} channel numbers in {where}"
            )
        with np.errstate(invalid="ignore"):
            channels = numbers.values.astype(np.int64)
        if (channels != numbers.values).any():
            raise InputError(f"{self._path}: the channel numbers in {where} are not whole numbers")
        return channels

    def _with_times(self, waveforms: Waveforms, per_entry: Ints, start: int) -> Waveforms:
        """The waveforms with what their time branches hold: a step each, or each sample's time."""
        stop = start + len(per_entry)
        stored = _interleave([_as_rows(column.read(start, stop)) for column in self._times])
        scale = NS_PER_UNIT[self._settings.time_unit or "ns"]
        times = Nested(stored.values.astype(np.float64) * scale, stored.levels)
        n_values = times.counts(2)
        entry = np.repeat(np.arange(len(per_entry)), per_entry)
        n_samples = np.diff(waveforms.offsets[offsets_of(per_entry)])
        one_each = (n_values == 1) | (n_values == per_entry) | (per_entry == 0)
        are_fewer_than_samples = (n_values[entry] < n_samples[entry]).any()
        are_steps = not self._times[0].shape or (one_each.all() and are_fewer_than_samples)
        if not are_steps:
            times_ns = self._times_of_samples(waveforms, times, per_entry, start)
            return replace(waveforms, times_ns=times_ns)
        self._refuse_mismatch(~one_each, start)
        within = np.where(n_values[entry] > 1, positions(per_entry), 0)
        steps = times.values[offsets_of(n_values)[entry] + within]
        self._check_steps(steps)
        return replace(waveforms, sample_ns=steps)

    def _times_of_samples(
        self, waveforms: Waveforms, times: Nested, per_entry: Ints, start: int
    ) -> Floats:
        """Each sample's time, from a row of `times` for each waveform or one for its entry."""
        filled = np.diff(waveforms.offsets) > 0  # an empty waveform needs no times
        lengths = np.diff(waveforms.offsets)[filled]
        entry = np.repeat(np.arange(len(per_entry)), per_entry)[filled]
        n_rows = times.counts(1)
        shared = n_rows[entry] == 1
        self._refuse_mismatch(~shared & (n_rows != per_entry)[entry], start, entry)
        rows = times.levels[0][entry] + np.where(shared, 0, positions(per_entry)[filled])
        available = np.diff(times.levels[1])[rows]
        # One time array may be flattened as the channels are.
        n_samples = np.diff(waveforms.offsets[offsets_of(per_entry)])
        flattened = shared & (available == n_samples[entry])
        before = waveforms.offsets[:-1][filled] - offsets_of(n_samples)[entry]
        firsts = times.levels[1][rows] + np.where(flattened, before, 0)
        self._refuse_mismatch(available < lengths, start, entry)
        spans = times.values[firsts + lengths - 1] - times.values[firsts]
        self._check_steps(spans / np.maximum(lengths - 1, 1))
        return gather(times.values, firsts, lengths)

    def _refuse_mismatch(self, wrong: np.ndarray, start: int, entry: Ints | None = None) -> None:
        """Refuse times that do not fit. `wrong` is by entry, or by waveform if `entry` is given."""
        if wrong.any():
            first = wrong.argmax() if entry is None else entry[wrong.argmax()]
            raise InputError(
                f"{self._path}: in entry {start + first}, time_branch '{self._times[0].name}' "
                "holds neither a time step nor a time for every sample"
            )

    def _check_steps(self, steps_ns: Floats) -> None:
        """Refuse time steps that are all implausible, or that all contradict `input.sample_ns`.

        A wrong unit spoils every step. Single bad ones are flagged later, not refused.
        """
        steps_ns = steps_ns[np.isfinite(steps_ns) & (steps_ns > 0)]
        if not len(steps_ns):
            return
        found = (
            f"{self._path}: '{self._times[0].name}', read in {self._settings.time_unit or 'ns'}, "
            f"gives a time step of {np.median(steps_ns):.4g} ns"
        )
        if not ((steps_ns >= _STEP_RANGE_NS[0]) & (steps_ns <= _STEP_RANGE_NS[1])).any():
            raise SettingsError(f"{found}; check input.time_unit (s, ms, us, ns or ps)")
        stated = self._settings.sample_ns
        if stated is not None and (abs(steps_ns / stated - 1) > _STEP_TOLERANCE).all():
            raise SettingsError(f"{found}, but input.sample_ns is {stated:g}; give only one")


def _entry_of(row: int, borders: Ints, start: int) -> int:
    return start + int(np.searchsorted(borders, row, "right")) - 1


def _as_rows(entries: Nested) -> Nested:
    """The entries with exactly two levels of lists.

    A scalar becomes one row of one value, and outer levels are merged.
    """
    inner = entries.levels[-1] if entries.levels else np.arange(len(entries) + 1, dtype=np.int64)
    outer = offsets_of(entries.counts(max(len(entries.levels) - 1, 0)))
    return Nested(entries.values, (outer, inner))


def _interleave(parts: list[Nested]) -> Nested:
    """Each entry with the rows of the first part, then those of the second, and so on."""
    if len(parts) == 1:
        return parts[0]
    entries = np.concatenate([np.repeat(np.arange(len(part)), part.counts(1)) for part in parts])
    order = np.argsort(entries, kind="stable")
    joined = Nested.join(parts)
    lengths = np.diff(joined.levels[1])[order]
    outer = np.sum([part.levels[0] for part in parts], axis=0)
    return Nested(joined.take(order, lengths), (outer, offsets_of(lengths)))


def _select(waveforms: Waveforms, per_entry: Ints, chosen: tuple[int, ...]) -> Waveforms:
    """Only the waveforms of the `chosen` channels."""
    channel = positions(per_entry) if waveforms.channel is None else waveforms.channel
    keep = np.isin(channel, chosen)
    starts = waveforms.offsets[:-1][keep]
    lengths = np.diff(waveforms.offsets)[keep]
    steps = waveforms.sample_ns
    times = waveforms.times_ns
    return Waveforms(
        samples=gather(waveforms.samples, starts, lengths),
        offsets=offsets_of(lengths),
        per_entry=np.diff(offsets_of(keep)[offsets_of(per_entry)]),
        channel=channel[keep],
        sample_ns=None if steps is None else steps[keep],
        times_ns=None if times is None else gather(times, starts, lengths),
    )
