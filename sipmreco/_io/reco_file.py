"""The output file: the trees `reco` and `meta`."""

import json
import sys
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, fields, replace
from itertools import pairwise
from typing import Any, get_type_hints

import awkward as ak
import uproot

from sipmreco._errors import InputError
from sipmreco._io import columns
from sipmreco._io.columns import Checksum, Column, Layout, Rows
from sipmreco._io.root.opening import open_root, reading
from sipmreco._io.uproot_internals import reserve_text
from sipmreco._io.urls import public_name

FORMAT_VERSION = 2
"""Version 2 differs only in `_AS_ABOVE`, so rows without it are written as version 1."""
_KIND = "reco"
_PIECE_BYTES = 2**22
_META_TEXT_BYTES = 2**20
_COPIED_TEXT_BYTES = 2**10
_NO_TEXT = "-"  # uproot cannot read an empty string once ROOT has copied it
_AS_ABOVE = "as in the row above"
_LARGE_SETTINGS = 2**16
_TEXT = ak.Array([""]).type.content  # a type given by its name is slow to parse
_META_TYPES = {int: "int64", bool: "bool", str: _TEXT}


@dataclass(frozen=True, kw_only=True)
class MetaRow:
    """What one input gave to an output. The fields are the branches of `meta`."""

    format_version: int = 1
    kind: str = _KIND
    settings: str
    versions: str
    branches: str
    input: str
    uuid: str
    input_index: int
    input_entries: int
    entry_start: int
    entry_stop: int
    skipped: bool
    skip_reason: str
    run_id: str
    part: int
    n_parts: int
    checksum: int = 0

    @property
    def size(self) -> int:
        """The number of entries in `reco`."""
        return self.entry_stop - self.entry_start

    @property
    def layout(self) -> Layout:
        """The columns of `reco`."""
        return tuple(Column(**column) for column in json.loads(self.branches))

    def signed(self, checksum: Checksum) -> "MetaRow":
        """This row, with a checksum that covers itself and its entries."""
        unsigned = replace(self, checksum=0)
        as_text = json.dumps(asdict(unsigned))
        return replace(self, checksum=checksum.value(as_text))


def describe_layout(layout: Layout) -> str:
    """The text of `MetaRow.branches`."""
    return json.dumps([asdict(column) for column in layout])


def write_trees(
    directory: Any, layout: Layout, sections: Iterable[tuple[MetaRow, Iterable[Rows]]]
) -> None:
    """Write `reco` and `meta` from each input's row and entries."""
    stored = columns.branches(layout)
    counters = {column.name: column.counter for column in stored}
    tree = directory.mktree(
        "reco",
        {column.name: _branch_type(column) for column in stored},
        title="Photon counts, one entry for each input entry",
        counter_name=counters.get,
    )
    # Floats hardly compress: ZLIB would take 15 times as long, to save 5 %. The file's header
    # keeps ZLIB, the default of `hadd`, which then copies baskets instead of entries.
    tree.compression = uproot.LZ4(1)
    reserve_text(tree, _COPIED_TEXT_BYTES)
    meta: list[MetaRow] = []

    def all_entries() -> Iterator[Rows]:
        for row, pieces in sections:
            checksum = Checksum(layout)
            for rows in pieces:
                checksum.add(rows)
                yield rows
            is_repeated = bool(meta) and _repeats_conditions(row, meta[-1])
            versioned = replace(row, format_version=2 if is_repeated else 1)
            meta.append(versioned.signed(checksum))

    for rows in _in_large_pieces(all_entries()):
        tree.extend({column.name: columns.to_branch(column, rows) for column in stored})
    _write_meta(directory, meta)


def _repeats_conditions(row: MetaRow, above: MetaRow) -> bool:
    """Whether this row of `meta` may refer to the settings of the row above.

    A large table of conditions in the row of each input would outweigh the counts.
    """
    is_large = len(row.settings) > _LARGE_SETTINGS and "\n[conditions]\n" in row.settings
    return is_large and row.settings == above.settings


