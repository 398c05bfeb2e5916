"""Finding the tree and the branches that hold the waveforms."""

import fnmatch
import re
from collections.abc import Iterator, Sequence
from enum import Enum
from itertools import pairwise

import numpy as np

from sipmreco._errors import InputError, SettingsError
from sipmreco._io.inputs import natural_key
from sipmreco._io.root import charges, graphs
from sipmreco._io.root.catalogue import Catalogue
from sipmreco._io.root.input_keys import RootSettings
from sipmreco._io.root.nested import Nested
from sipmreco._io.root.sample_rows import as_events
from sipmreco._io.root.tables import InputColumn, Table, names_of
from sipmreco._messages import Message, Setting

FEWEST_SAMPLES = 16
_PROBED_ENTRIES = 8
_PROBED_ROWS = 256
_TREE = Setting("input.tree")
_BRANCH = Setting("input.branch")
_SAMPLE_ROWS = "For a tree with one row for each sample, set input.event_branch"
_CHARGES = "For charges in place of waveforms, set input.charge_branch"


class Content(Enum):
    """What a few entries of an array look like."""

    TRACE = "waveforms"
    FLAT = "flat: a dead channel?"
    EMPTY = "no samples"
    REPEATED = "the same in every entry: an average?"
    TIME = "rises steadily: a time axis"
    SHORT = "too short for a waveform"
    UNREADABLE = "cannot be read"


def classify(table: Table, column: InputColumn) -> Content:
    """What a column holds: by its first entries or, if these are blank, the middle or last."""
    if _is_always_short(column):
        return Content.SHORT
    verdict = Content.EMPTY
    try:
        for probe in _probes(table, column):
            if len(probe.values):
                verdict = _classify_entries(probe)
            if verdict not in (Content.EMPTY, Content.FLAT, Content.SHORT):
                break
    except InputError:
        # A damaged branch stays a candidate, lest another be taken in its place.
        return Content.UNREADABLE if column.inside_object else Content.TRACE
    finally:
        column.release()  # a basket for each of many branches would fill the memory
    return verdict


def candidates(table: Table, among: list[InputColumn] | None = None) -> list[InputColumn]:
    """The arrays that may be waveforms. A dead channel is one: another file may have it alive."""
    arrays = [column for column in (table.columns if among is None else among) if column.is_array]
    content = {column: classify(table, column) for column in arrays}
    likely = {Content.TRACE, Content.FLAT, Content.EMPTY}
    if Content.TRACE not in content.values():
        likely.add(Content.REPEATED)
    return [column for column in arrays if content[column] in likely]


def choose(catalogue: Catalogue, settings: RootSettings) -> tuple[Table, list[InputColumn]]:
    """The table and its waveform columns. Where there is more than one choice, it lists them."""
    wanted = settings.charge_branches or settings.branches
    if settings.tree is not None:
        table = catalogue.table(catalogue.full_name(settings.tree), wanted)
    else:
        table = _only_table(catalogue, wanted)
    if table.kind == graphs.KIND:
        return table, [table.column("y")]
    return choose_columns(table, settings)


def choose_columns(table: Table, settings: RootSettings) -> tuple[Table, list[InputColumn]]:
    """The waveform columns, and their table with one entry for each event."""
    if settings.charge_branches:
        named_columns = [one for name in settings.charge_branches for one in named(table, name)]
        return table, charges.as_waveforms(named_columns)
    wanted = settings.branches
    if settings.has_sample_rows:
        if not wanted:
            raise SettingsError(
                Message(f"{table.path}: name the branch of the samples with ", _BRANCH)
            )
        names = (*wanted, *settings.time_branches)
        per_sample = [column for name in names for column in named(table, name)]
        table = as_events(table, settings, per_sample)
    other_names = list(settings.time_branches)
    if settings.channel_branch:
        other_names.append(settings.channel_branch)
    others = [column for name in other_names for column in named(table, name)]
    if not wanted:
        among = [column for column in table.columns if column not in others]
        return table, [_only_waveforms(table, among)]
    columns = [column for name in wanted for column in _waveforms_named(table, name, others)]
    for column in columns:
        if not column.is_array:
            raise InputError(
                f"{table.path}: branch '{column.name}' holds {column.type_name}, not an array of "
                f"samples; the likely ones are: {names_of(candidates(table)) or 'none'}. "
                f"{_SAMPLE_ROWS}. {_CHARGES}"
            )
        if columns.count(column) > 1:
            raise SettingsError(f"{table.path}: input.branch names '{column.name}' twice")
    return table, columns


