"""The fitted light in gates and pulses, and its error (docs/method.md, equation 6)."""

from typing import NamedTuple

import numpy as np

from sipmreco._physics.jit import Floats, Ints, Marks, kernel
from sipmreco._physics.unfolding.channel_model import EARLIER, Models
from sipmreco._physics.unfolding.columns import set_columns
from sipmreco._physics.unfolding.least_squares import Ramps, light_within_ramps
from sipmreco._physics.unfolding.trace_fit import Fitted
from sipmreco._physics.unfolding.workspace import Fit, set_light_prior, set_up, workspace_for


class Ranges(NamedTuple):
    """Ranges of time in samples, for all traces end to end.

    Those of trace i are at `offsets[i]:offsets[i + 1]`.
    """

    offsets: Ints
    start: Floats
    stop: Floats
    ramp_bins: Floats
    """[range, start or stop]: the bins over which each edge is spread; 1 for a sharp one."""


class RangeLight(NamedTuple):
    """One value for each range, in p.e."""

    light_pe: Floats
    err_pe: Floats


def range_light(models: Models, fitted: Fitted, missing: Marks, ranges: Ranges) -> RangeLight:
    """The fitted p.e. in each of the `ranges`, and their error.

    They follow from the finished fit, so no sample is read again. `missing` is [trace, sample].
    """
    out = RangeLight(np.zeros(len(ranges.start)), np.zeros(len(ranges.start)))
    with workspace_for(_find_all, models) as fit:
        _find_all(models, fit, fitted, missing, ranges, out)
    return out


@kernel
def _find_all(
    models: Models, fit: Fit, fitted: Fitted, missing: Marks, ranges: Ranges, out: RangeLight
) -> None:
    """Fill in `out` for `range_light`.

    Each trace's fit is first rebuilt in the workspace `fit` from its stored results, since the
    errors need its Cholesky factor. Each range is then turned into bins, and cut to those that are
    counted.
    """
    state = fit.states[0]
    for event in range(len(fitted.traces)):
        trace = fitted.traces[event]
        found = fitted.findings[event]
        if not found.is_fitted:
            continue
        set_up(fit, models, trace, missing[event])
        for index in range(EARLIER + state.blocks):
            fit.lit[index] = fitted.lit[event, index]
        state.noise_v = found.noise_v
        set_light_prior(fit, models, found.prior_doublings)
        state.covariance = found.covariance
        state.level_variance = (found.level_err_v / found.noise_v) ** 2
        state.slope_variance = (found.slope_err_v / found.noise_v) ** 2
        set_columns(fit, models)
        for column in fit.columns[: state.count]:
            column.light_pe = fitted.light_pe[event, column.bin] if column.bin >= 0 else 0.0
        block = models.records[trace.row].block
        counted_until = found.stop_bin - 1.5 + found.last_share
        for index in range(ranges.offsets[event], ranges.offsets[event + 1]):
            start = max(found.first_bin - 0.5, (ranges.start[index] - trace.first) / block)
            stop = min(counted_until, (ranges.stop[index] - trace.first) / block)
            start_bins, stop_bins = ranges.ramp_bins[index]
            light_pe, err_pe = light_within_ramps(fit, Ramps(start, stop, start_bins, stop_bins))
            out.light_pe[index] = light_pe
            out.err_pe[index] = max(err_pe, found.bin_err_pe)
