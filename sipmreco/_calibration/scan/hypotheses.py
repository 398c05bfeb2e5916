"""The simplest set-up that describes one channel's scan, and as many of its flashes as can be."""

import contextlib
import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_dilation
from scipy.special import chdtrc

from sipmreco._calibration.result import NotMeasurableError
from sipmreco._calibration.scan.constants import Role
from sipmreco._calibration.scan.constants_fit import Fit, fit_constants, linearise
from sipmreco._calibration.scan.evidence import Problem
from sipmreco._calibration.scan.linear_model import LinearModel, Prior
from sipmreco._physics.jit import Floats, Marks

DEMANDED_CHI2 = 25.0
"""An effect is kept if the fit is worse by this much without it, which is five sigmas."""
_TOLERATED = 0.004
"""Of a share or a count in deep saturation: what errors in the sensor's other constants leave."""
_REFERENCE_PREFERENCE = 9.0
"""The chi2 by which the reference may prefer other constants than the shapes do."""
_HOPELESS_SHARE = 0.15
"""Flashes that differ in this share of their light do not come from one source."""
_RARE = 2e-4
_HINTING_CHI2 = 9.0
_HINTING_CHANCE = 0.1
"""Effects are searched for if they promise to gain so much, or if chance seldom fits so badly."""
_TRIAL_WEIGHT = 0.4
"""The light in a hot spot from which its search starts, over that of the rest."""
_FEWEST_LEVELS_FOR_EFFECTS = 7
"""A reference alone gives one number for each level, which any few more constants would fit."""


class Outcome(NamedTuple):
    """A fit, its linear model, and whether it describes its flashes."""

    fit: Fit
    linear: LinearModel
    fits: bool
    rivals: Sequence[Floats] = ()
    """The points at which searches from other starts have ended."""


def is_plausible(chi2: float, ndf: int) -> bool:
    """Whether chance can give such a chi2."""
    return bool(chdtrc(max(ndf, 1), chi2) > _RARE)


def is_exact(outcome: Outcome) -> bool:
    """Whether a fit describes its flashes within their errors.

    A chi2 of many terms hides a fault that only a few of them show. So the constants that no fit
    may free, such as the shape of the PDE curve, must not be demanded either.
    """
    fit = outcome.fit
    with_doubts = fit.free | fit.problem.space.having(Role.DOUBT)
    chi2, freer_chi2 = (
        outcome.linear.best(free, fit.prior).chi2 for free in (fit.free, with_doubts)
    )
    return is_plausible(fit.chi2, fit.ndf) and chi2 - freer_chi2 < DEMANDED_CHI2


def shapes_agree(fit: Fit) -> bool:
    """Whether all brightnesses show one shape, but for what no count would notice."""
    comparison = fit.evidence.comparison
    pulls = comparison.shape_pulls(fit.seen, _TOLERATED)
    return is_plausible(float(pulls @ pulls), comparison.shape_freedom)


def has_two_sources(fit: Fit) -> bool:
    """Whether even the two dimmest groups differ too much in shape for any effect to explain."""
    dimmest, second = fit.evidence.comparison.shapes(fit.seen)[0][:2]
    return fit.evidence.uses_shapes and bool(np.abs(second - dimmest).sum() / 2 > _HOPELESS_SHARE)


def outcome_of(fit: Fit) -> Outcome:
    """Linearise a fit, and judge it."""
    pulls = fit.evidence.reference_pulls(fit.seen, _TOLERATED)
    is_linear = is_plausible(float(pulls @ pulls), len(pulls) - 1)
    has_one_shape = not fit.evidence.uses_shapes or shapes_agree(fit)
    return Outcome(fit, linearise(fit), is_linear and has_one_shape)