def named(table: Table, name: str) -> list[InputColumn]:
    """The column of this name, or those that match this pattern, in natural order."""
    return _matches(table, name) or [table.column(name)]


def has_branch(table: Table, name: str) -> bool:
    """Whether a column, a class or a match of a pattern goes by this name."""
    return bool(table.find(name) or table.members(name) or _matches(table, name))


def channel_numbers(columns: list[InputColumn]) -> list[int]:
    """The channel of each column that holds one."""
    return numbers_in_names([column.name for column in columns])


def numbers_in_names(names: Sequence[str]) -> list[int]:
    """A channel number for each name.

    It is the one number in which the names differ, or that of a lone name such as `ch3`.
    Otherwise it is the name's position.
    """
    pieces = [re.split(r"([0-9]{1,9})", name) for name in names]
    differ_only_in_numbers = len({tuple(piece[::2]) for piece in pieces}) == 1
    if differ_only_in_numbers:
        numbers_by_name = [[int(digits) for digits in piece[1::2]] for piece in pieces]
        numbers_by_place = zip(*numbers_by_name, strict=True)
        varying = [list(numbers) for numbers in numbers_by_place if len(set(numbers)) > 1]
        if len(varying) == 1 and len(set(varying[0])) == len(names):
            return varying[0]
    alone = re.search(r"(?<![a-z])ch(?:an(?:nel)?)?_?([0-9]{1,9})", names[0], re.I)
    if alone and len(names) == 1:
        return [int(alone[1])]
    return list(range(len(names)))


def may_number_channels(column: InputColumn) -> bool:
    """Whether a column's type and name suit channel numbers."""
    last = column.name.rpartition(".")[2].lower().replace("_", "")
    names = ("ch", "chan", "channel", "channels", "channelid", "chid", "channelnumber")
    return column.dtype.kind in "iu" and last in names


def _is_always_short(column: InputColumn) -> bool:
    """Whether its arrays have a fixed length that is too short for a waveform."""
    length = column.shape[-1]
    return length is not None and 0 < length < FEWEST_SAMPLES


