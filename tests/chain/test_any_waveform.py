"""No waveform crashes, hangs or gives a NaN, and none depends on its neighbours."""

import awkward as ak
import numpy as np
import pytest
from counting_support import PLAIN, counted, traces
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import sipmreco

TIMES = np.arange(300.0)
SWING = np.exp(-TIMES / 40) * np.cos(TIMES / 30)
CHAINS = {
    "shunt": {"output.profile": True},
    "filtered": {"readout": {"bandwidth_mhz": 125, "coupling_ns": 200}, "input.sample_ns": 4},
    "template": {"readout": {"type": "template", "values": SWING, "sample_ns": 1, "peak_v": 1e-4}},
    "few cells": {"sipm": {"cells": 3, "crosstalk": 0.4, "afterpulse": 0.2}},
}


def assert_finite(result):
    for name in result.fields:
        assert np.isfinite(ak.to_numpy(ak.ravel(result[name]))).all(), name
    assert ak.all(result.n_photons_err >= 0)


def hostile_waveforms(seed, count=1500):
    """Pulses, steps, ramps, oscillations and noise of any size, with bad numbers among them."""
    random = np.random.default_rng(seed)
    for _ in range(count):
        time = np.arange(random.choice([random.integers(0, 20), random.integers(20, 1500)]))
        wave = np.zeros(len(time))
        for _ in range(random.integers(1, 5)):
            later = (time - random.uniform(-0.2, 1) * len(time)) / 10 ** random.uniform(-1, 3)
            shapes = [np.exp(-abs(later)) * (later > 0), later > 0, later, np.sin(later), 1.0]
            shapes.append(random.normal(size=len(time)))
            size = (
                10 ** random.uniform(-1, 5)
                if random.random() < 0.9
                else 10 ** random.uniform(-300, 300)
            )
            wave += random.choice([-1, 1, 1]) * size * shapes[random.integers(len(shapes))]
        if len(time) and random.random() < 0.1:
            wave[random.integers(len(time), size=3)] = random.choice([np.nan, np.inf, -1e308])
        yield np.rint(wave) if random.random() < 0.5 else wave


@pytest.mark.parametrize("chain", CHAINS)
def test_hostile_waveforms_give_finite_rows(chain):
    waves = list(hostile_waveforms(1))
    jagged = ak.unflatten(np.concatenate(waves), list(map(len, waves)))
    result = sipmreco.reconstruct(jagged, [PLAIN, CHAINS[chain]])
    assert len(result) == len(waves)
    assert_finite(result)


def test_hostile_waveforms_end_with_the_paper_preset_too():
    waves = [wave[:200] for wave in hostile_waveforms(2, 150)]
    jagged = ak.unflatten(np.concatenate(waves), list(map(len, waves)))
    assert_finite(
        sipmreco.reconstruct(jagged, [PLAIN, {"reco.preset": "paper", "sipm.cells": 900}])
    )


@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(
    arrays.arrays(
        st.sampled_from([np.int8, np.uint8, np.int16, np.uint16, np.int64, np.float32, np.float64]),
        st.tuples(st.integers(0, 20), st.integers(0, 80)),
    )
)
def test_any_array_gives_finite_rows(samples):
    result = sipmreco.reconstruct(samples, PLAIN)
    assert len(result) == len(samples)
    assert_finite(result)


@pytest.mark.parametrize("chain", CHAINS)
def test_a_result_depends_on_no_other_waveform(chain):
    waves = [*hostile_waveforms(3, 60), *(row[: 700 + 9 * i] for i, row in enumerate(traces(1e4)))]
    jagged = ak.unflatten(np.concatenate(waves), list(map(len, waves)))
    together = sipmreco.reconstruct(jagged, [PLAIN, CHAINS[chain]])
    for index in range(0, len(waves), 3):
        alone = sipmreco.reconstruct(jagged[index : index + 1], together.attrs["settings"])
        assert alone[0].tolist() == together[index].tolist()


def test_the_input_is_left_as_it_was():
    samples = np.where(np.arange(1024) == 5, np.nan, traces(1e3))
    before = samples.copy()
    counted(samples, PLAIN)
    np.testing.assert_array_equal(samples, before)


@pytest.mark.parametrize("waveforms", [[["a", "b"]], np.zeros((2, 2, 2, 9)), 3], ids=str)
def test_what_is_no_array_of_waveforms_is_refused(waveforms):
    with pytest.raises(sipmreco.InputError, match="waveforms must"):
        sipmreco.reconstruct(waveforms, PLAIN)