def best_outcome(problem: Problem) -> Outcome:
    """The fit of as many flashes as the model describes.

    While it does not fit, the brightest group is left out. If too few flashes then remain, the
    result is the failed fit of all.
    """
    whole = _with_best_evidence(problem)
    if has_two_sources(whole.fit):
        return whole
    outcome = whole
    while not outcome.fits:
        charge_pe = outcome.fit.seen.charge_pe
        groups = outcome.fit.evidence.comparison.groups
        between_pe = (charge_pe[groups[-1]].min() + charge_pe[groups[-2]].max()) / 2
        most_pe = float(min(between_pe, 0.97 * outcome.fit.problem.most_pe))
        try:
            outcome = _with_best_evidence(dataclasses.replace(problem, most_pe=most_pe))
        except NotMeasurableError:
            return whole
    return outcome


def _with_best_evidence(problem: Problem) -> Outcome:
    """The shapes add precision, but only if they agree with each other and with the reference."""
    both = _with_demanded_effects(problem)
    evidence = both.fit.evidence
    if evidence.levels is None or not evidence.uses_shapes:
        return both
    n_levels = len(evidence.levels.brightness)
    of_reference = Prior(*(part[-n_levels:] for part in both.linear.data))
    alone = both.linear._replace(data=of_reference)
    prior = both.fit.prior
    at_both = np.sum(of_reference.joined(prior).pulls(both.fit.point) ** 2)
    if both.fits and at_both - alone.best(both.fit.free, prior).chi2 < _REFERENCE_PREFERENCE:
        return both
    return _with_demanded_effects(dataclasses.replace(problem, uses_shapes=False))


def _with_demanded_effects(problem: Problem) -> Outcome:
    """The fit without effects, unless the data demand some.

    A hot spot can mimic many small faults, and then moves the count by far more than they do. So it
    is the last resort, and must fit exactly. Otherwise it only serves as a rival.
    """
    space = problem.space
    generous = space.start + space.generous_move()
    plain = outcome_of(fit_constants(problem, space.always_free, generous, _prior_of(problem)))
    allowed = _allowed_effects(plain.fit)
    if has_two_sources(plain.fit) or not (allowed.any() and _hints_at_effects(plain, allowed)):
        return plain

    is_hot_spot = allowed & space.having(Role.HOT_SPOT)
    is_simple = allowed & ~is_hot_spot
    simple_effects = list(np.diag(is_simple)[is_simple])
    simple = _richer(plain, simple_effects, generous)
    # Had a hot spot been the cause, the fit of all flashes would have succeeded.
    if not (is_hot_spot.any() and problem.is_whole and _hints_at_effects(simple, is_hot_spot)):
        return simple

    # With a hot spot the chi2 has several valleys, so a search is begun in each.
    valleys = _hot_spot_fits(plain.fit, is_hot_spot)
    rivals = [valley.point for valley in valleys]
    best = min(valleys, key=lambda valley: valley.excess_chi2, default=simple.fit)
    if _is_acceptable(simple) or best.excess_chi2 >= simple.fit.excess_chi2:
        return simple._replace(rivals=rivals)
    # A spot's true size may lie between two of those that are tried.
    sizes = binary_dilation(best.free & is_hot_spot) & is_hot_spot
    hot = _richer(simple, [*simple_effects, sizes], best.point)
    fits_well = chdtrc(max(hot.fit.ndf, 1), hot.fit.chi2) > _HINTING_CHANCE
    return (hot if fits_well else simple)._replace(rivals=rivals)


def _is_acceptable(outcome: Outcome) -> bool:
    """Whether a fit describes its flashes with constants that the settings allow."""
    return outcome.fits and not outcome.fit.problem.space.bent(outcome.fit.point)


