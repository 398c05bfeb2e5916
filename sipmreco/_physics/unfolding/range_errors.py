"""The error of the light in gates and pulses (docs/method.md, equation 6)."""

from typing import NamedTuple

import numpy as np

from sipmreco._physics.jit import Floats, Ints, Marks, kernel
from sipmreco._physics.unfolding.fit import Fitted
from sipmreco._physics.unfolding.least_squares import factorise, light_between
from sipmreco._physics.unfolding.model import EARLIER, Models
from sipmreco._physics.unfolding.workspace import Fit, make_fit, set_up


class Ranges(NamedTuple):
    """Ranges of samples; trace i has `offsets[i]:offsets[i + 1]`."""

    offsets: Ints
    start: Floats
    stop: Floats


def range_errors(models: Models, fitted: Fitted, missing: Marks, ranges: Ranges) -> Floats:
    """In p.e. They follow from the lit bins and the findings, so no sample is read again."""
    errors_pe = np.zeros(len(ranges.start))
    _find_all(models, make_fit(models), fitted, missing, ranges, errors_pe)
    return errors_pe


@kernel
def _find_all(
    models: Models, fit: Fit, fitted: Fitted, missing: Marks, ranges: Ranges, errors_pe: Floats
) -> None:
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
        state.ridge = found.ridge
        state.covariance = found.covariance
        state.level_variance = (found.level_err_v / found.noise_v) ** 2
        state.slope_variance = (found.slope_err_v / found.noise_v) ** 2
        factorise(fit, models)
        block = models.records[trace.row].block
        counted_until = found.stop_bin - 1.5 + found.last_share
        for index in range(ranges.offsets[event], ranges.offsets[event + 1]):
            start = max(found.first_bin - 0.5, (ranges.start[index] - trace.first) / block)
            stop = min(counted_until, (ranges.stop[index] - trace.first) / block)
            errors_pe[index] = max(light_between(fit, start, stop)[1], found.bin_err_pe)
