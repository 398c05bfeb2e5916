"""Light that no formula describes: straight pieces that are nowhere negative, and then a decay."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from sipmreco._calibration.light.mean_flash import MeanFlash
from sipmreco._physics.jit import Floats
from sipmreco._physics.light.shapes import LightShape

_COST_OF_KNOT = 2.0
"""In chi2."""
_LEFT_OUT = np.array([0.001, 0.004, 0.015, 0.05, 0.15])
"""The pieces may end where such shares of the light lie beyond them."""
_USUAL_BEND = 0.4
_N_DRAWS = 100
_N_VARIATIONS = 7


@dataclass(frozen=True)
class Pieces(LightShape):
    """The light's rate at some knots. It rises from zero at the first, and fades from the last."""

    knots_ns: Floats
    rates: Floats
    """From the second knot on, on any scale."""
    decay_ns: float

    @property
    def span_ns(self) -> tuple[float, float]:
        lit = np.flatnonzero(self.rates > 0)
        return float(self.knots_ns[lit[0]]), float(self.knots_ns[-1] + 10 * self.decay_ns)

    def arrived(self, times_ns: Floats) -> Floats:
        summed = (
            _summed_basis(self.knots_ns, self.decay_ns, np.append(times_ns, np.inf)) @ self.rates
        )
        return np.asarray(summed[:-1] / summed[-1])


class FreeFit(NamedTuple):
    """Pieces that were fitted to one or several channels."""

    shape: Pieces
    chi2: float
    ndf: int
    design: Floats
    """[row, rate], for rows that have an error of one."""

    def shares(self, edges_ns: Floats) -> Floats:
        """Its light in these bins."""
        return np.maximum(np.diff(self.shape.arrived(edges_ns)), 0.0)

    def variations(self, edges_ns: Floats) -> Floats:
        """[direction, bin]: the largest independent errors of `shares`, from refits with noise."""
        random = np.random.default_rng(0)
        shape = self.shape
        expected = self.design @ shape.rates
        sigma = max(1.0, self.chi2 / self.ndf) ** 0.5
        basis = _summed_basis(shape.knots_ns, shape.decay_ns, np.append(edges_ns, np.inf))
        refits = [_solve(self.design, random.normal(expected, sigma))[0] for _ in range(_N_DRAWS)]
        summed = np.array(refits) @ basis.T
        changes = summed[:, :-1] / summed[:, -1:] - shape.arrived(edges_ns)
        # An error counts by its size beside the light that is left, so that the tail is not lost.
        weights = np.sqrt(np.gradient(edges_ns) / (1.01 - shape.arrived(edges_ns)))
        _, sizes, directions = np.linalg.svd(changes * weights, full_matrices=False)
        largest = sizes[:_N_VARIATIONS, None] * directions[:_N_VARIATIONS] / np.sqrt(_N_DRAWS)
        return np.asarray(np.diff(largest / weights))


def fit_pieces(
    means: Sequence[MeanFlash], decay_ns: float, brightnesses: Sequence[float]
) -> FreeFit:
    """Pieces between the blocks of the first mean, up to the last one that the data demand.

    Each of the `means` has this light times its brightness.
    """
    times_ns = means[0].times_ns
    step_ns = np.diff(times_ns).min()
    knots_ns = np.concatenate([[times_ns[0] - step_ns], times_ns[:-1]])
    # Light may start within a sample.
    near_start = knots_ns[np.abs(knots_ns) < 1.5 * step_ns]
    knots_ns = np.union1d(knots_ns, (near_start[1:] + near_start[:-1]) / 2)
    target = np.concatenate([mean.target for mean in means])

    @functools.cache
    def fit(first: int, stop: int) -> FreeFit:
        knots = knots_ns[first:stop]
        design = np.vstack(
            [
                factor
                * mean.design
                @ np.diff(_summed_basis(knots, decay_ns, mean.edges_ns), axis=0)
                for mean, factor in zip(means, brightnesses, strict=True)
            ]
        )
        rough, _ = _solve(design, target)
        bends = _bends(rough)
        design = np.vstack([design, bends])
        rates, _ = _solve(design, np.pad(target, (0, len(bends))))
        chi2 = float(np.sum((design[: len(target)] @ rates - target) ** 2))
        ndf = max(1, len(target) - len(means) - int(np.count_nonzero(rough)))
        return FreeFit(Pieces(knots, rates, decay_ns), chi2, ndf, design)

    # Noise would show as light wherever there is none, since that cannot be negative.
    whole = fit(0, len(knots_ns))
    cost_of_knot = _COST_OF_KNOT * max(1.0, whole.chi2 / whole.ndf)

    def cost(ends: tuple[int, int]) -> float:
        return fit(*ends).chi2 + cost_of_knot * (ends[1] - ends[0])

    arrived = whole.shape.arrived(knots_ns)
    firsts = np.clip(np.searchsorted(arrived, _LEFT_OUT) - 2, 0, len(knots_ns) - 3).tolist()
    first, _ = min(((first, len(knots_ns)) for first in (0, *firsts)), key=cost)
    stops = np.clip(np.searchsorted(arrived, 1 - _LEFT_OUT) + 1, first + 3, len(knots_ns)).tolist()
    return fit(*min(((first, stop) for stop in (len(knots_ns), *stops)), key=cost))


def _bends(rates: Floats) -> Floats:
    """Rows that keep the light from ringing where the data are too blunt to forbid it.

    Each gives the second difference at a knot, in units of `_USUAL_BEND` of the `rates` around it.
    """
    around = np.maximum.reduce([rates[:-2], rates[1:-1], rates[2:]]) + 0.01 * rates.max()
    return np.asarray(np.diff(np.eye(len(rates)), 2, axis=0) / (_USUAL_BEND * around[:, None]))


def _solve(design: Floats, target: Floats) -> tuple[Floats, float]:
    """The rates that are not negative, and their chi2."""
    norms = np.linalg.norm(design, axis=0) + 1e-300
    scaled, residual = nnls(design / norms, target, maxiter=50 * len(norms))
    rates = scaled / norms
    return rates if rates.any() else np.full(len(rates), 1e-100), float(residual**2)


def _summed_basis(knots_ns: Floats, decay_ns: float, times_ns: Floats) -> Floats:
    """[time, knot]: the integral up to each time of light with a rate of 1 at one knot."""
    widths_ns = np.diff(knots_ns)
    within = np.clip((times_ns[:, None] - knots_ns[:-1]) / widths_ns, 0.0, 1.0)
    summed = widths_ns * within**2 / 2
    summed[:, :-1] += (widths_ns * (within - within**2 / 2))[:, 1:]
    summed[:, -1] -= decay_ns * np.expm1(-np.maximum(times_ns - knots_ns[-1], 0.0) / decay_ns)
    return np.asarray(summed)
