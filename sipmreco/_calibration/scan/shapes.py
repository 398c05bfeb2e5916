"""The shape of a flash as a few numbers that depend neither on its size nor on its time."""

from typing import NamedTuple

import numpy as np

from sipmreco._physics.jit import Floats, Ints

FEWEST_IN_A_GROUP = 5
_KNOT_QUANTILES = np.array([0.015, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.97])
_NARROWEST_GROUP = 1.6
"""Flashes within this factor of brightness stay together: cutting one level in two by its
fluctuations would bias both halves."""


class Profiles(NamedTuple):
    """The running sum of the photons of some flashes that share a time step."""

    summed: Floats
    origin: Floats
    """Each flash's time zero, in samples."""
    sample_ns: float


def profiles_of(photons: Floats, sample_ns: float) -> Profiles:
    """The running sums of `photons`, which are [flash, sample], with each flash's time zero.

    That is a weighted mean of the early quantiles, which noise and gaps move smoothly.
    """
    summed = np.zeros((len(photons), photons.shape[1] + 1))
    np.cumsum(photons, axis=1, out=summed[:, 1:])
    early = np.clip((0.65 - summed / np.maximum(summed[:, -1:], 1.0)) / 0.6, 0, 1)
    return Profiles(summed, np.sum(early * early * (3 - 2 * early), axis=1) - 0.5, sample_ns)


def quantile_times_ns(profiles: Profiles) -> Floats:
    """When each flash has given each of a fixed set of shares of its photons."""
    summed, origin, sample_ns = profiles
    samples = [np.sum(summed < share * summed[:, -1:], axis=1) for share in _KNOT_QUANTILES]
    return np.asarray((np.column_stack(samples) - 0.5 - origin[:, None]) * sample_ns)


def knots_for(quantiles_ns: Floats, closest_ns: float, tail_ns: float) -> Floats:
    """Times that cut the flash into similar shares, and also span the dark before and after.

    A wrong Rq leaves light, positive or negative, for a few `tail_ns` after the flash.
    """
    knots = [quantiles_ns[0]]
    for time_ns in quantiles_ns[1:]:
        if time_ns - knots[-1] >= closest_ns:
            knots.append(time_ns)
    lead_ns = max(closest_ns, 0.3 * (quantiles_ns[6] - quantiles_ns[0]))
    trail_ns = max(closest_ns, tail_ns, 0.5 * (quantiles_ns[-1] - quantiles_ns[6]))
    before = knots[0] - lead_ns * np.array([2, 1])
    after = knots[-1] + trail_ns * np.array([0.5, 1.5, 3])
    return np.concatenate([before, knots, after])


def shares(profiles: Profiles, knots_ns: Floats) -> Floats:
    """The share of each flash's photons around each inner knot.

    A photon is divided between the two knots beside it. Bins with hard edges would turn the
    uncertain time zero of a dim flash into a change of shape.
    """
    summed, origin, sample_ns = profiles
    position = origin[:, None] + knots_ns / sample_ns
    inside = np.clip(position, 0, summed.shape[1] - 1)
    whole = np.minimum(inside.astype(np.int64), summed.shape[1] - 2)
    left, right, area = (
        np.take_along_axis(values, index, axis=1)
        for values, index in ((summed, whole), (summed, whole + 1), (summed.cumsum(axis=1), whole))
    )
    within = inside - whole
    area += left * (within - 0.5) + (right - left) * within**2 / 2
    area += np.maximum(position - inside, 0) * summed[:, -1:]
    around = np.diff(np.diff(area) / np.diff(position))
    return np.asarray(around / np.maximum(around.sum(axis=1, keepdims=True), 1.0))


def brightness_groups(photons: Floats, fewest: int) -> list[Ints]:
    """Positions of flashes of similar brightness, dimmest first; levels are cut in their gaps."""
    order = np.argsort(photons)
    level = np.log(photons[order])
    count = len(order)
    if count < 2 * fewest:
        return [order]
    below = np.arange(fewest, count - fewest + 1)
    running = np.cumsum(level)
    step = (running[-1] - running[below - 1]) / (count - below) - running[below - 1] / below
    best = np.argmax(step**2 * below * (count - below))  # Otsu's threshold
    if step[best] < np.log(_NARROWEST_GROUP):
        return [order]
    halves = np.split(order, [below[best]])
    return [half[group] for half in halves for group in brightness_groups(photons[half], fewest)]
