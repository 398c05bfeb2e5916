"""A template for a channel whose own fit has failed, from those of the other channels."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sipmreco._calibration.templates.channel_run import ChannelRun
from sipmreco._physics.jit import Floats

_LARGEST_ERROR = 0.1
"""Of a borrowed pulse's width and size: with more, it does not fit."""
_LEAST_ERROR = 0.03
_NOISE_ERROR = 0.2
"""The noise model gives the variance of a sum to about this share."""
_RMS_PER_MAD = 1.4826


class Moments(NamedTuple):
    """What a channel's flashes show, without any fit."""

    width_ns: float
    """The mean flash's area over its height."""
    scatter_v_ns: float
    """The variance of the charge over its mean. It is proportional to the charge of one p.e."""
    relative_error: float
    """Of that scatter."""


class Lender(NamedTuple):
    """A channel whose template was measured."""

    template_v: Floats
    sample_ns: float
    moments: Moments


class Borrowed(NamedTuple):
    """The others' pulse, for one channel."""

    template_v: Floats
    sample_ns: float
    relative_error: float | None
    """Of its size. None means that the channel's flashes do not confirm its shape and size."""


def moments_of(run: ChannelRun) -> Moments:
    """The moments of the charges in the main lobe of the flash."""
    summary = run.summary
    lobes = summary.signals[:, summary.flash.start : summary.flash.stop]
    charges = lobes.sum(axis=1)
    width_ns = run.sample_ns * charges.mean() / lobes.mean(axis=0).max()
    noise_variance = summary.scatter_in(np.ones(lobes.shape[1])) ** 2
    variance = charges.var() - noise_variance
    error = math.hypot(
        np.std((charges - charges.mean()) ** 2) / math.sqrt(len(charges)),
        _NOISE_ERROR * noise_variance,
    )
    is_usable = variance > 0 and not summary.traces.is_clipped.mean() > 0.01
    scatter_v_ns = variance / charges.mean() * run.volts_per_count * run.sample_ns
    return Moments(width_ns, scatter_v_ns, error / variance if is_usable else math.inf)


def borrow(lenders: Sequence[Lender], moments: Moments | None) -> Borrowed:
    """The pulse of the lender whose width is the median, in the size that `moments` suggest.

    The same source has lit all channels, so their charges scatter in proportion to their gains.
    """
    by_width = sorted(lenders, key=lambda lender: lender.moments.width_ns)
    typical = by_width[len(by_width) // 2]
    areas_v_ns = np.array([_area_v_ns(lender) for lender in lenders])
    shape = typical.template_v / _area_v_ns(typical)
    unconfirmed = Borrowed(shape * np.median(areas_v_ns), typical.sample_ns, None)
    if moments is None or abs(moments.width_ns / typical.moments.width_ns - 1) > _LARGEST_ERROR:
        return unconfirmed

    ratios = np.array([lender.moments.scatter_v_ns for lender in lenders]) / areas_v_ns
    ratio = float(np.median(ratios))
    spread = _RMS_PER_MAD * float(np.median(np.abs(ratios / ratio - 1)))
    error = math.hypot(max(spread, _LEAST_ERROR), moments.relative_error)
    if not (ratio > 0 and error < _LARGEST_ERROR):
        return unconfirmed
    return Borrowed(shape * moments.scatter_v_ns / ratio, typical.sample_ns, error)


def _area_v_ns(lender: Lender) -> float:
    return float(np.maximum(lender.template_v, 0).sum() * lender.sample_ns)