def _probes(table: Table, column: InputColumn) -> Iterator[Nested]:
    """A few entries from the start, the middle and the end of a column."""
    last = max(table.n_entries - _PROBED_ENTRIES, 0)
    for start in sorted({0, last // 2, last}):
        yield column.read(start, min(start + _PROBED_ENTRIES, table.n_entries))


def _classify_entries(entries: Nested) -> Content:
    borders = entries.levels[-1][: _PROBED_ROWS + 1]
    rows = [entries.values[start:stop] for start, stop in pairwise(borders) if start < stop]
    if max(map(len, rows), default=0) < FEWEST_SAMPLES:
        return Content.SHORT
    varying = [row for row in rows if (row != row[0]).any()]
    if not varying:
        return Content.FLAT
    if all(_rises_steadily(row.astype(np.float64)) for row in varying):
        return Content.TIME
    each = [entries.part(i, i + 1).values for i in range(len(entries))]
    if len(each) > 1 and all(np.array_equal(each[0], other) for other in each[1:]):
        return Content.REPEATED
    return Content.TRACE


def _rises_steadily(row: np.ndarray) -> bool:
    row = np.trim_zeros(row[np.isfinite(row)], "b")  # a fixed buffer may be partly filled
    never_falls = (row[1:] >= row[:-1]).all()
    n_rises = (row[1:] > row[:-1]).sum()
    return bool(never_falls and n_rises > 0.7 * (len(row) - 1))


def _matches(table: Table, pattern: str) -> list[InputColumn]:
    """The columns that match a pattern, in natural order; none for a plain name."""
    if table.find(pattern) or not re.search(r"[*?\[]", pattern):
        return []
    found = [
        column
        for column in table.columns
        if any(
            fnmatch.fnmatchcase(name, pattern)
            for name in (column.name, column.name.rpartition(".")[2], *column.aliases[:1])
        )
    ]
    return sorted(found, key=lambda column: natural_key(column.name))


def _waveforms_named(table: Table, name: str, others: list[InputColumn]) -> list[InputColumn]:
    """The waveforms that a name or pattern means. `others` hold times or channel numbers."""
    if matches := _matches(table, name):
        # Not by their samples: every file of a run must give the same channels.
        arrays = [column for column in matches if column.is_array and column not in others]
        long = [column for column in arrays if not _is_always_short(column)] or arrays
        not_times = [column for column in long if classify(table, column) is not Content.TIME]
        return not_times or long or matches
    members = table.members(name)
    if members and not table.find(name):
        return [_only_waveforms(table, [column for column in members if column not in others])]
    return [table.column(name)]


def _only_table(catalogue: Catalogue, wanted: tuple[str, ...]) -> Table:
    """The one table with the `wanted` branches, or with waveforms. An error lists the choices."""
    path = catalogue.path
    trees = [catalogue.table(name) for name in catalogue.trees]
    trees = [tree for tree in trees if not (tree.name == "meta" and tree.find("format_version"))]
    with_arrays = [tree for tree in trees if any(column.is_array for column in tree.columns)]
    found = [tree for tree in trees if has_branch(tree, wanted[0])] if wanted else with_arrays
    if len(found) > 1 and not wanted:
        found = [tree for tree in found if candidates(tree)] or found
    if len(found) == 1:
        return found[0]
    names = [tree.name for tree in found or with_arrays]
    if not names:
        names = [name for name in catalogue.graph_directories if _has_events(catalogue, name)]
    if len(names) == 1:
        return catalogue.table(names[0], wanted)
    if names and wanted and not found and with_arrays:
        every = [column for tree in with_arrays for column in tree.columns]
        all_trees = Table(path, ", ".join(names), "", 0, every)
        all_trees.column(wanted[0])  # raises, and suggests the nearest name in any tree
    if names:
        choices = ", ".join(f"'{name}'" for name in names[:24])
        raise SettingsError(
            Message(f"{path}: waveforms may be in any of {choices}; choose with ", _TREE)
        )
    if len(trees) == 1:
        return trees[0]
    held = ", ".join(f"{kind} '{name}'" for name, kind in list(catalogue.classes.items())[:12])
    raise InputError(f"{path}: holds no tree with waveforms; it holds {held or 'nothing'}")


def _has_events(catalogue: Catalogue, directory: str) -> bool:
    """Whether a directory holds several graphs or histograms.

    A lone histogram is more likely a spectrum than a waveform.
    """
    return catalogue.table(directory, ("*",)).n_entries > 1


def _only_waveforms(table: Table, among: list[InputColumn]) -> InputColumn:
    """The one of these columns that holds waveforms. An error says what they hold instead."""
    arrays = [column for column in among if column.is_array]
    if len(arrays) == 1 and classify(table, arrays[0]) is not Content.TIME:
        return arrays[0]
    found = candidates(table, arrays)
    if len(found) == 1 or (found and table.n_entries == 0):
        return max(found, key=lambda column: len(column.shape))
    if found:
        raise SettingsError(
            Message(
                f"{table.path}: '{table.name}' has several branches that may hold waveforms: "
                f"{names_of(found)}; choose with ",
                _BRANCH,
                " (a name, a list or a pattern)",
            )
        )
    seen = [f"'{column.name}' ({classify(table, column).value})" for column in arrays]
    seen += [f"'{name}' ({kind}, which cannot be read)" for name, kind in table.unreadable.items()]
    fault = f"{table.path}: '{table.name}' has no branch that looks like waveforms"
    if seen:
        raise InputError(
            fault + Message(f", only {', '.join(seen)}; name one with ", _BRANCH, f". {_CHARGES}")
        )
    raise InputError(f"{fault}: it holds no arrays. {_SAMPLE_ROWS}. {_CHARGES}")
