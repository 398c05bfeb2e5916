"""Counts through the clipping with shapes that `calibrate light` has learnt, on several set-ups."""

import functools

import numpy as np
import pytest
from light_set_ups import PER_CELL, SET_UPS

pytestmark = pytest.mark.long
LARGE = "LYSO, 57,600 cells, 1 GS/s"
SMALL = "LYSO, 3600 cells, 250 MS/s"
PLASTIC = "Plastic, 14,400 cells, afterpulses, 500 MS/s"
AMPLIFIED = "LaBr3, 14,400 cells, transimpedance"


@functools.cache
def learnt(name):
    return SET_UPS[name].learnt()


def assert_hardly_wrong(totals):
    wrong, clipped = np.sum(totals, axis=0)
    assert clipped > 80
    assert wrong < 0.01 * clipped


@pytest.mark.parametrize(
    ("name", "per_cell"), [(LARGE, 0.3), (LARGE, 8), (PLASTIC, 2), (AMPLIFIED, 2)]
)
def test_ten_times_the_rail(name, per_cell):
    set_up = SET_UPS[name]
    volts, photons = set_up.flashes(per_cell, 60)
    counts = set_up.count(volts, np.median(volts.max(axis=1)) / 10, learnt(name))
    is_taken = counts.flags.to_numpy() == 0
    misses = (counts.n_photons.to_numpy() / photons - 1)[is_taken]
    assert is_taken.mean() >= 0.9
    assert abs(misses.mean()) < 0.03
    errors = (counts.n_photons_err.to_numpy() / photons)[is_taken]
    assert np.sqrt(np.mean((misses / errors) ** 2)) < 1.25


@pytest.mark.parametrize("name", [LARGE, SMALL, AMPLIFIED])
@pytest.mark.parametrize("lights", ["other_lights", "piled_up_lights"])
def test_other_light_is_hardly_ever_wrong(name, lights):
    set_up = SET_UPS[name]
    runs = [set_up.flashes(PER_CELL, 40, light) for light in getattr(set_up, lights)()]
    assert_hardly_wrong([set_up.wrong_of_clipped(run, learnt(name)) for run in runs])


def test_rare_pile_up_is_found_where_the_rise_passes_between_samples():
    set_up = SET_UPS[SMALL]
    runs = [set_up.flashes(PER_CELL, 6, light) for light in set_up.piled_up_lights()]
    runs.append(set_up.flashes(PER_CELL, 216))
    mixed = [np.concatenate(part) for part in zip(*runs, strict=True)]
    assert_hardly_wrong([set_up.wrong_of_clipped(mixed, learnt(SMALL))])


def test_a_cable_that_was_learnt_as_light_is_found():
    set_up = SET_UPS[SMALL]
    cable = {"readout.cable_ns": 0.05}
    flashes = set_up.flashes(PER_CELL, 60, keys=cable)
    assert_hardly_wrong([set_up.wrong_of_clipped(flashes, set_up.learnt(cable))])


@pytest.mark.parametrize("tilt", [0.01, -0.03])
def test_a_tail_that_was_learnt_as_light_stays_within_its_error(tilt):
    set_up = SET_UPS[LARGE]
    pulse = set_up.template(tilt)
    light = set_up.learnt(stated=pulse)
    assert_hardly_wrong([set_up.wrong_of_clipped(set_up.flashes(PER_CELL, 60), pulse, light)])


@pytest.mark.parametrize(("stretch", "doubted"), [(1, []), (0.85, list(range(30)))])
def test_channels_with_few_flashes_are_judged_together(stretch, doubted):
    set_up = SET_UPS[SMALL]
    volts, _ = set_up.flashes(PER_CELL, 90, set_up.light(stretch))
    counts = set_up.count(volts.reshape(3, 30, -1), volts.max() / 10, learnt(SMALL))
    assert counts.attrs["settings"]["fit_known_shape"]["doubted_channels"] == doubted
