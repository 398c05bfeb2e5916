"""How far flashes of different brightness are from having one shape.

A flash's *time zero* is the mean time of its early photons. The *knots* are fixed times after it.
Each photon is divided between the two knots beside it, and the flash's shape is the *share* of its
photons that each knot gets. The first and the last knot only bound the others, and get none.
"""

import numpy as np

from sipmreco._calibration.scan import shapes
from sipmreco._calibration.scan.flashes import Seen
from sipmreco._calibration.scan.shapes import FEWEST_IN_A_GROUP
from sipmreco._hooks.detector import response_of
from sipmreco._physics.jit import Floats, Ints
from sipmreco._physics.sensor.response import outline
from sipmreco.plugin import Detector

MODEL_ERROR = 0.001
"""Of a share or a count in deep saturation: how closely the correction follows the Monte Carlo."""
_MOST_GROUPS = 16
_SMALLEST_SHARE = 0.02
"""Errors are in proportion to a knot's share. This is added, so that a dark knot has one too."""
_BLUR_PER_VARIANCE = 8.0
"""A scatter of time zero blurs a group's mean shape, in proportion to its variance. This factor is
an allowance for sharp edges, from the relative variance of the count to the bias of a share."""


class Comparison:
    """Groups of brightness and knots, which are settled at one detector.

    A group's errors grow and shrink with the scatter that the trial constants give its flashes.
    Fixed ones would reward constants that merely smooth every flash, such as a larger Cq, and would
    so bias the scale of the counts. Far from the best constants they can be held, since a search
    would otherwise only try to enlarge them.
    """

    def __init__(self, seen: Seen, usable: Ints, detector: Detector) -> None:
        """Compare the flashes at the positions `usable`, which `detector` has `seen`."""
        self.usable = usable
        fewest = max(FEWEST_IN_A_GROUP, min(15, len(usable) // _MOST_GROUPS))
        self.groups = [usable[g] for g in shapes.brightness_groups(seen.photons[usable], fewest)]
        self.photons = self.means(seen.photons)
        self.correction = self.photons / self.means(seen.charge_pe)
        self.saturation = np.clip(1 - (1 - detector.sensor.crosstalk) / self.correction, 0, 1)
        quantiles_ns = np.concatenate([shapes.quantile_times_ns(p) for p in seen.profiles])
        self.quantiles_ns = np.median(quantiles_ns[usable], axis=0)
        self.resolution_ns = seen.resolution_ns
        step_ns = seen.profiles[0].sample_ns
        tail_ns = outline(response_of(detector, step_ns).shape, step_ns).tail * step_ns
        self.knots_ns = shapes.knots_for(self.quantiles_ns, 2 * seen.resolution_ns, tail_ns)
        shares = self._shares(seen)
        usual = np.median(shares[usable], axis=0)
        self._error_scales = np.abs(usual) + _SMALLEST_SHARE
        self._shape_floor = self._variance_that_stays(seen, usual)
        self._statistical = self._covariance_of_means(shares)
        self._whitening = np.linalg.inv(np.linalg.cholesky(self._covariance(MODEL_ERROR)))
        self._settled_scatter = self._scatter(shares)

    def means(self, values: Floats) -> Floats:
        """The mean of each group."""
        return np.array([values[group].mean(axis=0) for group in self.groups])

    def _shares(self, seen: Seen) -> Floats:
        return np.concatenate([shapes.shares(p, self.knots_ns) for p in seen.profiles])

    def _covariance_of_means(self, shares: Floats) -> Floats:
        """[group, knot, knot]: that of each group's mean shares, from its flashes' scatter."""
        of_one_flash = np.array([shares[group].var(axis=0, ddof=1) for group in self.groups])
        # A few flashes can agree by chance at one knot, but not at all of them.
        scales = self._error_scales
        pooled = np.mean(of_one_flash / scales, axis=1, keepdims=True) * scales
        sizes = np.array([[len(group)] for group in self.groups])
        variance = np.maximum(of_one_flash, pooled) / sizes

        # An error of time zero moves all knots together, so their errors are strongly correlated.
        scatter = [shares[group] - shares[group].mean(axis=0) for group in self.groups]
        pulls = np.concatenate([part / (part.std(axis=0) + 1e-300) for part in scatter])
        n_flashes, n_knots = pulls.shape
        # With few flashes the correlations are weakened, so that the matrix has an inverse.
        trust = n_flashes / (n_flashes + n_knots)
        correlation = trust * pulls.T @ pulls / n_flashes + (1 - trust) * np.eye(n_knots)
        return np.asarray(correlation * np.sqrt(variance[:, None] * variance[:, :, None]))

    def _variance_that_stays(self, seen: Seen, usual: Floats) -> Floats:
        """[group, knot]: the squared biases of the shares, which more flashes do not lessen."""
        photons = np.maximum(seen.photons, 1.0)
        relative_variance = self.means((seen.photons_err / photons) ** 2 + 1 / photons)
        blurred = np.outer(_BLUR_PER_VARIANCE * relative_variance, self._error_scales)

        # The unfolding moves about as much charge as its noise across a sharp edge of the light.
        density = usual / (self.knots_ns[2:] - self.knots_ns[:-2])
        jumps = np.abs(np.diff(density, prepend=0.0, append=0.0)) / density.max()
        sharpness = np.maximum(jumps[1:], jumps[:-1])
        noise_share = self.means(seen.noise_pe / np.maximum(seen.charge_pe, 1.0))
        moved = np.outer(noise_share, sharpness)
        return np.asarray(blurred**2 + moved**2)

    def model_errors(self, size: float) -> Floats:
        """For each group, a relative error that is `size` in deep saturation."""
        return np.asarray(size * (0.2 + self.saturation) * np.maximum(1, self.correction / 10))

    def shapes(self, seen: Seen, model_error: float = MODEL_ERROR) -> tuple[Floats, Floats, Floats]:
        """Each group's shares, their errors, and the one shape that fits them best."""
        means, covariance, common = self._compared(seen, model_error)
        return means, np.sqrt(covariance.diagonal(axis1=1, axis2=2)), common

    def shape_pulls(
        self, seen: Seen, model_error: float = MODEL_ERROR, *, holds_errors: bool = False
    ) -> Floats:
        """One independent residual for each group and knot."""
        means, covariance, common = self._compared(seen, model_error, holds_errors)
        roots = np.linalg.cholesky(covariance)
        return np.asarray(np.linalg.solve(roots, (means - common)[..., None])).ravel()

    def _compared(
        self, seen: Seen, model_error: float, holds_errors: bool = False
    ) -> tuple[Floats, Floats, Floats]:
        """Each group's mean shares, their whole covariance, and the shape that fits them best."""
        shares = self._shares(seen)
        means = self.means(shares)
        covariance = self._covariance(model_error)
        if not holds_errors:
            covariance *= (self._scatter(shares) / self._settled_scatter)[:, None, None]
        weights = np.linalg.inv(covariance)
        common = np.linalg.solve(weights.sum(axis=0), np.einsum("gij,gj->i", weights, means))
        return means, covariance, common

    def _covariance(self, model_error: float) -> Floats:
        """[group, knot, knot]: the whole covariance of the mean shares, as it was settled."""
        of_model = np.outer(self.model_errors(model_error), self._error_scales)
        floor = self._shape_floor + of_model**2
        return np.asarray(self._statistical + floor[:, None] * np.eye(floor.shape[1]))

    def _scatter(self, shares: Floats) -> Floats:
        """For each group, a number in proportion to the chi2 that its flashes give by chance."""
        pairs = zip(self.groups, self._whitening, strict=True)
        pulls = [shares[group] @ whitening.T for group, whitening in pairs]
        return np.array([of_group.var(axis=0).sum() + 1e-12 for of_group in pulls])

    @property
    def shape_freedom(self) -> int:
        """The common shape is fitted, and each flash's size and time are taken out."""
        return (len(self.groups) - 1) * max(1, len(self.knots_ns) - 4)
