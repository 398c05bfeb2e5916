"""From waveforms above their baseline to the charge released in each sample."""

import math

import numpy as np

from sipmreco._flags import Flag
from sipmreco._physics.digitizer.declip import restore_clipped
from sipmreco._physics.jit import Floats, Ints, Record, Records, kernel, subroutine
from sipmreco._physics.unfolding import bayes, charge_checks
from sipmreco._physics.unfolding.charge_checks import BLOCK
from sipmreco._physics.unfolding.equalizer import (
    MAX_SHORT_TAPS,
    equalize_long,
    equalize_short,
)
from sipmreco._physics.unfolding.gate import (
    dark_end,
    gate_starts,
    gated_samples,
    noise_variance,
    offset_gain,
)
from sipmreco._physics.unfolding.unfolding_table import UnfoldingTable

_TRUNCATED, _MISFIT = int(Flag.TRUNCATED), int(Flag.MISFIT)
_BRIGHT = 1000.0
"""The pulse height, over the noise, from which sharpness matters more than noise."""
NO_TIME = -1.0

TRACE = np.dtype(
    [
        ("row", "i8"),
        ("length", "i8"),
        ("noise_v", "f8"),
        ("slow_noise_v", "f8"),
        ("pedestal_err_v", "f8"),
        ("rail_v", "f8"),  # above the baseline; infinite where nothing clipped
        ("cells", "f8"),  # infinite for a sensor that never saturates
        ("light_start", "i8"),
        ("light_stop", "i8"),
    ],
    align=True,
)

RESULT = np.dtype(
    [
        ("n_pe", "f8"),
        ("n_pe_err", "f8"),
        ("noise_pe", "f8"),
        ("resolution", "f8"),
        ("onset", "f8"),
        ("chi2_ndf", "f8"),
        ("flags", "i8"),
    ],
    align=True,
)


def unfold(
    table: UnfoldingTable, signal_v: Floats, traces: Records, *, flat_prior: bool = False
) -> tuple[Floats, Records]:
    """The charge in each sample of each row, in p.e., and a `RESULT` for each."""
    if table.bright_offset:
        traces = traces.copy()
        traces["row"] += table.bright_offset * (signal_v.max(axis=1) > _BRIGHT * traces["noise_v"])
    rows, lengths = traces["row"], np.ascontiguousarray(traces["length"])
    clipping_err_pe = np.zeros(len(traces))
    if np.isfinite(traces["rail_v"]).any():
        signal_v = signal_v.copy()
        _restore(table.readouts, traces, signal_v, clipping_err_pe)
    starts = np.zeros(len(traces), np.int64)
    if may_gate := bool(
        table.readouts["undershoots"].any() or table.readouts["reach"].min() < lengths.max()
    ):
        gate_starts(table.readouts, traces, starts)
    charge_pe = np.empty_like(signal_v)
    long_rows = np.unique(rows[table.readouts["n_taps"][rows] == 0])
    for equalizer in dict.fromkeys(table.equalizers[row] for row in long_rows):
        sharing = [row for row in long_rows if table.equalizers[row] is equalizer]
        chosen = slice(None) if np.isin(rows, sharing).all() else np.isin(rows, sharing)
        charge_pe[chosen] = equalize_long(
            equalizer, signal_v[chosen], lengths[chosen], starts[chosen]
        )
    results = np.zeros(len(traces), RESULT)
    given = table.readouts, table.taps, signal_v, traces, starts
    _unfold(*given, may_gate or None, flat_prior or None, charge_pe, results)
    results["n_pe_err"] = np.hypot(results["n_pe_err"], clipping_err_pe)
    return charge_pe, results


@kernel
def _restore(readouts: Records, traces: Records, signal_v: Floats, clipping_err_pe: Floats) -> None:
    for event in range(len(traces)):
        trace, readout = traces[event], readouts[traces[event].row]
        if 0 < trace.rail_v < np.inf:
            # Nearer to saturation, a guess would be magnified without bound.
            most_v = 0.7 * trace.cells * readout.pe_v
            volts = signal_v[event, : trace.length]
            clipping_err_pe[event] = restore_clipped(volts, trace.rail_v, readout.decay, most_v)
            clipping_err_pe[event] *= readout.drift


