"""A scan near its fit, where all is linear in the constants. This answers "what if" at no cost."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from sipmreco._physics.jit import Floats, Marks

_HEAVY = 1e5
"""The weight of an equation that has to hold."""


class Prior(NamedTuple):
    """Gaussian knowledge of a point: `matrix @ point - target` are independent pulls."""

    matrix: Floats
    target: Floats

    @classmethod
    def independent(cls, centre: Floats, widths: Floats) -> "Prior":
        """Each coordinate lies within its width of the centre."""
        return cls(np.diag(1 / widths), centre / widths)

    @classmethod
    def correlated(cls, matrix: Floats, expected: Floats, covariance: Floats) -> "Prior":
        """`matrix @ point` is `expected`, with this covariance."""
        whitening = np.linalg.inv(np.linalg.cholesky(covariance))
        return cls(whitening @ matrix, whitening @ expected)

    @classmethod
    def blank(cls, size: int) -> "Prior":
        """No knowledge at all."""
        return cls(np.zeros((0, size)), np.zeros(0))

    def pulls(self, point: Floats) -> Floats:
        """How far a point is from what is known, in errors."""
        return np.asarray(self.matrix @ point - self.target)

    def joined(self, other: "Prior") -> "Prior":
        """With further knowledge, which is independent of this."""
        return Prior(np.vstack([self.matrix, other.matrix]), np.append(self.target, other.target))

    def with_fixed(self, is_fixed: Marks, point: Floats) -> "Prior":
        """What is known of the other coordinates, if the marked ones are as in `point`."""
        target = self.target - self.matrix[:, is_fixed] @ point[is_fixed]
        return Prior(self.matrix[:, ~is_fixed], target)

    def triangular(self) -> "Prior":
        """The same knowledge, with one row for each coordinate and zeros below the diagonal.

        The last rows then say what is known of the last coordinates, whatever the first ones are.
        The rows are rotated, so the chi2 of all points changes only by one constant.
        """
        size = self.matrix.shape[1]
        equations = np.column_stack([self.matrix, self.target])
        # Rows of zeros say nothing, but give the result its size even if there are few equations.
        padded = np.vstack([equations, np.zeros((size, size + 1))])
        rotated = np.asarray(np.linalg.qr(padded, mode="r"))[:size]
        return Prior(rotated[:, :size], rotated[:, size])

    def without_first(self, count: int) -> "Prior":
        """What is known of the other coordinates, if the first ones may take any value."""
        matrix, target = self.triangular()
        return Prior(matrix[count:, count:], target[count:])


class Solution(NamedTuple):
    """The best point of a linear fit."""

    point: Floats
    chi2: float
    """With that of the prior."""


class LinearModel(NamedTuple):
    """The slopes of a scan's pulls and counts at `point`. Their columns are the constants."""

    point: Floats
    limits: Floats
    data: Prior
    """What the flashes alone say."""
    moves: Floats
    """[group, constant]: the slope of the logarithm of a group's count over the dimmest group's."""
    photons: Floats
    photon_slopes: Floats
    """These two are for each chosen flash, at the scale that the starting constants have."""

    def best(self, free: Marks, prior: Prior, others: Floats | None = None) -> Solution:
        """Fit the `free` constants within their limits. The rest are as in `others` or `point`."""
        point = (self.point if others is None else others).copy()
        matrix, target = self.data.joined(prior).with_fixed(~free, point)
        scales = np.linalg.norm(matrix, axis=0)
        bounds = tuple(self.limits[:, free] * scales)
        found = lsq_linear(matrix / scales, target, bounds, method="bvls")
        point[free] = found.x / scales
        return Solution(point, 2 * float(found.cost))

    def covariance(self, free: Marks, prior: Prior) -> Floats:
        """Of all constants, with zeros for those that are not `free`."""
        matrix = self.data.joined(prior).matrix[:, free]
        covariance = np.zeros((len(free), len(free)))
        covariance[np.ix_(free, free)] = np.linalg.inv(matrix.T @ matrix)
        return covariance

    def cost_of_shift(self, slopes: Floats, shift: float, free: Marks, prior: Prior) -> float:
        """How much worse the best constants fit that move a count by the share `shift`.

        `slopes` are those of that count, as in `moves`. The result is a chi2. It is zero if the
        `free` constants prefer so large a shift.
        """
        best = self.best(free, prior)
        if slopes @ (best.point - self.point) / shift >= 1:
            return 0.0
        shifted = Prior(_HEAVY * slopes[None], np.array([_HEAVY * (slopes @ self.point + shift)]))
        return self.best(free, prior.joined(shifted)).chi2 - best.chi2
