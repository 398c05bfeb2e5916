"""A reference for the sum of all channels, such as the energy of a beam.

No single channel's light need be proportional to it, because showers change with their energy.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy.linalg

from sipmreco._calibration.scan.channel_scan import ChannelScan
from sipmreco._calibration.scan.inputs import EVENT, REFERENCE
from sipmreco._calibration.scan.reference import LOST_SHARE, stand_ins
from sipmreco._calibration.scan.shapes import FEWEST_IN_A_GROUP
from sipmreco._physics.jit import Floats, Ints, Marks

_DETECTOR_ERROR = 0.005
"""A calorimeter is seldom more linear than this, even if its sensors are."""
_DOUBTFUL_ERROR = 0.25
"""Of light that the fit could not use, although its samples are sound."""
_SMALL_CORRECTION = 1.25
"""In photons for each p.e. A count with less holds with any likely constants."""


class Beam(NamedTuple):
    """How far the sum is from proportional, as a number for each level but one.

    The `misfit` should be zero. It changes by `slopes[n] @ (point - fitted point)` for channel n.
    """

    misfit: Floats
    covariance: Floats
    slopes: dict[int, Floats]


class _Hits(NamedTuple):
    """All flashes of one channel, as parts of the sum."""

    events: Ints
    references: Floats
    light: Floats
    is_lost: Marks
    """Its samples are faulty."""
    is_doubtful: Marks
    """Its count is only rough, as that of a flash too bright for the fit is."""
    stand_ins: Ints
    weights: Floats
    """A flash's `light` is its weight times the photons of its stand-in."""


def beam_of(scans: Mapping[int, ChannelScan]) -> Beam | None:
    """The sum of these channels against their reference. None if under two levels are usable."""
    hits = {number: one for number, scan in scans.items() if (one := _hits(scan))}
    if not hits:
        return None
    columns = map(np.concatenate, zip(*hits.values(), strict=True))
    events, references, light, is_lost, is_doubtful, *_ = columns
    levels = []
    means = []
    errors = []
    totals = []
    for level in np.unique(references[np.isfinite(references) & (references != 0)]):
        is_of_level = references == level
        sums = np.bincount(np.unique_inverse(events[is_of_level])[1], light[is_of_level])
        lost = light[is_of_level & is_lost].sum()
        if len(sums) >= FEWEST_IN_A_GROUP and abs(lost) < LOST_SHARE * sums.sum():
            levels.append(level)
            means.append(sums.mean())
            statistical = sums.std(ddof=1) / sums.mean() / np.sqrt(len(sums))
            doubtful_share = light[is_of_level & is_doubtful].sum() / sums.sum()
            errors.append(np.hypot(statistical, _DOUBTFUL_ERROR * doubtful_share))
            totals.append(sums.sum())
    if len(levels) < 2:
        return None

    # The scale is unknown, so only the differences between the levels count.
    differences = scipy.linalg.helmert(len(levels))
    slopes = {}
    for number, of_channel in hits.items():
        if finding := scans[number].finding:
            is_of_level = of_channel.references == np.array(levels)[:, None]
            of_flashes = finding.linear.photon_slopes[of_channel.stand_ins]
            of_totals = (is_of_level * of_channel.weights) @ of_flashes
            slopes[number] = differences @ (of_totals / np.array(totals)[:, None])
    variances = np.square(errors) + _DETECTOR_ERROR**2
    misfit = differences @ np.log(np.array(means) / np.abs(levels))
    return Beam(misfit, (differences * variances) @ differences.T, slopes)


def _hits(scan: ChannelScan) -> _Hits | None:
    """In the unit of `[energy]` if there is one. The scale stays that of the starting constants."""
    counts = scan.counts
    if scan.flashes is None or counts is None or counts.is_faulty.all():
        return None
    per_photon = scan.tables.get("energy", {}).get("per_photon", 1.0)
    finding = scan.finding
    if finding and finding.fits:
        nearest, ratios = stand_ins(counts, finding.positions)
        weights = per_photon * ratios
        light = weights * finding.linear.photons[nearest]
        is_doubtful = finding.is_beyond_model[nearest]
    else:
        nearest = np.zeros(len(counts.photons), np.int64)
        weights = np.zeros(len(counts.photons))
        light = per_photon * counts.photons
        is_doubtful = counts.photons > _SMALL_CORRECTION * np.abs(counts.charge_pe)
    events = scan.flashes.labels(EVENT).astype(np.int64)
    references = scan.flashes.labels(REFERENCE)
    return _Hits(events, references, light, counts.is_faulty, is_doubtful, nearest, weights)
