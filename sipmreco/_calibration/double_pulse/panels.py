"""Measured r2 against the fit."""

import math

import numpy as np

from sipmreco._calibration.double_pulse.ratio_fit import Problem
from sipmreco._calibration.double_pulse.ratio_model import r2_curve
from sipmreco._calibration.result import Panel, Series
from sipmreco._physics.jit import Floats

_FINE_WITHIN_NS = 5.0


def panels(problem: Problem, point: Floats, errors: Floats) -> list[Panel]:
    """The pictures of the data against the fit at `point`, with one colour for each bias."""
    data = problem.data
    model = problem.model(point)
    curves = []
    differences = []
    # The largest delays only show that r2 is 1.
    recovered_ns = np.abs(data.delay_ns[model < 0.995]).max(initial=0.0) or math.inf
    for group, bias_v in enumerate(problem.biases_v):
        rows = (problem.bias_v == bias_v) & (np.abs(data.delay_ns) <= 2 * recovered_ns)
        if not rows.any():
            continue
        delays_ns = data.delay_ns[rows]
        cells = problem.cells(point, bias_v)
        # The curve's points lie evenly at short delays, and ever further apart at long ones.
        stretched = np.arcsinh(delays_ns / _FINE_WITHIN_NS)
        fine_ns = _FINE_WITHIN_NS * np.sinh(np.linspace(stretched.min(), stretched.max(), 100))
        first, second = np.median(problem.photons(point, bias_v), axis=1)
        curve = r2_curve(cells, fine_ns, first, second, problem.setup.flash)
        label = f"{bias_v:.2f} V, {cells.overvoltage_v:.2f} V above breakdown"
        curves.append(Series(label, delays_ns, data.r2[rows], errors[rows], group=group))
        curves.append(Series("", fine_ns, curve, style="line", group=group))
        differences.append(
            Series("", delays_ns, (data.r2 - model)[rows], errors[rows], group=group)
        )
    return [Panel("delay / ns", "r2", curves), Panel("delay / ns", "r2 minus the fit", differences)]
