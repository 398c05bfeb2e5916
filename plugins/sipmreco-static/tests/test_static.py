"""The static formula, against the simulated light."""

import pytest

import sipmreco
from sipmreco.testing import check_stage

STAGES = {"reco.stages": "pedestal,unfold,static"}


def counted(photons, light, **settings):
    events = sipmreco.simulate(photons=photons, light=light, events=10)
    return sipmreco.reconstruct(events, [STAGES, settings])


def test_contract():
    check_stage("static", STAGES)


def test_it_is_right_for_an_instant_flash_and_too_high_for_a_long_one():
    assert counted(1e4, "box:0.05").n_photons.to_numpy().mean() == pytest.approx(1e4, rel=0.02)
    assert counted(1e5, "box:100").n_photons.to_numpy().mean() > 1.4e5


def test_more_charge_than_cells_is_flagged():
    assert counted(1e6, "box:100").flags.tolist() == [sipmreco.Flag.OVERRANGE] * 10
    assert not any(counted(1e6, "box:100", static={"effective_cells": 2e5}).flags)
