"""The photons of a flash of known shape, from nothing but its charge.

`charge_curve` asks the cell model for the charge at each brightness, and tabulates the inverse.
`charge_lookup` reads these tables. docs/light.md has the formulas.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from sipmreco._errors import SettingsError
from sipmreco._physics.correction.model_iteration import bin_variance
from sipmreco._physics.jit import Floats
from sipmreco._physics.light.charge_lookup import N_POINTS, Curves, blank_curves
from sipmreco._physics.light.flashes import (
    Bins,
    Model,
    Source,
    brightness_scale,
    flash_charge,
    tilts_of,
    whole_span_ns,
)
from sipmreco._physics.light.integrator import Integrator
from sipmreco._physics.light.shapes import LightShape

FLATTEST = 0.1
"""A curve is too flat to invert where the charge grows by less than this share for each e-fold of
the light. The circuit's model meets its Monte Carlo within 0.1 %, which is then 1 % of a count."""
_BRIGHTNESS_STEP = 0.25
_FINE_POINTS = 8192
_ERROR_POINTS = 10
_BINS_PER_RECOVERY = 64
_FEWEST_BINS = 64
_MOST_BINS = 2**14
_LEAST_YIELD = 1e-4
"""A gate that holds less than this share of a faint flash's charge has missed it."""
_PROBE = 0.05
_GROUP_SHARES = (0.8, 0.6, 0.4, 0.2, 0.1, 0.03, 0.01, 0.003, 0.001)
_GROUP_WEIGHTS = (0.85, 0.7, 0.5, 0.3, 0.1)
"""Light is probed in groups of bins. A group ends where so much of the light is still to come,
or where the gate holds only so much of a pulse."""


def charge_curve(
    source: Source, integrator: Integrator, tail_err: float, *, with_errors: bool
) -> Curves:
    """The curve of one channel. Without `with_errors` it is quicker, and its errors are zero."""
    from scipy.interpolate import CubicSpline, PchipInterpolator  # slow to import

    bins = _bins(source, integrator.gate_ns)
    scale = brightness_scale(source.model, bins.number * bins.bin_ns)
    coarse = _BRIGHTNESS_STEP * np.arange(1, scale.highest / _BRIGHTNESS_STEP + 1, dtype=np.float64)
    tried = scale.photons(coarse)
    yields = _recorded_pe(source.model, source.shape, integrator, bins, tried) / tried
    if not yields[0] > _LEAST_YIELD:
        raise SettingsError("light.gate_ns: this gate holds almost nothing of a flash's charge")

    fine = np.linspace(0, coarse[-1], _FINE_POINTS)
    spline = CubicSpline(coarse, yields)
    photons = scale.photons(fine)
    yields = spline(fine)
    charge_pe = photons * yields
    pe_per_photon = yields + spline(fine, 1) * photons / (photons + scale.linear_photons)
    is_flat = pe_per_photon < FLATTEST * yields
    last = int(np.argmax(is_flat)) - 1 if is_flat.any() else len(fine) - 1

    points_pe = charge_pe[last] * np.linspace(0, 1, N_POINTS) ** 2
    places = np.interp(points_pe, charge_pe[: last + 1], fine[: last + 1])
    curve = blank_curves(1)
    points = curve.points[0]
    points["photons_per_pe"] = 1 / spline(places)
    points["slope"] = 1 / np.interp(places, fine, pe_per_photon)
    if with_errors:
        few = np.linspace(min(coarse[0], fine[last] / 2), fine[last], _ERROR_POINTS)
        few_photons = scale.photons(few)
        variance = _count_variance(source, integrator, bins, few_photons)
        logarithm = PchipInterpolator(few, np.log(variance / few_photons + 1e-12))
        per_photon = np.exp(logarithm(np.maximum(places, few[0])))
        points["variance_per_pe"] = per_photon * points["photons_per_pe"]
        moved_pe = _light_err_pe(source, integrator, tail_err, bins, few_photons)
        moved_photons = moved_pe / np.interp(few, fine, pe_per_photon)
        light_err = PchipInterpolator(few, moved_photons / few_photons)
        points["light_err"] = light_err(np.maximum(places, few[0]))
    curve.ends["last_pe"] = points_pe[-1]
    last_err = math.sqrt(points["variance_per_pe"][-1] * points_pe[-1])
    curve.ends["scatter_pe"] = last_err / points["slope"][-1]
    if source.saturates or is_flat.any():
        curve.ends["flat_pe"] = charge_pe[last:].min()
        curve.ends["most_pe"] = charge_pe.max()
    return curve


def moves_of_correction(
    source: Source, moved: Sequence[tuple[Source, Source]], gate_ns: float
) -> tuple[Floats, Floats]:
    """Ascending photons, and by which share other constants would move their correction.

    Each pair in `moved` has one constant one error up and down. These add in quadrature.
    """
    bins = _bins(source, gate_ns)
    scale = brightness_scale(source.model, bins.number * bins.bin_ns)
    photons = scale.photons(np.arange(_BRIGHTNESS_STEP, scale.highest, 2 * _BRIGHTNESS_STEP))
    light = np.outer(photons, bins.shares(source.shape))

    def linear_photons(model: Model) -> Floats:
        """What the released charge would stand for without saturation."""
        charge_pe = flash_charge(model, light, bins.bin_ns).sum(axis=1)
        return np.maximum.accumulate(charge_pe * photons[0] / charge_pe[0])

    central = linear_photons(source.model)

    def change(other: Source) -> Floats:
        logarithms = np.log([central, linear_photons(other.model), photons])
        return np.asarray(np.exp(np.interp(*logarithms)) / photons - 1)

    changes = np.array([[change(other) for other in pair] for pair in moved])
    up = np.linalg.norm(changes.max(axis=1).clip(min=0), axis=0)
    down = np.linalg.norm(changes.min(axis=1).clip(max=0), axis=0)
    return photons, np.maximum.accumulate(np.maximum(up, down))


