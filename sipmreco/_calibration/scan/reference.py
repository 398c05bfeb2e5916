"""Light whose brightness is known up to a factor: by a monitor, a beam's energy, or gamma lines."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from sipmreco._calibration.energy.lines import find_lines
from sipmreco._calibration.result import NotMeasurableError
from sipmreco._calibration.scan.flashes import Counts
from sipmreco._calibration.scan.shapes import FEWEST_IN_A_GROUP, brightness_groups
from sipmreco._physics.jit import Floats, Ints, Marks

_LINE_TOLERANCE = 0.25
"""With the starting constants, the lines may be so far from proportional."""
_MOST_STEPS = 64
LOST_SHARE = 0.02
"""A level is left out if more of its light is in flashes that cannot be used."""
_FEWEST_PE = 1.0
_FEWEST_LIT_PHOTONS = 200
_NEAR_A_LINE = 15


class Levels(NamedTuple):
    """Levels of known brightness. The count of each is a weighted sum of the chosen flashes'."""

    brightness: Floats
    weights: Floats
    """[level, chosen flash]."""
    errors: Floats
    """Statistical ones, as shares of the counts."""

    def without(self, is_lost: Marks) -> "Levels":
        """Those levels that hardly rest on the chosen flashes that `is_lost` marks."""
        is_kept = self.weights @ is_lost <= LOST_SHARE * self.weights.sum(axis=1)
        return Levels(self.brightness[is_kept], self.weights[is_kept], self.errors[is_kept])


class Reference(Protocol):
    """What is known of one channel's light."""

    def levels(self, positions: Ints, photons: Floats) -> Levels:
        """For the chosen flashes, which have these `positions` among all, and these counts."""


def has_steps(values: Floats, n_events: float) -> bool:
    """Whether a reference takes only a few values, as a set point or a beam's energy does."""
    steps = np.unique(values[np.isfinite(values)])
    return len(steps) <= min(_MOST_STEPS, n_events / FEWEST_IN_A_GROUP)


def follows(brightness: Floats, photons: Floats) -> bool:
    """Whether a reference rises at least as the root of the light. The levels go dimmest first."""
    is_lit = photons > _FEWEST_PE
    if is_lit.sum() < 2:
        return False
    rise = np.sqrt(photons[-1] / photons[is_lit][0])
    return bool(brightness[-1] > rise * brightness[is_lit][0])


def stand_ins(counts: Counts, positions: Ints) -> tuple[Ints, Floats]:
    """For each of all flashes, the sound chosen one with the nearest charge, and their ratio.

    New constants change the counts of the two alike, so only the chosen need a new reconstruction.
    """
    charge_pe = counts.charge_pe[positions]
    is_sound = ~counts.is_faulty[positions] & (charge_pe > _FEWEST_PE)
    if not is_sound.any():
        return np.zeros(len(counts.charge_pe), np.int64), np.zeros(len(counts.charge_pe))
    ascending = np.flatnonzero(is_sound)[np.argsort(charge_pe[is_sound])]
    between = (charge_pe[ascending[1:]] + charge_pe[ascending[:-1]]) / 2
    nearest = ascending[np.searchsorted(between, counts.charge_pe)]
    return nearest, counts.charge_pe / charge_pe[nearest]


class Monitor:
    """A number for each flash, which is proportional to its mean light.

    Raises `NotMeasurableError` if it does not follow the light. `name` is for that message.
    """

    def __init__(self, name: str, values: Floats, counts: Counts) -> None:
        self._values = values
        self._counts = counts
        is_usable = np.isfinite(values) & ~counts.is_faulty
        if has_steps(values, len(values)):
            # Within a step the light may scatter widely, so sorting it by size would bias it.
            steps = np.unique(values[is_usable & (values != 0)])
            groups = [np.flatnonzero(is_usable & (values == step)) for step in steps]
            groups.sort(key=lambda group: counts.charge_pe[group].mean())
        else:
            lit = np.flatnonzero(is_usable & (counts.photons > _FEWEST_LIT_PHOTONS))
            groups = [lit[g] for g in brightness_groups(counts.photons[lit], FEWEST_IN_A_GROUP)]
        self._groups = [group for group in groups if len(group) >= FEWEST_IN_A_GROUP]
        brightness = np.array([abs(values[group].mean()) for group in self._groups])
        photons = np.array([counts.photons[group].mean() for group in self._groups])
        if not follows(brightness, photons):
            raise NotMeasurableError("bad_monitor", f"{name} does not follow the light")

    def levels(self, positions: Ints, photons: Floats) -> Levels:
        """One level for each group of flashes. Its error comes from their scatter."""
        nearest, ratios = stand_ins(self._counts, positions)
        count = len(self._groups)
        levels = Levels(np.zeros(count), np.zeros((count, len(positions))), np.zeros(count))
        for index, group in enumerate(self._groups):
            values = self._values[group]
            counted = ratios[group] * photons[nearest[group]]
            differences = counted / (counted.mean() or 1.0) - values / (values.mean() or 1.0)
            levels.brightness[index] = values.mean()
            np.add.at(levels.weights[index], nearest[group], ratios[group] / len(group))
            levels.errors[index] = differences.std(ddof=1) / math.sqrt(len(group))
        return levels


class GammaLines:
    """The photopeaks of known lines. Raises `NotMeasurableError` unless they are all found."""

    def __init__(self, energies: tuple[float, ...], counts: Counts) -> None:
        self._counts = counts
        self._lines = find_lines(counts.photons[~counts.is_faulty], energies, _LINE_TOLERANCE)

    def levels(self, positions: Ints, photons: Floats) -> Levels:
        """One level for each line. Its position moves as the counts of the nearest flashes do."""
        at_start = self._counts.photons[positions]
        weights = np.zeros((len(self._lines), len(positions)))
        for row, line in zip(weights, self._lines, strict=True):
            distances = np.abs(at_start - line.position)
            distances[self._counts.is_faulty[positions]] = np.inf
            nearest = np.argsort(distances)[:_NEAR_A_LINE]
            row[nearest] = line.position / at_start[nearest].sum()
        energies = np.array([line.energy for line in self._lines])
        errors = np.array([line.error / line.position for line in self._lines])
        return Levels(energies, weights, errors)