def _richer(poorer: Outcome, effects: list[Marks], start: Floats) -> Outcome:
    """The fit with those of the `effects` that the data demand, if that is better than `poorer`.

    Each effect is given as the constants that make it. All are freed, from `start`. Those that the
    linear model can do without are then fixed again.
    """
    problem = poorer.fit.problem
    space = problem.space
    prior = poorer.fit.prior
    everything = np.any([space.always_free, *effects], axis=0)
    # An effect that is absent lies on its limit, where a search cannot start.
    start = start + space.steps * (everything & ~space.always_free)
    try:
        linear = linearise(fit_constants(problem, everything, start, prior))
        free = _demanded(linear, effects, space.always_free, prior, space.start)
        if np.array_equal(free, space.always_free):
            return poorer
        start = linear.best(free, prior, space.start).point
        richer = outcome_of(fit_constants(problem, free, start, prior))
    except NotMeasurableError:  # the effects have run wild
        return poorer
    gain = (poorer.fit.excess_chi2 - richer.fit.excess_chi2) / richer.fit.error_scale**2
    return richer if gain > DEMANDED_CHI2 / 2 or (richer.fits and not poorer.fits) else poorer


def _hints_at_effects(plain: Outcome, allowed: Marks) -> bool:
    """Whether a fit without effects is poor, bends its constants, or would gain by more freedom."""
    fit = plain.fit
    chi2 = fit.excess_chi2 + fit.ndf
    if not plain.fits or chdtrc(max(fit.ndf, 1), chi2) < _HINTING_CHANCE:
        return True
    without = plain.linear.best(fit.free, fit.prior)
    return without.chi2 - plain.linear.best(fit.free | allowed, fit.prior).chi2 > _HINTING_CHI2


def _hot_spot_fits(plain: Fit, is_hot_spot: Marks) -> list[Fit]:
    """The best constants with one hot spot, for each of the marked sizes."""
    space = plain.problem.space
    start = space.start + space.generous_move()
    is_resistor = space.named("rq_kohm")  # the tails of dim flashes show it, whatever the light
    start[is_resistor] = plain.point[is_resistor]
    fits = []
    for is_this in np.diag(is_hot_spot)[is_hot_spot]:
        with_spot = start + _TRIAL_WEIGHT * is_this
        with contextlib.suppress(NotMeasurableError):
            fits.append(fit_constants(plain.problem, plain.free | is_this, with_spot, plain.prior))
    return fits


def _prior_of(problem: Problem) -> Prior:
    """Without its brightest flashes a scan is easily bent, so its constants are held tighter."""
    space = problem.space
    is_tight = space.having(Role.MAIN) & (not problem.is_whole)
    return Prior.independent(space.start, space.prior_widths / np.where(is_tight, 4, 1))


def _allowed_effects(fit: Fit) -> Marks:
    """The constants of those effects that the evidence can tell apart."""
    space = fit.problem.space
    if fit.evidence.uses_shapes:
        return space.is_effect
    has_enough_levels = fit.evidence.freedom + 1 >= _FEWEST_LEVELS_FOR_EFFECTS
    # Crosstalk scales all counts alike, and so does a higher gain on fewer lit cells. A hot spot
    # looks like a monitor's offset.
    sets_scale = space.named("crosstalk") | space.named("illuminated_fraction")
    return np.asarray(space.having(Role.EFFECT) & ~sets_scale & has_enough_levels)


def _demanded(
    linear: LinearModel, candidates: list[Marks], always_free: Marks, prior: Prior, start: Floats
) -> Marks:
    """The constants that stay free once each effect has gone that costs little to leave out."""

    def chi2_with(effects: list[Marks]) -> float:
        return linear.best(np.any([always_free, *effects], axis=0), prior, start).chi2

    kept = candidates
    while kept:
        fewer = [kept[:index] + kept[index + 1 :] for index in range(len(kept))]
        costs = np.array([chi2_with(effects) for effects in fewer]) - chi2_with(kept)
        # An effect of several constants has to earn its place by more.
        sizes = [math.sqrt(effect.sum()) for effect in kept]
        least_needed = int(np.argmin((costs + 1) / sizes))
        if costs[least_needed] > DEMANDED_CHI2:
            break
        kept = fewer[least_needed]
    return np.asarray(np.any([always_free, *kept], axis=0))
