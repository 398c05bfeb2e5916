"""How far flashes of different brightness are from having one shape."""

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


class Comparison:
    """Groups of brightness, knots and errors, all settled at one detector.

    Errors that followed the trial constants would reward constants that blur the flashes.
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
        self._settle_shape_errors(seen)

    def means(self, values: Floats) -> Floats:
        """The mean of each group."""
        return np.array([values[group].mean(axis=0) for group in self.groups])

    def _shares(self, seen: Seen) -> Floats:
        return np.concatenate([shapes.shares(p, self.knots_ns) for p in seen.profiles])

    def _settle_shape_errors(self, seen: Seen) -> None:
        """Find the covariance of each group's mean shares, and the errors that do not average."""
        shares = self._shares(seen)
        usual = np.median(shares[self.usable], axis=0)
        sizes = np.array([[len(group)] for group in self.groups])
        self._typical = np.abs(usual) + 0.02
        variance = np.array([shares[group].var(axis=0, ddof=1) for group in self.groups])
        # A few flashes can agree by chance at one knot, but not at all of them.
        pooled = np.mean(variance / self._typical, axis=1, keepdims=True) * self._typical
        variance = np.maximum(variance, pooled) / sizes

        # What is left of a dim flash's uncertain time zero does not average out.
        photons = np.maximum(seen.photons, 1.0)
        blur = 8 * self.means((seen.photons_err / photons) ** 2 + 1 / photons)
        # Nor does the charge, about as much as its noise, that the unfolding moves across an edge.
        density = usual / (self.knots_ns[2:] - self.knots_ns[:-2])
        jumps = np.abs(np.diff(density, prepend=0.0, append=0.0)) / density.max()
        edge = np.maximum(jumps[1:], jumps[:-1])
        moved = np.outer(self.means(seen.noise_pe / np.maximum(seen.charge_pe, 1.0)), edge)
        self._shape_floor = (blur[:, None] * self._typical) ** 2 + moved**2

        # An error of time zero moves all knots together, so their errors are strongly correlated.
        scatter = [shares[group] - shares[group].mean(axis=0) for group in self.groups]
        pulls = np.concatenate([part / (part.std(axis=0) + 1e-300) for part in scatter])
        trust = len(pulls) / (len(pulls) + shares.shape[1])
        correlation = trust * pulls.T @ pulls / len(pulls) + (1 - trust) * np.eye(shares.shape[1])
        self._shape_covariance = correlation * np.sqrt(variance[:, None] * variance[:, :, None])

    def model_errors(self, size: float) -> Floats:
        """For each group, a relative error that is `size` in deep saturation."""
        return np.asarray(size * (0.2 + self.saturation) * np.maximum(1, self.correction / 10))

    def shapes(self, seen: Seen, model_error: float = MODEL_ERROR) -> tuple[Floats, Floats, Floats]:
        """Each group's shares, their errors, and the one shape that fits them best."""
        means = self.means(self._shares(seen))
        covariance = self._covariance(model_error)
        weights = np.linalg.inv(covariance)
        common = np.linalg.solve(weights.sum(axis=0), np.einsum("gij,gj->i", weights, means))
        return means, np.sqrt(covariance.diagonal(axis1=1, axis2=2)), common

    def _covariance(self, model_error: float) -> Floats:
        floor = self._shape_floor + (self.model_errors(model_error)[:, None] * self._typical) ** 2
        return np.asarray(self._shape_covariance + floor[:, None] * np.eye(len(self._typical)))

    def shape_pulls(self, seen: Seen, model_error: float = MODEL_ERROR) -> Floats:
        """One independent residual for each group and knot."""
        means, _, common = self.shapes(seen, model_error)
        roots = np.linalg.cholesky(self._covariance(model_error))
        return np.asarray(np.linalg.solve(roots, (means - common)[..., None])).ravel()

    @property
    def shape_freedom(self) -> int:
        """The common shape is fitted, and each flash's size and time are taken out."""
        return (len(self.groups) - 1) * max(1, len(self.knots_ns) - 4)
