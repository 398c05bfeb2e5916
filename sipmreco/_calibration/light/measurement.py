"""One channel's run, from its waveforms to the shape of its light."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sipmreco._calibration.light import changes
from sipmreco._calibration.light.expectation import Expectation
from sipmreco._calibration.light.flashes import DIM_LOSS, gather_flashes, require_flashes
from sipmreco._calibration.light.free_shape import fit_pieces
from sipmreco._calibration.light.mean_flash import MeanFlash, are_single, mean_flash, rough_mean
from sipmreco._calibration.light.shape import Shape, fit_shape, fits
from sipmreco._calibration.loading import Piece
from sipmreco._hooks.detector import template_of
from sipmreco._physics.jit import Floats

_MOST_ROUNDS = 6
_SETTLED = 1e-3
"""The light has settled when no share of it that has arrived by some time changes by more."""


class Measured(NamedTuple):
    """What one channel's run gave."""

    mean: MeanFlash
    shape: Shape
    groups: list[changes.Group]
    sample_ns: float
    start_err_ns: float
    n_flashes: int
    photons: float
    """The mean of the dim flashes."""
    odd_share: float
    """That of the dim flashes which were left out, for pile-up or for quite another shape."""
    loss: float
    """The share of their height that saturation takes."""
    is_relative: bool
    """Whether the pulse is that of some flash, and not of one p.e."""

    @property
    def is_dim(self) -> bool:
        """Whether the shape depends little on the sensor's constants."""
        return self.loss < 1.5 * DIM_LOSS


def measure_light(pieces: Sequence[Piece]) -> Measured:
    """Raises `NotMeasurableError` if the channel has too few dim flashes."""
    flashes = gather_flashes(pieces)
    expectation = Expectation(flashes)
    dim = flashes.only(flashes.is_dim)
    shares = _free_shares(rough_mean(dim, expectation))
    is_single = np.ones(len(flashes.photons), np.bool_)
    for chosen in (flashes.is_dim, ~flashes.is_dim):
        if chosen.any():
            is_single[chosen] = are_single(flashes.only(chosen), expectation, shares)
    odd_share = 1 - float(is_single[flashes.is_dim].mean())
    flashes = flashes.only(is_single)
    require_flashes(flashes.is_dim, "have the usual shape, without pile-up")
    dim = flashes.only(flashes.is_dim)

    # Saturation and the errors depend on the light, so each round takes them from the one before.
    misfit_v = 0.0
    for _ in range(_MOST_ROUNDS):
        mean = mean_flash(dim, expectation, shares, misfit_v)
        shape = fit_shape([mean], shares, flashes.start_err_ns)
        # Where no light fits, as under pickup, the blocks with the least errors must not rule.
        if not misfit_v and not fits(shape.fit):
            misfit_v = mean.misfit_v(shape.fit.shares(mean.edges_ns))
            if misfit_v:
                continue
        before = shares
        shares = _within_window(shape.fit.shares(mean.edges_ns))
        if np.abs(np.cumsum(shares - before)).max() < _SETTLED:
            break
    heights_v = [
        volts.max(axis=1).mean()
        for volts in (expectation.volts(dim, shares), expectation.linear_v(dim, shares))
    ]
    template = template_of(flashes.detector)
    return Measured(
        mean=mean,
        shape=shape,
        groups=changes.stretch_groups(flashes, expectation, shares),
        sample_ns=flashes.sample_ns,
        start_err_ns=flashes.start_err_ns,
        n_flashes=len(dim.photons),
        photons=float(dim.photons.mean()),
        odd_share=odd_share,
        loss=1 - heights_v[0] / heights_v[1],
        is_relative=bool(template and template.is_relative),
    )


def _free_shares(mean: MeanFlash) -> Floats:
    """Any light that gives this mean."""
    step_ns = float(np.diff(mean.times_ns).min())
    return _within_window(fit_pieces([mean], step_ns, [1.0]).shares(mean.edges_ns))


def _within_window(shares: Floats) -> Floats:
    """As shares of what arrives in the window, which is what a flash's count holds."""
    return np.asarray((shares + 1e-300) / (shares + 1e-300).sum())
