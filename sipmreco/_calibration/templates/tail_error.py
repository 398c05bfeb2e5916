"""How well a template's fall is known, which the fit through the clipping rests on."""

import math

import numpy as np

from sipmreco._calibration.templates.averaging import Pulses
from sipmreco._physics.jit import Floats
from sipmreco._physics.light.flashes import tilts_of
from sipmreco._physics.sensor.response import Template, outline

_LEAST = 0.002
"""The source's afterglow and the digitizer's steps may hide so much, which no scatter shows."""


def _tilt_weights(values: Floats, n_before: int, n_samples: int) -> Floats:
    """[tilt, sample]: the sums of a pulse that say how far it is tilted against a template.

    The template `values` begins after `n_before` of the samples. A tilt is the share that the pulse
    gains in each decay time, early or late. Size, time and baseline are left free.
    """
    pulse = np.pad(values, (n_before, n_samples))[:n_samples]
    decay = outline(Template(tuple(values), 1.0), 1.0).tail
    decays = (np.arange(n_samples) - n_before + 0.5) / decay
    tilted = [pulse * (decays.clip(one.first, one.last) - one.first) for one in tilts_of(1.0)]
    design = np.column_stack([*tilted, pulse, np.gradient(pulse), np.ones(n_samples)])
    steadying = (1e-6 * values.max()) ** 2 * np.eye(design.shape[1])
    return np.asarray(np.linalg.solve(design.T @ design + steadying, design.T)[: len(tilted)])


def tail_error(pulses: Pulses, values: Floats, first: int) -> float:
    """`readout.tail_err` of the template `values`, which begins at the sample `first` of `pulses`.

    It is the statistical error of their mean's tilt, and the tilt by which the template misses it.
    """
    weights = _tilt_weights(values, first, pulses.each.shape[1])
    template = np.pad(values, (first, weights.shape[1]))[: weights.shape[1]]
    missed, errors = pulses.mean((pulses.each - template) @ weights.T)
    return float(f"{min(1.0, math.sqrt(np.max(missed**2 + errors**2) + _LEAST**2)):.2g}")
