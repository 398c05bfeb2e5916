"""The columns of a TTree."""

import re
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import uproot

from sipmreco._errors import SipmrecoError
from sipmreco._io.root import serialized
from sipmreco._io.root.nested import Nested
from sipmreco._io.root.tables import InputColumn, Shape, Table, dotted_name, leaves_of

_Load = Callable[[int, int], Nested]
_Part = tuple[tuple[str, ...], Shape, np.dtype[Any], _Load]

_TYPE_LETTERS = {"B": "i1", "S": "i2", "I": "i4", "L": "i8", "F": "f4", "D": "f8", "O": "?"}
_TARRAYS = {f"TArray{letter}": _TYPE_LETTERS[letter] for letter in "SILFD"}
_TARRAYS |= {"TArrayC": "i1", "TArrayL64": "i8"}


def ttree_table(path: str, name: str, tree: Any) -> Table:
    """Every branch that holds data, with the members of leaf lists and classes one by one."""
    table = Table(path, name, "TTree", tree.num_entries)
    for steps, branch in _data_branches(tree, ()):
        branch_name = dotted_name(steps)
        try:
            parts = list(_parts(branch, table))
        except (SipmrecoError, MemoryError):
            raise
        except Exception:  # uproot has many ways to say that it does not know a type
            parts = []
        if not parts:
            table.unreadable[branch_name] = str(branch.all_members.get("fClassName", "unknown"))
            continue
        borders = np.asarray(branch.entry_offsets, np.int64)
        leaf_names = [leaf.member("fName") for leaf in branch.member("fLeaves")]
        for fields, shape, dtype, load in parts:
            aliases = () if fields else (branch.name, *leaf_names[:1])
            inside = bool(fields) and branch.classname != "TBranch"
            full_name = ".".join((branch_name, *fields))
            table.columns.append(
                InputColumn(path, full_name, dtype, shape, load, borders, aliases, inside)
            )
    return table


def _data_branches(parent: Any, steps: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Each branch without sub-branches, with the names that lead to it."""
    for branch in parent.branches:
        if branch.branches:
            yield from _data_branches(branch, (*steps, branch.name))
        else:
            yield (*steps, branch.name), branch


def _parts(branch: Any, table: Table) -> Iterator[_Part]:
    """The columns of a branch: for each, the members that lead to it, shape, type and reader."""
    leaves = branch.member("fLeaves")
    if len(leaves) > 1 and any(leaf.member("fLeafCount") is not None for leaf in leaves):
        yield from _counted_leaf_list(branch, table)
        return
    interpretation = branch.interpretation
    if len(leaves) > 1 and any(len(_fixed_sizes(leaf)) > 1 for leaf in leaves):
        interpretation = _whole_leaf_list(leaves)
    fields: tuple[str, ...]
    if isinstance(interpretation, uproot.AsDtype):
        stored = interpretation.to_dtype
        members: list[tuple[str, ...]] = [(name,) for name in stored.names or ()]
        for fields in members or [()]:
            item = stored[fields[0]] if fields else stored
            native = item.base.newbyteorder("=")
            yield fields, item.shape, native, partial(_load_fixed, branch, interpretation, fields)
    elif branch.typename in _TARRAYS:
        dtype = np.dtype(_TARRAYS[branch.typename])
        yield (), (None,), dtype, _fast_if_it_fits(branch, partial(serialized.tarray, dtype=dtype))
    else:
        for fields, shape, dtype in leaves_of(interpretation.awkward_form(branch.file)):
            load: _Load = partial(_load_by_uproot, branch, fields)
            if re.fullmatch(r"(std::vector<){2}(u?int\d+_t|float|double)>>", branch.typename):
                load = _fast_if_it_fits(branch, partial(serialized.vector_of_vectors, dtype=dtype))
            yield fields, shape, dtype, load


def _whole_leaf_list(leaves: Any) -> Any:
    """How to read a list such as `time/l:trace[8][1024]/s`, of which uproot drops a dimension."""
    items = [(leaf.name, leaf.dtype.newbyteorder(">"), leaf.fixed) for leaf in map(_leaf, leaves)]
    return uproot.AsDtype(np.dtype(items))


def _load_fixed(
    branch: Any, interpretation: Any, fields: tuple[str, ...], start: int, stop: int
) -> Nested:
    array = branch.array(interpretation, entry_start=start, entry_stop=stop, library="np")
    return Nested.from_numpy(array[fields[0]] if fields else array)


def _load_by_uproot(branch: Any, fields: tuple[str, ...], start: int, stop: int) -> Nested:
    array = branch.array(entry_start=start, entry_stop=stop)
    return Nested.from_awkward(array[fields] if fields else array)


def _load_bytes(branch: Any, start: int, stop: int) -> Nested:
    as_bytes = uproot.AsJagged(uproot.AsDtype("u1"))
    return Nested.from_awkward(branch.array(as_bytes, entry_start=start, entry_stop=stop))


def _fast_if_it_fits(branch: Any, parse: Callable[[Nested], Nested]) -> _Load:
    """A reader that parses the branch's bytes itself if it can, and else leaves it to uproot.

    Inside some classes ROOT adds headers: the first entry shows whether `parse` applies.
    """

    @cache
    def fits() -> bool:
        first = _load_bytes(branch, 0, 1)
        try:
            parse(first)
        except ValueError:
            return False
        return True

    def load(start: int, stop: int) -> Nested:
        if fits():
            return parse(_load_bytes(branch, start, stop))
        return _load_by_uproot(branch, (), start, stop)

    return load


def _counted_leaf_list(branch: Any, table: Table) -> Iterator[_Part]:
    """The leaves of a list such as `n/I:wave[n]/S`, for which uproot has no reader."""
    leaves = [_leaf(leaf) for leaf in branch.member("fLeaves")]
    elsewhere = {leaf.counter for leaf in leaves if leaf.counter} - {leaf.name for leaf in leaves}

    def load(wanted: serialized.Leaf, start: int, stop: int) -> Nested:
        counters = {
            name: table.column(name).read(start, stop).values.astype(np.int64) for name in elsewhere
        }
        return serialized.leaf_of_list(_load_bytes(branch, start, stop), leaves, wanted, counters)

    for leaf in leaves:
        shape = (None, *leaf.fixed) if leaf.counter else leaf.fixed
        yield (leaf.name,), shape, leaf.dtype, partial(load, leaf)


def _leaf(leaf: Any) -> serialized.Leaf:
    code = _TYPE_LETTERS[leaf.classname.removeprefix("TLeaf").replace("G", "L")]
    counter = leaf.member("fLeafCount")
    return serialized.Leaf(
        name=leaf.member("fName"),
        dtype=np.dtype(code.replace("i", "u") if leaf.member("fIsUnsigned") else code),
        fixed=_fixed_sizes(leaf),
        counter=None if counter is None else counter.member("fName"),
    )


def _fixed_sizes(leaf: Any) -> tuple[int, ...]:
    """The numbers in a leaf's brackets: (2, 1024) for `wave[n][2][1024]`."""
    return tuple(int(size) for size in re.findall(r"\[(\d+)\]", leaf.member("fTitle")))
