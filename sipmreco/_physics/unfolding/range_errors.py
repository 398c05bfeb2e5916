"""The error of the light in gates and pulses (docs/method.md, equation 6)."""

from typing import NamedTuple

import numpy as np

from sipmreco._physics.jit import Floats, Ints, kernel
from sipmreco._physics.unfolding.fit import Fitted
from sipmreco._physics.unfolding.least_squares import (
    Fit,
    factorise,
    light_between,
    make_fit,
    use_channel,
)
from sipmreco._physics.unfolding.model import EARLIER, Models


class Ranges(NamedTuple):
    """Ranges of samples; trace i has `offsets[i]:offsets[i + 1]`."""

    offsets: Ints
    start: Floats
    stop: Floats


def range_errors(models: Models, fitted: Fitted, ranges: Ranges) -> Floats:
    """In p.e. They follow from the lit cells and the findings, so no sample is read again."""
    errors_pe = np.zeros(len(ranges.start))
    _find_all(models, make_fit(models), fitted, ranges, errors_pe)
    return errors_pe


@kernel
def _find_all(models: Models, fit: Fit, fitted: Fitted, ranges: Ranges, errors_pe: Floats) -> None:
    state = fit.states[0]
    for event in range(len(fitted.traces)):
        trace, found, lit = fitted.traces[event], fitted.findings[event], fitted.lit[event]
        block = models.records[trace.row].block
        if trace.length < 4 * block:
            continue
        use_channel(fit, models, trace.row, trace.length)
        for index in range(EARLIER + state.blocks):
            fit.lit[index] = lit[index]
        state.noise_v, state.ridge, state.covariance = found.noise_v, found.ridge, found.covariance
        state.level_variance = (found.level_err_v / found.noise_v) ** 2
        state.slope_variance = (found.slope_err_v / found.noise_v) ** 2
        factorise(fit, models)
        for index in range(ranges.offsets[event], ranges.offsets[event + 1]):
            start = max(found.first_cell - 0.5, ranges.start[index] / block)
            stop = min(found.stop_cell - 1.5 + found.last_share, ranges.stop[index] / block)
            errors_pe[index] = max(light_between(fit, start, stop)[1], found.cell_err_pe)