def _bins(source: Source, gate_ns: float) -> Bins:
    """Bins that resolve the light and the cells' recovery, up to the end of charge or gate."""
    first_ns, last_ns = whole_span_ns([source.shape, *source.varied_shapes])
    if gate_ns <= first_ns:
        raise SettingsError("light.gate_ns: the gate closes before any light arrives")
    light_ns = min(last_ns, gate_ns) - first_ns
    length_ns = min(last_ns + source.model.lasting_ns, gate_ns) - first_ns
    bin_ns = min(source.model.traits.recovery_ns / _BINS_PER_RECOVERY, light_ns / _FEWEST_BINS)
    bin_ns = max(bin_ns, length_ns / _MOST_BINS)
    return Bins(first_ns, bin_ns, max(1, math.ceil(length_ns / bin_ns)))


def _recorded_pe(
    model: Model, shape: LightShape, integrator: Integrator, bins: Bins, photons: Floats
) -> Floats:
    """The expected charge of flashes with each number of `photons`."""
    light = np.outer(photons, bins.shares(shape))
    return integrator.recorded_pe(flash_charge(model, light, bins.bin_ns), bins)


def _count_variance(source: Source, integrator: Integrator, bins: Bins, photons: Floats) -> Floats:
    """The variance of the count for each true number of `photons`.

    A bin that releases more than usual acts as if it had more photons: it leaves emptier cells. So
    each group g of bins has n photons, which fluctuate by Poisson's n and by the v of their
    avalanches, and each adds s to the charge. With the total N fixed, the charge's variance is
    sum(s² (n + v)) - sum(s n)² / N.
    """
    shares = bins.shares(source.shape)
    light = np.outer(photons, shares)
    members = _groups(shares, integrator.weights(bins))
    n = light @ members.T
    v = _avalanche_variance(source, light, bins.bin_ns) @ members.T

    def recorded_pe(flashes: Floats) -> Floats:
        return integrator.recorded_pe(flash_charge(source.model, flashes, bins.bin_ns), bins)

    probed = light[:, None] * (1 + _PROBE * np.vstack([np.zeros(bins.number), members]))
    charge_pe = recorded_pe(probed.reshape(-1, bins.number)).reshape(len(photons), -1)
    s = (charge_pe[:, 1:] - charge_pe[:, :1]) / (_PROBE * n)
    mean_s = (s * n).sum(axis=1) / photons
    variance_pe = (s**2 * (n + v)).sum(axis=1) - mean_s**2 * photons
    return np.asarray(np.maximum(variance_pe, 0.0) / mean_s**2)


def _groups(shares: Floats, weights: Floats) -> Floats:
    """[group, bin]: one where the bin belongs to the group. Each group has light."""
    to_come = 1 - np.cumsum(shares) / shares.sum()
    held = np.maximum.accumulate(weights[::-1])[::-1] / weights.max()
    numbers = np.digitize(to_come, _GROUP_SHARES) + np.digitize(held, _GROUP_WEIGHTS)
    members = (np.unique(numbers)[:, None] == numbers).astype(np.float64)
    return np.asarray(members[members @ shares > 1e-9 * shares.sum()])


def _avalanche_variance(source: Source, light: Floats, bin_ns: float) -> Floats:
    """The variance that the cells add to the photons of each [flash, bin].

    Where x photons for each cell share one bin, the later ones meet fewer ready cells than its
    mean says, which multiplies the whole variance by (sinh(x / 2) / (x / 2))².
    """
    model = source.model
    released_pe = model.released_pe(light, bin_ns)
    squared_pe = model.squared_pe(light, bin_ns)
    arriving = light + source.background_per_ns * bin_ns + 1e-300
    variance = bin_variance(model, model.traits, arriving, released_pe, squared_pe)
    variance *= light / arriving
    if not source.saturates:
        return variance
    # Light that outlasts the recovery meets recharged cells, however long the bin is.
    at_once = min(1.0, model.traits.recovery_ns / _BINS_PER_RECOVERY / bin_ns)
    half = np.clip(light * at_once / model.cells / 2, 1e-9, 5.0)
    return np.asarray((light + variance) * (np.sinh(half) / half) ** 2 - light)


def _light_err_pe(
    source: Source, integrator: Integrator, tail_err: float, bins: Bins, photons: Floats
) -> Floats:
    """The error of the expected charge for each number of `photons`, from shape and pulse."""
    cases = [(shape, integrator) for shape in source.varied_shapes]
    for tilt in tilts_of(tail_err):
        cases.append((source.shape, dataclasses.replace(integrator, tilt=tilt)))
    if not cases:
        return np.zeros(len(photons))
    central_pe = _recorded_pe(source.model, source.shape, integrator, bins, photons)
    moved_pe = np.array([_recorded_pe(source.model, *case, bins, photons) for case in cases])
    return np.asarray(np.linalg.norm(moved_pe - central_pe, axis=0))
