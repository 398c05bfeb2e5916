"""A plugin may replace `pedestal` or `unfold`, and keeps all that the other stages give."""

import awkward as ak
import numpy as np
import pytest
from bench_support import PULSE, assert_right, bench, dark, flash_times, hum, record

import sipmreco
from sipmreco import Flag

STAGES = '''
import scipy.signal

class Median(Stage):
    """The median of the first samples is the baseline."""

    needs = ("samples", "polarity", "volts_per_count")
    gives = (Field("signal_v", "V", "Above it", per_sample=True, stored=False),)

    def process(self, batch):
        above = batch["samples"] - np.median(batch["samples"][:, :30], axis=1, keepdims=True)
        return {"signal_v": above * (batch["polarity"] * batch["volts_per_count"])[:, None]}

class PoleZero(Stage):
    """Cancels a tail of 40 samples, within the light that the pedestal stage has found."""

    needs = ("signal_v", "light_start", "light_stop", "channel")
    gives = (
        Field("charge_pe", "p.e.", "In each sample", per_sample=True, stored=False),
        Field("n_pe", "p.e.", "Their sum"),
        *(Field(name, "", "For the correction") for name in ("n_pe_err", "noise_pe", "resolution")),
    )

    def process(self, batch):
        per_volt = 1e3 / AREA / (1 - np.exp(-1 / 40))
        charge = scipy.signal.lfilter([1, -np.exp(-1 / 40)], [1], batch["signal_v"]) * per_volt
        places = np.arange(charge.shape[1])
        charge *= places >= batch["light_start"][:, None]
        charge *= places < batch["light_stop"][:, None] + 10
        noise = np.full(len(batch), 1e-3 * self.run.noise[0].sample_rms * per_volt)
        errors = {"n_pe_err": 1.5 * noise, "noise_pe": noise, "resolution": 0 * noise + 3}
        return {"charge_pe": charge, "n_pe": charge.sum(axis=1), **errors}

class Louder(Stage):
    """Raises the signal by a tenth."""

    needs = ("signal_v",)
    gives = Median.gives

    def process(self, batch):
        return {"signal_v": 1.1 * batch["signal_v"]}

@hookimpl
def sipmreco_stages():
    return {"median": Median, "pole_zero": PoleZero, "louder": Louder}
'''


@pytest.fixture(autouse=True)
def strangers(install):
    install("strangers", f"AREA = {PULSE.sum()}\n{STAGES}")


def test_a_pedestal_that_gives_only_the_signal_keeps_the_noise_model_and_the_flags():
    random = np.random.default_rng(4)
    measured = sipmreco.calibrate.pedestal(dark(random, 200, added=hum(random, 4, 35)), bench())
    settings = [bench(), measured, {"reco.stages": "median,unfold,correct"}]

    def counted(times, added):
        return sipmreco.reconstruct(record(random, times, added=added)[0], settings)

    known = counted(flash_times(random, 100), hum(random, 4, 35))
    assert_right(known, 100)
    assert np.std(known.n_photons) < 4
    unknown = counted(flash_times(random, 100), hum(random, 6, 70))
    assert np.mean(unknown.flags & Flag.NOISY != 0) > 0.8
    cut = counted(flash_times(random, 300, start=503), hum(random, 4, 35))
    assert np.mean(cut.flags & Flag.TRUNCATED != 0) > 0.95


def test_an_unfolding_of_ones_own_keeps_gates_and_pulses():
    random = np.random.default_rng(4)
    times = np.hstack([flash_times(random, 2000, 50), flash_times(random, 1000, 50, start=350)])
    spans = {"gates": {"first": [100, 300], "beyond": [500, 600]}, "output.pulses": True}
    settings = [bench(), spans, {"reco.stages": "pedestal,pole_zero,correct"}]
    counts = sipmreco.reconstruct(record(random, times)[0], settings)
    assert np.mean(counts.first_n_photons) == pytest.approx(2000, rel=0.01)
    assert ak.mean(counts.pulse_n_photons, axis=0).tolist() == pytest.approx([2000, 1000], rel=0.01)
    assert not ak.any(counts.first_flags)
    assert ak.all(counts.beyond_flags & Flag.TRUNCATED)


def test_a_signal_that_a_stage_has_changed_is_fitted_again():
    events = sipmreco.simulate(photons=3000, events=40, samples=400)
    plain = sipmreco.reconstruct(events)
    stages = {"reco.stages": ["pedestal", "louder", "unfold", "correct"]}
    louder = sipmreco.reconstruct(events, stages)
    assert np.median(louder.n_pe / plain.n_pe) == pytest.approx(1.1, rel=1e-3)