@subroutine
def _judge(
    readout: Record, charge_pe: Floats, summed: Floats, end_rate: float, out: Record
) -> None:
    """Fill in the time and the flags."""
    total, noise, length = out.n_pe, out.noise_pe, len(charge_pe)
    span = max(1, int(max(4 * readout.resolution, 0.2 / (1 - readout.decay)) / BLOCK + 0.5))
    taken_back, misfit = charge_checks.negative_light(summed, readout.decay, span, noise, 0.01)
    out.chi2_ndf += misfit
    if taken_back > 5 * math.hypot(noise, out.n_pe_err) + 0.05 * abs(total) or out.chi2_ndf > 50:
        out.flags |= _MISFIT
    out.onset = NO_TIME
    if total > 3 * out.n_pe_err:
        out.onset, median = charge_checks.light_times(charge_pe, summed, noise)
        if length - median < 6 * readout.resolution + 0.1 / (1 - readout.decay):
            out.flags |= _TRUNCATED
        if end_rate * max(4.0, 1.5 * (median - out.onset)) > 0.04 * total:
            out.flags |= _TRUNCATED


@kernel
def _unfold(
    readouts: Records,
    taps: Floats,
    signal_v: Floats,
    traces: Records,
    starts: Ints,
    may_gate: bool | None,
    flat_prior: bool | None,
    charge_pe: Floats,
    results: Records,
) -> None:
    """A switch that is off is None, since numba then does not compile its branch."""
    work = np.zeros((5, signal_v.shape[1] + 3 * MAX_SHORT_TAPS))
    known_decay, known_length = -1.0, -1
    for event in range(len(traces)):
        trace, out, start = traces[event], results[event], starts[event]
        readout, volts = readouts[trace.row], signal_v[event, start : trace.length]
        charge, stop = charge_pe[event, start : trace.length], 0
        if len(volts) >= 4:
            equalized = work[0, : len(volts)]
            if readout.n_taps:
                equalize_short(volts, readout, taps[trace.row, : readout.n_taps], work[1], work[0])
            else:
                for k in range(len(volts)):
                    equalized[k] = charge[k] * readout.pe_per_unit
            stop, taper = len(volts), dark_end(readout, trace)
            if may_gate is not None:
                stop, taper = gated_samples(readout, trace, volts, equalized, work[1], out)
            if readout.decay != known_decay or stop != known_length:
                bayes.fill_window_shares(readout.decay, work[2, :stop], work[3, :stop])
                known_decay, known_length = readout.decay, stop
            _unfold_one(readout, trace, start, taper, flat_prior, work, charge[:stop], out)
        before, after = charge_pe[event, :start], charge_pe[event, start + stop :]
        for k in range(len(before)):
            before[k] = 0.0
        for k in range(len(after)):
            after[k] = 0.0


@subroutine
def _unfold_one(
    readout: Record,
    trace: Record,
    start: int,
    taper: int,
    flat_prior: bool | None,
    work: Floats,
    charge: Floats,
    out: Record,
) -> None:
    """Unfold the equalized trace in `work[0]`, of which the last `taper` samples fade out."""
    length, decay = len(charge), readout.decay
    equalized, fit = work[0, :length], work[1, :length]
    steady, seen, summed = work[2, :length], work[3, :length], work[4, : -(-length // BLOCK) + 1]
    noise = max(trace.noise_v * readout.noise_gain, 1e-3)
    out.noise_pe = max(noise, trace.slow_noise_v * readout.drift / (1 - decay))
    out.resolution, at_start, end_rate = readout.resolution, equalized[0], 0.0
    if start + length == trace.length:
        growth = offset_gain(readout, length, 0.0) / length
        drift = 2 * growth * (trace.pedestal_err_v + trace.slow_noise_v / math.sqrt(length))
        end_rate = charge_checks.light_at_end(equalized, decay, out.noise_pe, out.resolution, drift)
    if flat_prior is not None:
        out.chi2_ndf = bayes.unfold_flat(equalized, decay, noise, seen, fit, charge)
    else:
        ripple = noise * readout.ripple_gain / readout.noise_gain
        out.chi2_ndf = bayes.unfold_informed(
            equalized, decay, noise, ripple, steady, seen, fit, charge
        )

    taper = 0 if readout.undershoots and end_rate > 0 else taper
    fading = charge[length - taper :]
    for k in range(taper):
        fading[k] *= (taper - 0.5 - k) / taper
    charge_checks.sum_blocks(charge, summed)
    out.n_pe = summed[len(summed) - 1]
    variance = noise_variance(readout, trace, start, length, taper, noise)
    if readout.aliasing > 1e-3 and out.n_pe > 0:
        at_once = charge_checks.charge_at_once(charge, out.n_pe, readout.resolution)
        variance += (readout.aliasing * at_once) ** 2
    out.n_pe_err = math.sqrt(variance)
    _judge(readout, charge, summed, end_rate, out)
    out.onset += start if out.onset >= 0 else 0
    if start == 0 and at_start > 5 * out.noise_pe + 0.02 * abs(out.n_pe):
        out.flags |= _TRUNCATED
