"""Taking the fitted baselines out of a fit, so that it stands for the signal above them."""

from typing import NamedTuple

import numpy as np

from sipmreco._physics.jit import Floats, Ints, Marks, Records, kernel
from sipmreco._physics.unfolding.trace_fit import Fitted


class Baselines(NamedTuple):
    """One value for each trace. The first two are in the units of its samples."""

    level: Floats
    slope: Floats
    level_err_v: Floats
    is_fixed: Marks
    n_pe: Floats
    n_pe_err: Floats
    light_start: Ints
    light_stop: Ints


def take_out_baselines(fitted: Fitted) -> Baselines:
    """Change `fitted` into a fit of the signal in volts above the baseline, which is returned."""
    kinds = [float, float, float, np.bool_, float, float, np.int64, np.int64]
    out = Baselines._make(np.empty(len(fitted.traces), kind) for kind in kinds)
    _take_out_all(fitted.traces, fitted.findings, out)
    return out


@kernel
def _take_out_all(traces: Records, findings: Records, out: Baselines) -> None:
    """Fill in `out` in one pass over the records, and refer these to the signal."""
    for event in range(len(traces)):
        trace = traces[event]
        found = findings[event]
        out.level[event] = found.level_v / trace.volts_per_unit
        out.slope[event] = found.slope_v / trace.volts_per_unit
        out.level_err_v[event] = found.level_err_v
        out.is_fixed[event] = trace.is_fixed
        out.n_pe[event] = found.n_pe
        out.n_pe_err[event] = found.n_pe_err
        out.light_start[event] = found.light_start
        out.light_stop[event] = found.light_stop
        trace.volts_per_unit = 1.0
        trace.level_v -= found.level_v
        trace.slope_v -= found.slope_v
        found.shown_level_v -= found.level_v
        found.shown_slope_v -= found.slope_v
        found.level_v = 0.0
        found.slope_v = 0.0
