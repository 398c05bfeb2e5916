"""Fits the constants of the correction to the Monte Carlo again, and prints them beside the code's.

python benchmarks/refit_constants.py
"""

import itertools
import logging
from unittest import mock

import numpy as np

import sipmreco
from sipmreco._builtin import correct
from sipmreco._physics.correction import variance
from sipmreco._physics.sensor import cohorts

SENSORS = ({}, {"sipm.rq_kohm": 300}, {"readout.load_ohm": 5}, {"sipm.overvoltage_v": 3})


def spread_in_step():
    """The value with which the correction of bright light is least biased."""
    runs = [
        sipmreco.simulate(sensor, photons=photons, light=f"box:{width}", events=4, bits=0)
        for sensor, photons, width in itertools.product(SENSORS, (3e5, 1e6, 2e6), (100, 300))
    ]
    for value in (0, 1 / 12, 1 / 6, 1 / 4, 1 / 3, 5 / 12, 1 / 2, 2 / 3):
        with mock.patch.object(cohorts, "SPREAD_IN_STEP", value):
            off = [np.mean(sipmreco.reconstruct(r).n_photons / r.n_photons_true) - 1 for r in runs]
        mark = "  <- in use" * (value == cohorts.SPREAD_IN_STEP)
        print(
            f"SPREAD_IN_STEP {value:.3f}: off by {np.sqrt(np.mean(np.square(off))):.3%} RMS{mark}"
        )


def timing_terms(events):
    """For each unflagged flash: its deviation, its other variance, and the two terms at 1."""
    seen = []

    def recording(table, *arguments, **keywords):
        seen.append((table.sensors.view(np.recarray)[0], solve(table, *arguments, **keywords)))
        return seen[-1][1]

    solve = correct.corrected_light
    with mock.patch.object(correct, "corrected_light", recording):
        counts = sipmreco.reconstruct(events)

    def timing(pairs, emptied):
        with mock.patch.multiple(variance, PAIRS_FACTOR=pairs, EMPTIED_FACTOR=emptied):
            watches = [(w, s) for s, light in seen for w in light.watches.view(np.recarray)]
            return np.array([variance.of_timing.py_func(*one) for one in watches])

    other = counts.n_photons_err**2 - timing(variance.PAIRS_FACTOR, variance.EMPTIED_FACTOR)
    terms = counts.n_photons - events.n_photons_true, other, timing(1, 0), timing(0, 1)
    return np.array([np.asarray(term)[np.asarray(counts.flags == 0)] for term in terms])


def timing_factors():
    """The values that make the deviations of all kinds of flash most likely."""
    flashes = {"photons": (1e4, 3e5), "jitter_ns": 2, "events": 300}
    kinds = {
        f"{light} at {step} ns": timing_terms(
            sipmreco.simulate({"input.sample_ns": step}, light=light, **flashes)
        )
        for step, light in itertools.product((1, 4), ("box:0.05", "exponential:3.44", "box:10"))
    }

    def variances(terms, point):
        return terms[1] + np.square(point) @ terms[2:]

    def cost(point):
        terms = np.hstack(list(kinds.values()))
        return np.sum(terms[0] ** 2 / variances(terms, point) + np.log(variances(terms, point)))

    in_use = variance.PAIRS_FACTOR, variance.EMPTIED_FACTOR
    fitted = min(itertools.product(np.arange(0, 0.5, 0.005), repeat=2), key=cost)
    for name, point in (("fitted", fitted), ("in use", in_use)):
        print(f"PAIRS_FACTOR {point[0]:.3f}, EMPTIED_FACTOR {point[1]:.3f}, {name}; RMS of pulls:")
        for kind, terms in kinds.items():
            print(f"  {kind:26}{np.sqrt(np.mean(terms[0] ** 2 / variances(terms, point))):.2f}")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    spread_in_step()
    timing_factors()
