"""Joining parts into one output, with nothing lost or counted twice."""

import itertools
import tomllib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import tomli_w

from sipmreco._errors import InputError, SettingsError
from sipmreco._io.inputs import expand_inputs
from sipmreco._io.output import check_output, whole_root_file
from sipmreco._io.reco_file import MetaRow, Section, write_trees
from sipmreco._io.urls import public_name
from sipmreco._production.job_token import remove_token_copy
from sipmreco._production.jobs import JobFolder
from sipmreco._production.plan import LIBRARIES, differing_settings
from sipmreco._production.submission import number_ranges
from sipmreco._production.summary import Summary, refuse_late_skips, tally, verified

_RANGE_KEYS = ("entry_start", "entry_stop")
_MOST_NAMED = 10


def merge_parts(
    parts: Sequence[str], output: str, *, overwrite: bool = False, skip_damaged: bool = False
) -> Summary:
    """Join the parts of a job folder, or outputs given by name, in the order of their entries."""
    if len(parts) == 1 and Path(parts[0]).is_dir():
        folder = JobFolder(Path(parts[0]))
        paths = [str(folder.part_path(plan.part)) for plan in folder.plans]
    else:
        folder = None
        paths = expand_inputs(parts)
    check_output(output, overwrite=overwrite, inputs=paths)
    sections = _read_parts(paths)
    _check_alike(sections)
    if folder is not None and sections[0].row.run_id != folder.plans[0].run_id:
        raise InputError(f"{paths[0]}: belongs to another set of jobs than this folder's")
    if not skip_damaged:
        refuse_late_skips(sections)
    is_job_set = sections[0].row.n_parts > 0
    inputs = _by_part_number(sections) if is_job_set else _by_entry_range(sections)

    summary = Summary(public_name(output), remarks=_remarks_on_releases(sections))
    joined = []
    for index, pieces in enumerate(inputs):
        for stretch in _by_release(pieces):
            row = replace(_joined_row(stretch), input_index=index, part=0, n_parts=0)
            if not is_job_set:
                row = replace(row, settings=_without_range(row.settings), run_id="")
            entries = [] if row.skipped else [piece.entries() for piece in stretch]
            counted = tally(summary, row, itertools.chain.from_iterable(entries))
            joined.append((row, counted))
    if all(row.skipped for row, _ in joined):
        first_row, _ = joined[0]
        raise InputError(f"no input is usable: {first_row.skip_reason}")
    with whole_root_file(output, overwrite=overwrite) as directory:
        write_trees(directory, sections[0].row.layout, joined)
    if folder is not None:
        remove_token_copy(folder.path)
    return summary


def _name(section: Section) -> str:
    return public_name(section.path)


def _read_parts(paths: Sequence[str]) -> list[Section]:
    """The sections of all parts, checked against their checksums. One error names all faults."""
    sections = []
    faults = []
    for path in paths:
        try:
            found, _ = verified(path)
            sections += found
        except InputError as error:
            faults.append(str(error))
    if len(faults) > _MOST_NAMED:
        faults[_MOST_NAMED:] = [f"and {len(faults) - _MOST_NAMED} more"]
    if faults:
        raise InputError("\n  ".join(["parts are missing or damaged:", *faults]))
    return sections


def _check_alike(sections: Sequence[Section]) -> None:
    """Refuse sections that differ in settings, versions, branches or their set of jobs."""
    first = sections[0].row
    for section in sections:
        row = section.row
        both = f"{_name(sections[0])} and {_name(section)}"
        ranges = [f"input.{key}" for key in _RANGE_KEYS]
        if keys := differing_settings(first.settings, row.settings, ranges):
            raise SettingsError(f"{both} were made with different settings: {keys}")
        if not _are_of_one_run(sections[0], section):
            _check_versions(first, row, both)
        if row.branches != first.branches:
            raise InputError(f"{both} have different branches")
        if (row.n_parts or first.n_parts) and row.run_id != first.run_id:
            raise InputError(f"{both} belong to different sets of jobs")
        if row.n_parts != first.n_parts:
            raise InputError(f"{both} overlap: one is merged already from the other's set of jobs")


def _are_of_one_run(one: Section, other: Section) -> bool:
    """Whether both were computed under one plan, which fixes the versions of the plugins in use.

    Other installed plugins may then differ, and a later release may have finished the run.
    """
    if one.row.run_id or other.row.run_id:
        return one.row.run_id == other.row.run_id
    return one.path == other.path  # merging has removed the identity, after this same check


