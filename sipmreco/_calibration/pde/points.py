"""The mean signal at each voltage of a bias scan, from a table or from waveforms."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sipmreco._calibration.by_channel import sort_by_channel
from sipmreco._calibration.labels import (
    SAME_VOLTS,
    SUPPLY_NAMES,
    Supply,
    find_branch,
    supply_column,
)
from sipmreco._calibration.loading import Piece, input_names, read_pieces
from sipmreco._calibration.traces.flash_outline import find_flash
from sipmreco._calibration.traces.reading import Traces, read_traces
from sipmreco._calibration.traces.summary import summarise
from sipmreco._calibration.trials import channel_tables
from sipmreco._errors import InputError, SettingsError
from sipmreco._hooks.settings_base import Tables
from sipmreco._io.text.sheet import Sheet, error_names
from sipmreco._messages import Argument, Message
from sipmreco._physics.jit import Floats

_MOST_SAMPLES = 2**25
_MOST_ROWS = 5000
_FEWEST_WAVEFORMS = 3
_SIGNALS = (
    *("signal", "charge", "integral", "area", "mean", "mean_signal", "mean_charge", "current"),
    *("amplitude", "s", "q", "i"),
)
_BARE_VOLTS = ("v", "u")


@dataclass(frozen=True)
class Points:
    """The points of a bias scan, in any order. The signal is a charge, in any unit."""

    supply: Supply
    volts: Floats
    signal: Floats
    errors: Floats | None
    tables: Tables
    """The sensor's settings."""
    channel: int | None = None
    warnings: tuple[str, ...] = ()


def read_tables(paths: Sequence[str], tables: Tables, channel: int | None) -> Points:
    """The rows of tables that all have the same kinds of columns."""
    supplies, volts, signals, errors = zip(*map(_read_table, paths), strict=True)
    if len(set(supplies)) > 1 or len({error is None for error in errors}) > 1:
        raise InputError(f"{input_names(paths)}: the tables have different columns")
    return Points(
        supplies[0],
        np.concatenate(volts),
        np.concatenate(signals),
        None if errors[0] is None else np.concatenate(errors),
        channel_tables(tables, channel),
        channel,
    )


def _read_table(path: str) -> tuple[Supply, Floats, Floats, Floats | None]:
    """What the voltages are, and the columns of voltage, signal and its error."""
    known = ["bias_v", *_SIGNALS, *SUPPLY_NAMES["bias_v"], *SUPPLY_NAMES["overvoltage_v"]]
    sheet = Sheet.with_header(path, known, InputError)
    supply, volts = supply_column(sheet, *_BARE_VOLTS)
    column = sheet.find(_SIGNALS)
    error_column = sheet.find(error_names(_SIGNALS))
    if supply is None or column is None:
        raise sheet.missing("bias_v" if supply is None else "signal")
    signal = column.values
    errors = sheet.errors_of(column, error_column)
    sheet.finish()
    if not 0 < len(volts) <= _MOST_ROWS:
        raise InputError(f"{path}: has {len(volts)} rows; a fit takes 1 to {_MOST_ROWS}")
    if errors is not None and (errors.min() < 0 or errors.max() == 0):
        raise InputError(f"{path}: the errors of the signal must be positive")
    return supply, volts, signal, errors


def read_waveforms(
    paths: Sequence[str], tables: Tables, bias_branch: str | None, channel: int | None
) -> Points:
    """The points of a scan that was recorded as waveforms, with a branch for the voltage."""
    first = next(read_pieces(paths, tables, max_samples=1))
    supply, branch = _supply_of(first, bias_branch)
    pieces = read_pieces(paths, tables, max_samples=_MOST_SAMPLES, branches=(branch,))
    run = sort_by_channel(pieces)
    number, of_channel = run.single(channel)
    traces = read_traces(of_channel, needs_scales=False).sound()
    volts = traces.labels[branch]
    if not np.isfinite(volts).all():
        raise InputError(f"{input_names(paths)}: the branch '{branch}' is not always a number")
    rows, warnings = _mean_signals(traces, np.abs(volts) if supply == "bias_v" else volts)
    volts, signal, errors = rows.T
    return Points(
        supply=supply,
        volts=volts,
        signal=signal,
        errors=errors,
        tables=channel_tables(run.tables, number),
        channel=number if run.is_numbered else None,
        warnings=warnings,
    )


def _supply_of(piece: Piece, bias_branch: str | None) -> tuple[Supply, str]:
    """Whether the file has biases or overvoltages, and their branch: as named, or a usual one."""
    if bias_branch:
        is_overvoltage = bias_branch.lower() in SUPPLY_NAMES["overvoltage_v"]
        return "overvoltage_v" if is_overvoltage else "bias_v", bias_branch
    for supply, names in SUPPLY_NAMES.items():
        if branch := find_branch(piece, names):
            return supply, branch
    raise SettingsError(
        Message(
            f"{input_names([piece.path])}: has no branch 'bias_v'; name one with ", Argument("bias")
        )
    )


def _mean_signals(traces: Traces, volts: Floats) -> tuple[Floats, tuple[str, ...]]:
    """For each step of the supply's `volts`, a row of the voltage, the mean signal and its error.

    A waveform's signal is its mean above the baseline over one gate, which is found at the highest
    voltages. Steps with too few waveforms are left out. So are steps in which more than a few
    waveforms clip, for which a warning is returned too.
    """
    is_among_highest = volts >= np.quantile(volts, 0.7)
    flash = find_flash(traces.signals[is_among_highest])
    signals = summarise(traces, flash).signals
    signals_v = signals[:, flash.start : flash.stop].mean(axis=1) * traces.batch["volts_per_count"]
    order = np.argsort(volts, kind="stable")
    starts_of_steps = np.flatnonzero(np.diff(volts[order]) > SAME_VOLTS) + 1
    rows = []
    clipped_v = []
    for group in np.split(order, starts_of_steps):
        if len(group) < _FEWEST_WAVEFORMS:
            continue
        if traces.is_clipped[group].sum() > max(2, 0.02 * len(group)):
            clipped_v.append(float(volts[group].mean()))
            continue
        error = signals_v[group].std(ddof=1) / math.sqrt(len(group))
        rows.append((volts[group].mean(), signals_v[group].mean(), error))
    warnings = []
    if clipped_v:
        warnings.append(
            f"the digitizer clipped from {min(clipped_v):.2f} V on; these points are left out"
        )
    return np.reshape(rows, (-1, 3)), tuple(warnings)