def _write_meta(directory: Any, meta: list[MetaRow]) -> None:
    meta = [replace(row, settings=_AS_ABOVE) if row.format_version > 1 else row for row in meta]
    types = {name: _META_TYPES[kind] for name, kind in get_type_hints(MetaRow).items()}
    tree = directory.mktree("meta", types, title="One entry for each input")
    reserve_text(tree, _META_TEXT_BYTES)
    row_bytes = len(meta[-1].settings) + len(meta[-1].branches)
    step = _PIECE_BYTES // row_bytes + 1
    for start in range(0, len(meta), step):
        rows = meta[start : start + step]
        tree.extend(
            {name: ak.Array([_stored(getattr(row, name)) for row in rows]) for name in types}
        )


def _stored(value: object) -> object:
    return _NO_TEXT if value == "" else value


def _restored(value: Any) -> Any:
    return "" if value == _NO_TEXT else value


def _branch_type(column: Column) -> Any:
    if column.text:
        return _TEXT
    kind = ak.types.NumpyType(column.dtype)
    for size in reversed(column.shape):
        kind = ak.types.RegularType(kind, size)
    return ak.types.ListType(kind) if column.counter else kind


def _in_large_pieces(pieces: Iterable[Rows]) -> Iterator[Rows]:
    """The same entries, joined into pieces that are worth a basket."""
    waiting: list[Rows] = []
    n_bytes = 0
    for rows in pieces:
        waiting.append(rows)
        # An array costs some bytes beside its values, which counts where chunks are tiny.
        n_bytes += sum(values.nbytes + 256 for values in rows.values())
        if n_bytes >= _PIECE_BYTES:
            yield columns.join_rows(waiting)
            waiting = []
            n_bytes = 0
    if waiting:
        yield columns.join_rows(waiting)


@dataclass(frozen=True)
class Section:
    """A row of `meta` in the output `path`, whose entries in `reco` begin at `first`."""

    path: str
    row: MetaRow
    first: int

    def entries(self) -> Iterator[Rows]:
        """The entries, basket by basket. Damage raises `InputError`, at the latest at the end."""
        first = self.first
        last = first + self.row.size
        with open_root(self.path) as directory, reading(self.path):
            tree = directory["reco"]
            layout = self.row.layout
            checksum = Checksum(layout)
            inner = (edge for edge in tree.common_entry_offsets() if first < edge < last)
            for start, stop in pairwise(sorted({first, *inner, last})):
                rows: Rows = {}
                for column in columns.branches(layout):
                    array = tree[column.name].array(entry_start=start, entry_stop=stop)
                    # A stored counter comes first and stays, so that it is verified too.
                    rows = columns.from_branch(column, array) | rows
                checksum.add(rows)
                yield rows
            if self.row.signed(checksum) != self.row:
                raise ValueError("its content does not match its checksum")


def read_sections(path: str) -> list[Section]:
    """The rows of an output's `meta`. Each is verified only when its entries are read."""
    with open_root(path) as directory, reading(path):
        if "reco" not in directory or "meta" not in directory:
            raise InputError(f"{public_name(path)}: is not an output of `sipmreco reco`")
        tree = directory["meta"]
        version = tree["format_version"].array(library="np").max()
        if version > FORMAT_VERSION:
            raise InputError(
                f"{public_name(path)}: has format version {version}, which needs a newer sipmreco"
            )
        stored = {field.name: tree[field.name].array().to_list() for field in fields(MetaRow)}
        sections = list[Section]()
        first = 0
        for index in range(tree.num_entries):
            row = MetaRow(**{name: _restored(values[index]) for name, values in stored.items()})
            settings = sections[-1].row.settings if row.settings == _AS_ABOVE else row.settings
            # Thousands of parts then share one copy of their settings.
            row = replace(row, settings=sys.intern(settings))
            sections.append(Section(path, row, first))
            first += row.size
        found = directory["reco"].num_entries
        if found != first:
            raise ValueError(f"it holds {found} entries instead of {first}")
        return sections
