"""The best linear estimate of the light's start from an edge's crossings, at one brightness.

A *step* is the time between the crossings of two neighbouring levels. Going down the ladder, each
step says something new about how long before the highest crossing the light began. That news is
the step's *innovation*: what the height and the steps above it did not predict, over its sigma.
"""

import numpy as np

from sipmreco._physics.jit import Floats, Marks, Records
from sipmreco._physics.timing.crossings import FRACTIONS, N_LEVELS

N_STEPS = N_LEVELS - 1
_N_POWERS = 4
_N_HARMONICS = 3
_N_TERMS = _N_POWERS + 2 * _N_HARMONICS + 3
_FEWEST_FLASHES = 64
_OUTLIER_SIGMAS = 8.0
"""A low level that is crossed so much too early has met a dark count, a spike or a tail."""
_PHOTON_WEIGHT = 0.5
"""Or else a lone first photon: if the time follows that level by this share, and stays within as
many sigmas of what the levels above it give."""
_USUAL_SIGMAS = 3.0
_USUAL_CHI2_NDF = 3.0
_FOREIGN_CHI2_NDF = 16.0
"""Beyond the first, an edge gets a larger error. Beyond the second, it is of other light."""

RULE = np.dtype(
    [
        ("is_known", "?"),  # enough trial flashes had such an edge
        ("mean_log_height", "f8"),
        ("log_height_range", "f8", (2,)),  # about that mean
        ("mean_steps_ns", "f8", (N_STEPS, _N_TERMS)),  # as functions of the height and the phase
        ("mean_delay_ns", "f8", (_N_TERMS,)),  # of the reference crossing after the light's start
        ("whitening", "f8", (N_STEPS, N_STEPS)),  # turns steps into innovations
        ("gains_ns", "f8", (N_STEPS,)),  # the delay for each innovation
        ("errors_ns", "f8", (N_STEPS + 1,)),  # what is left after so many of them
    ]
)


def steps_ns(edges: Records) -> Floats:
    """[edge, step], from the highest down."""
    return np.asarray(-np.diff(edges["crossing_ns"], axis=1))


def step_covariance(residuals_ns: Floats, steps: Floats, tolerance: float) -> Floats:
    """That of the trial flashes' `residuals_ns`, with the share by which real steps may differ."""
    of_trials = residuals_ns.T @ residuals_ns / len(residuals_ns)
    return np.asarray(of_trials + np.diag(_allowed(steps, tolerance)))


def _allowed(steps: Floats, tolerance: float) -> Floats:
    return np.asarray((tolerance * steps.mean(axis=0)) ** 2 + 1e-12)


def unknown_rule() -> np.void:
    """A `RULE` that holds for no edge."""
    rule: np.void = np.zeros(1, RULE)[0]
    return rule


def make_rule(trials: Records, causes: Floats, tolerance: float, uses_phase: bool) -> np.void:
    """The `RULE` for edges like these `trials`, whose times count from the start of their light.

    `causes` is [trial, cause]: what was varied on purpose, such as the brightness. The errors are
    those at fixed causes.
    """
    rule = unknown_rule()
    is_whole = np.isfinite(steps_ns(trials).sum(axis=1) + _reference_ns(trials))
    trials = trials[is_whole]
    if len(trials) < _FEWEST_FLASHES:
        return rule
    logs = np.log(trials["height_v"])
    rule["is_known"] = True
    rule["mean_log_height"] = logs.mean()
    rule["log_height_range"] = np.quantile(logs - logs.mean(), [0.005, 0.995]) * 1.25
    n_terms = _N_TERMS if uses_phase else _N_POWERS
    terms = _terms(trials, rule["mean_log_height"], rule["log_height_range"])[:, :n_terms]
    steps = steps_ns(trials)
    coefficients, residuals = regress(terms, np.column_stack([steps, _reference_ns(trials)]))
    rule["mean_steps_ns"][:, :n_terms] = coefficients.T[:-1]
    rule["mean_delay_ns"][:n_terms] = coefficients.T[-1]

    covariance = step_covariance(residuals[:, :-1], steps, tolerance)
    rule["whitening"] = np.linalg.inv(np.linalg.cholesky(covariance))
    innovations = residuals[:, :-1] @ rule["whitening"].T
    if not _has_set_level(trials).any():
        # What real steps have beyond the trials' is part of their delay too.
        with_delay = residuals[:, -1] @ residuals[:, :-1] / len(trials) + _allowed(steps, tolerance)
        rule["gains_ns"] = rule["whitening"] @ with_delay
    explained = np.cumsum(np.pad(innovations * rule["gains_ns"], [(0, 0), (1, 0)]), axis=1)
    with_constant = np.column_stack([causes[is_whole], np.ones(len(trials))])
    _, left_ns = regress(with_constant, residuals[:, -1:] - explained)
    # New edges scatter more than those that the rule was fitted to, and those less than the truth.
    overfit = 1 + (n_terms + N_STEPS) / len(trials)
    rule["errors_ns"] = overfit * left_ns.std(axis=0)
    return rule


