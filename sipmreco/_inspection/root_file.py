"""The contents of a ROOT file."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from sipmreco._calibration.double_pulse.measurement import DELAY_NAMES
from sipmreco._calibration.labels import SAME_VOLTS, SUPPLY_NAMES
from sipmreco._errors import InputError, SettingsError
from sipmreco._inspection.report import Report, assignment
from sipmreco._inspection.sample_rows import guess_sample_rows
from sipmreco._inspection.time_hints import time_hints
from sipmreco._inspection.traces import Look, look_at
from sipmreco._io.root import graphs
from sipmreco._io.root.catalogue import Catalogue
from sipmreco._io.root.choosing import (
    candidates,
    channel_numbers,
    choose,
    classify,
    may_number_channels,
)
from sipmreco._io.root.input_keys import RootSettings
from sipmreco._io.root.opening import open_root
from sipmreco._io.root.sample_rows import as_events
from sipmreco._io.root.stored import stored_settings
from sipmreco._io.root.tables import InputColumn, Table
from sipmreco._io.root.waveform_reader import WaveformReader, is_compass

_OTHERS_SHOWN = 24


@dataclass(frozen=True)
class _Choice:
    """A branch, or a series of graphs, that may hold the waveforms."""

    table: Table
    branch: str
    column: InputColumn
    looks: dict[int, Look]

    @property
    def rank(self) -> int:
        return max((look.rank for look in self.looks.values()), default=0)


def describe_root(path: str, settings: RootSettings, report: Report) -> None:
    """List every tree and branch, or only the tree that `settings` name."""
    with open_root(path) as top:
        catalogue = Catalogue(path, top)
        report.lines.append(f"{catalogue.path}: a ROOT file; * marks the likely waveforms")
        names = catalogue.trees + catalogue.graph_directories
        wanted: list[InputColumn] = []
        if settings.branches and not _names_a_number(catalogue, settings):
            table, wanted = choose(catalogue, settings)
            choices = _describe_table(table, settings, report, wanted)
        else:
            chosen = names if settings.tree is None else [catalogue.full_name(settings.tree)]
            tables = [table for name in chosen for table in _tables(catalogue, name)]
            choices = [
                choice
                for pattern, table in tables
                for choice in _describe_table(table, settings, report, wanted, pattern)
            ]
            for _, table in tables:
                if not any(choice.rank for choice in choices):
                    choices += _describe_sample_rows(table, settings, report)
        _describe_others(catalogue, report)
        if stored := stored_settings(catalogue):
            report.lines += ["", "This is a simulation: it carries its settings and needs no more."]
            report.settings = stored.get("input", {}) | report.settings
        if choices:
            _suggest(choices, settings, report)
        else:
            report.lines += ["", "Nothing here looks like waveforms."]
            report.lines += ["If a branch holds charges, name it as input.charge_branch."]


def _names_a_number(catalogue: Catalogue, settings: RootSettings) -> bool:
    """Whether the user has named the samples of a tree whose rows are yet to be grouped."""
    found = [
        c for name in catalogue.trees for c in catalogue.table(name).find(settings.branches[0])
    ]
    return bool(found) and not (settings.has_sample_rows or any(column.shape for column in found))


def _tables(catalogue: Catalogue, name: str) -> list[tuple[str, Table]]:
    """A tree, or each series of graphs in a directory with the pattern that selects it."""
    if name not in catalogue.graph_directories:
        return [("", catalogue.table(name))]
    series = catalogue.graph_series(name).items()
    patterns = [pattern if len(names) > 1 else names[0] for pattern, names in series]
    return [(pattern, catalogue.table(name, (pattern,))) for pattern in patterns]


def _describe_table(
    table: Table,
    settings: RootSettings,
    report: Report,
    wanted: list[InputColumn],
    pattern: str = "",
) -> list[_Choice]:
    if table.kind == graphs.KIND and table.n_entries < 2 and not wanted:
        report.lines.append(f"single graph or histogram {pattern} in {table.name}")
        return []
    title = f"{table.kind} {table.name}" + (f", named {pattern}" if pattern else "")
    report.lines += ["", f"{title}: {table.n_entries} entries"]
    likely = wanted or ([table.column("y")] if pattern else candidates(table))
    width = max(map(len, [*(column.name for column in table.columns), *table.unreadable, ""]))
    choices = []
    for column in table.columns:
        line = f"  {'*' if column in likely else ' '} {column.name:{width}}  {column.type_name}"
        if column not in likely:
            remark = f"  ({classify(table, column).value})" if column.is_array else ""
            report.lines.append(line + remark)
            continue
        report.lines.append(line)
        looks = _look(table, column, settings)
        column.release()
        report.add_channels(looks, " " * 8)
        choices.append(_Choice(table, pattern or column.name, column, looks))
    for name, kind in table.unreadable.items():
        report.lines.append(f"    {name:{width}}  {kind}  (cannot be read)")
    return choices


def _look(table: Table, column: InputColumn, settings: RootSettings) -> dict[int, Look]:
    samples_only = settings.model_copy(
        update={"time_branch": None, "time_unit": None, "sample_ns": 1.0, "select_channels": None}
    )
    try:
        return look_at(WaveformReader(table, [column], samples_only))
    except (InputError, SettingsError):  # the settings may be meant for another branch
        plain = RootSettings.model_validate({"sample_ns": 1})
        return look_at(WaveformReader(table, [column], plain))


def _describe_others(catalogue: Catalogue, report: Report) -> None:
    others = {
        name: kind
        for name, kind in catalogue.classes.items()
        if name not in catalogue.trees
        and not kind.startswith("TDirectory")
        and not graphs.TRACE_CLASS.fullmatch(kind)
    }
    if others:
        report.lines += ["", "Other objects:"]
        listed = list(others.items())
        report.lines += [f"    {name}  {kind}" for name, kind in listed[:_OTHERS_SHOWN]]
        more = Counter(kind for _, kind in listed[_OTHERS_SHOWN:])
        report.lines += [f"    and {count} more {kind}" for kind, count in more.items()]


def _suggest(choices: list[_Choice], settings: RootSettings, report: Report) -> None:
    # A table with one entry holds a stored shape or an average, however good its pulse looks.
    best = max(
        choices,
        key=lambda one: (one.rank > 0 and one.table.n_entries > 1, one.rank, one.table.n_entries),
    )
    table = best.table
    in_table = [choice for choice in choices if choice.table is table]
    taken = in_table if settings.branches else _with_its_sister_channels(best, in_table)
    branches = [choice.branch for choice in taken]
    report.settings = {
        "tree": table.name,
        "branch": branches[0] if len(branches) == 1 else branches,
    } | report.settings
    numbers = channel_numbers([choice.column for choice in taken])
    looks = [
        (channel if len(choice.looks) > 1 else number, look)
        for number, choice in zip(numbers, taken, strict=True)
        for channel, look in choice.looks.items()
    ]
    report.suggest_from(looks, _varying_numbers(table))
    lit = [channel for channel, look in looks if look.rank == 2]
    if 0 < len(lit) < len(looks):
        report.hints.append(f"{assignment('select_channels', lit)}   # those that show light")
    if not report.settings.keys() & {"sample_ns", "time_branch", "time_unit"}:
        report.hints += time_hints(table)
    numbered = [c.name for c in table.columns if may_number_channels(c)]
    if is_compass(table):
        report.settings.setdefault("channel_branch", "Channel")
    elif numbered and "channel_branch" not in report.settings:
        report.hints.append(f"{assignment('channel_branch', numbered[0])}   # if it numbers them")
    for choice in choices:
        if choice not in taken:
            tree = (
                ""
                if choice.table is table
                else f"   # with {assignment('tree', choice.table.name)}"
            )
            report.hints.append(f"or {assignment('branch', choice.branch)}{tree}")


def _with_its_sister_channels(best: _Choice, in_table: list[_Choice]) -> list[_Choice]:
    """`best`, and the branches with pulses whose names differ only in a number, as ch0 and ch1."""

    def is_sister(other: _Choice) -> bool:
        pair = [best.column, other.column]
        # Positions would be the same in either order; numbers from the names are not.
        return other.rank == best.rank > 0 and channel_numbers(pair) != channel_numbers(pair[::-1])

    return [choice for choice in in_table if choice is best or is_sister(choice)]


def _varying_numbers(table: Table) -> list[str]:
    """Of the branches that label a calibration's runs, those that are not the same throughout."""

    def varies(column: InputColumn) -> bool:
        entries = np.linspace(0, table.n_entries - 1, min(table.n_entries, 9)).astype(int).tolist()
        values = np.array([column.read(entry, entry + 1).values[0] for entry in entries], float)
        return len(values) > 1 and np.ptp(values) > 5 * SAME_VOLTS

    labels = {*DELAY_NAMES, *(name for names in SUPPLY_NAMES.values() for name in names)}
    scalars = [c for c in table.columns if not c.shape and c.dtype.kind in "iuf"]
    return [c.name for c in scalars if c.name.lower() in labels and varies(c)]


def _describe_sample_rows(table: Table, settings: RootSettings, report: Report) -> list[_Choice]:
    """Report a table with one row for each sample, and return its candidates for waveforms.

    Nothing is reported unless grouping the rows into events shows pulses.
    """
    keys, varying = guess_sample_rows(table)
    if not varying:
        return []
    grouped = settings.model_copy(update=keys)
    trial = Report()
    choices = _describe_table(as_events(table, grouped, varying), grouped, trial, [])
    if not any(choice.rank for choice in choices):
        return []
    report.lines += ["", f"{table.name} has one row for each sample. As events:", *trial.lines[1:]]
    report.settings = keys | report.settings
    return choices