def _check_versions(one: MetaRow, other: MetaRow, both: str) -> None:
    """Refuse rows with different versions of sipmreco or a plugin. `both` names their files."""
    installed = tomllib.loads(one.versions)
    for package, version in tomllib.loads(other.versions).items():
        if package not in LIBRARIES and installed.get(package, version) != version:
            raise SettingsError(
                f"{both} were made with different versions of {package}:"
                f" {installed[package]} and {version}"
            )


def _release(section: Section) -> str:
    """The version of sipmreco that computed a section."""
    return str(tomllib.loads(section.row.versions)["sipmreco"])


def _remarks_on_releases(sections: Sequence[Section]) -> list[str]:
    releases = sorted({_release(section) for section in sections})
    if len(releases) == 1:
        return []
    return [
        f"sipmreco {' and '.join(releases)} have each computed some of the entries, and their "
        "counts and flags may differ; `meta` says which. For one release throughout, delete the "
        "older parts and run them again"
    ]


def _by_release(pieces: Sequence[Section]) -> list[list[Section]]:
    """One input's sections, in stretches that one release computed. Each gets a row of `meta`."""
    if any(piece.row.skipped for piece in pieces):
        return [list(pieces)]
    return [list(stretch) for _, stretch in itertools.groupby(pieces, key=_release)]


def _by_part_number(sections: Sequence[Section]) -> list[list[Section]]:
    """The sections of each input, from parts that know how many they are."""
    inputs: dict[int, dict[int, Section]] = {}
    for section in sorted(sections, key=lambda section: section.row.part):
        row = section.row
        by_part = inputs.setdefault(row.input_index, {})
        earlier = by_part.setdefault(row.part, section)
        if earlier is not section:
            raise InputError(
                f"{_name(earlier)} and {_name(section)} overlap: both are part {row.part}"
            )
    n_parts = sections[0].row.n_parts
    if missing := set(range(n_parts)) - {section.row.part for section in sections}:
        raise InputError(
            f"a gap: of the {n_parts} parts that {_name(sections[0])} belongs to, these are"
            f" missing: {number_ranges(missing)}"
        )
    return [list(pieces.values()) for pieces in inputs.values()]


def _by_entry_range(sections: Sequence[Section]) -> list[list[Section]]:
    """The sections of each input, from outputs of `reco` that must cover it exactly once."""
    inputs: dict[str, list[Section]] = {}
    for section in sections:
        identity = section.row.uuid or section.row.input
        inputs.setdefault(identity, []).append(section)
    ordered = []
    for pieces in inputs.values():
        if not any(piece.row.skipped for piece in pieces):
            filled = [piece for piece in pieces if piece.row.size] or pieces[:1]
            pieces = sorted(filled, key=lambda piece: piece.row.entry_start)
            _check_cover(pieces)
        ordered.append(pieces)
    return ordered


def _check_cover(pieces: Sequence[Section]) -> None:
    """Refuse an input's sections, given in order, unless they hold each entry exactly once."""

    def entries(start: int, stop: int) -> str:
        return f"the entries {start} to {stop} of {pieces[0].row.input}"

    def gap(where: str, start: int, stop: int) -> InputError:
        return InputError(f"a gap {where}: no part holds {entries(start, stop)}")

    first = pieces[0]
    last = pieces[-1]
    if first.row.entry_start > 0:
        raise gap(f"before {_name(first)}", 0, first.row.entry_start)
    for before, after in itertools.pairwise(pieces):
        both = f"{_name(before)} and {_name(after)}"
        end = before.row.entry_stop
        start = after.row.entry_start
        if start < end:
            twice = entries(start, min(end, after.row.entry_stop))
            raise InputError(f"{both} overlap: both hold {twice}")
        if start > end:
            raise gap(f"between {both}", end, start)
    if last.row.entry_stop < last.row.input_entries:
        raise gap(f"after {_name(last)}", last.row.entry_stop, last.row.input_entries)


def _joined_row(pieces: Sequence[Section]) -> MetaRow:
    """One row of `meta` for consecutive sections of an input.

    As in a single run, an input that is damaged anywhere is left out as a whole.
    """
    for piece in pieces:
        if piece.row.skipped:
            return piece.row
    return replace(pieces[0].row, entry_stop=pieces[-1].row.entry_stop)


def _without_range(settings: str) -> str:
    """The settings without their range of entries, which a merged output no longer has."""
    tables = tomllib.loads(settings)
    for key in _RANGE_KEYS:
        tables.get("input", {}).pop(key, None)
    return tomli_w.dumps(tables)