def regress(terms: Floats, observed: Floats) -> tuple[Floats, Floats]:
    """The coefficients of the `terms` that best give each observed column, and what is left."""
    coefficients = np.asarray(np.linalg.lstsq(terms, observed, rcond=1e-7)[0], np.float64)
    return coefficients, observed - terms @ coefficients


def estimate(edges: Records, rules: Records) -> tuple[Floats, Floats, Marks]:
    """The start of each edge's light by its rule, the error, and whether the rule holds for it."""
    terms = _terms(edges, rules["mean_log_height"], rules["log_height_range"].T)
    residuals = steps_ns(edges) - (rules["mean_steps_ns"] * terms[:, None, :]).sum(axis=2)
    is_used = ~np.isnan(residuals)
    innovations = (rules["whitening"] * np.nan_to_num(residuals)[:, None, :]).sum(axis=2)
    is_low = np.arange(N_STEPS) >= len(FRACTIONS) - 2
    is_early = is_low & (innovations > _OUTLIER_SIGMAS)
    shifts_ns = np.abs(rules["gains_ns"] * innovations)
    is_photon = shifts_ns > _PHOTON_WEIGHT * residuals
    is_photon &= shifts_ns < _OUTLIER_SIGMAS * rules["errors_ns"][:, :-1]
    is_used &= ~is_early | is_photon
    is_used = np.logical_and.accumulate(is_used, axis=1)
    n_used = is_used.sum(axis=1)
    innovations *= is_used

    delay_ns = (rules["mean_delay_ns"] * terms).sum(axis=1)
    delay_ns += (rules["gains_ns"] * innovations).sum(axis=1)
    # The wait for the second photon has a long tail, so one long step says nothing of the shape.
    longest = np.maximum(innovations[:, is_low].max(axis=1), _USUAL_SIGMAS)
    chi2 = (innovations**2).sum(axis=1) - longest**2 + _USUAL_SIGMAS**2
    chi2_ndf = chi2 / np.maximum(n_used, 1)
    error_ns = np.take_along_axis(rules["errors_ns"], n_used[:, None], axis=1)[:, 0]
    error_ns *= np.sqrt(np.maximum(1.0, chi2_ndf / _USUAL_CHI2_NDF))
    holds = rules["is_known"] & (chi2_ndf < _FOREIGN_CHI2_NDF)
    return _reference_ns(edges) - delay_ns, error_ns, holds


def extrapolate(edges: Records, sample_ns: float) -> tuple[Floats, Floats]:
    """The start and its error for light of an unknown shape: where the edge's line meets zero.

    How the edge bends below these levels is unknown, so the error is most of that way.
    """
    upper_ns = edges["crossing_ns"][:, 1]
    lower_ns = edges["crossing_ns"][:, 3]
    way_ns = (upper_ns - lower_ns) * FRACTIONS[3] / (FRACTIONS[1] - FRACTIONS[3])
    start_ns = np.where(
        _has_set_level(edges) & np.isnan(edges["set_ns"]), np.nan, lower_ns - way_ns
    )
    return start_ns, np.hypot(way_ns, sample_ns / np.sqrt(12))


def _has_set_level(edges: Records) -> Marks:
    return np.asarray(edges["set_v"] + edges["set_fraction"] > 0)


def _reference_ns(edges: Records) -> Floats:
    """The crossing that the delay is counted to: that of the user's level, or the highest."""
    return np.where(_has_set_level(edges), edges["set_ns"], edges["crossing_ns"][:, 0])


def phase_terms(edges: Records) -> Floats:
    """[edge, term]: functions of where the edge lies between two samples."""
    angles = 2 * np.pi * edges["phase"][:, None] * np.arange(1, _N_HARMONICS + 1)
    return np.column_stack([np.cos(angles), np.sin(angles), edges["phase"] - 0.5])


def _terms(edges: Records, mean_log_height: Floats, limits: Floats) -> Floats:
    """[edge, term]: powers of the logarithm of the height, and then functions of the phase.

    The height is kept within the trials' `limits`.
    """
    logs = np.log(np.maximum(edges["height_v"], 1e-300)) - mean_log_height
    powers = np.vander(np.clip(logs, *limits), _N_POWERS, increasing=True)
    of_phase = phase_terms(edges)
    return np.column_stack([powers, of_phase, powers[:, 1:2] * of_phase[:, [0, _N_HARMONICS]]])
