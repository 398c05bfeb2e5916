"""`output.details`, on pulses whose outline is known by formula."""

import awkward as ak
import numpy as np
import pytest

import sipmreco
from sipmreco.testing import check_stage

SETTINGS = {
    "sipm.type": "S13360-6025PE",
    "input.sample_ns": 2,
    "input.volts_per_count": 1e-4,
    "output.details": True,
}
TIMES_NS = 2.0 * np.arange(400)


def triangles(times_ns=TIMES_NS, count=4):
    """They rise from 200 to 240 ns to 3000 counts, and fall until 440 ns."""
    noise = np.random.default_rng(0).normal(0, 1, (count, len(times_ns)))
    return 500 + noise + np.interp(times_ns, [200, 240, 440], [0, 3000, 0])


def details(waveforms, **more):
    given = {key.replace("__", "."): value for key, value in more.items()}
    return sipmreco.reconstruct(waveforms, [SETTINGS, {"pedestal.window": [0, 90]}, given])


@pytest.mark.parametrize("sign", [1, -1])
def test_the_outline_of_a_triangle(sign):
    found = details(sign * triangles())
    assert np.allclose(found.peak_v, 0.3, atol=5e-4)
    assert np.all(found.peak_ns == 240)
    assert np.allclose(found.rise_ns, 0.8 * 40, atol=0.1)
    assert np.allclose(found.width_ns, 0.5 * 240, atol=0.3)
    assert not np.any(found.n_clipped + found.n_mended)


def test_uneven_times_are_used_as_they_are():
    times_ns = TIMES_NS + 0.8 * np.sin(1.3 * np.arange(400))
    times_ns[120] = 240
    events = ak.Array({"waveform": triangles(times_ns), "time": np.tile(times_ns + 77, (4, 1))})
    found = details(events, input__time_branch="time")
    assert np.allclose(found.peak_v, 0.3, atol=5e-4)
    assert np.allclose(found.peak_ns, 240)
    assert np.allclose(found.rise_ns, 32, atol=0.1)


def test_clipped_and_mended_samples_are_counted_and_declared_ones_are_not():
    waveforms = triangles()
    waveforms[0] = np.minimum(waveforms[0], 2500)
    waveforms[1, [30, 300, 301]] = np.nan, np.inf, np.nan
    waveforms[1, 350] += 900
    waveforms[2, 370:380] = 7
    waveforms[3, 250:253] = 0
    waveforms[:, 1:] = np.minimum(waveforms[:, 1:], [[2500], [3999], [3999], [3999]])
    waveforms[1, 300] = np.inf
    keys = {"input__missing_value": 7, "input__sample_range": [3, -2]}
    found = details(waveforms[1:], input__adc_range=[0, 4000], **keys)
    assert found.n_mended.to_list() == [4, 0, 0]
    assert found.n_clipped.to_list() == [0, 0, 3]
    assert details(waveforms[:1]).n_clipped[0] == np.sum(waveforms[0] == 2500)


def test_what_the_window_does_not_show_is_minus_one():
    found = details(ak.Array([triangles()[0, :150], [], [5.0] * 150]))
    assert found.width_ns.to_list() == [-1, -1, -1]
    assert found.rise_ns[0] == pytest.approx(32, abs=0.1)
    assert found.peak_ns.to_list() == [240, -1, -1]
    assert found.peak_v.to_list()[1:] == [0, 0]


def test_the_switches_add_branches_and_change_no_other():
    events = sipmreco.simulate(photons="100:1e5", events=6, samples=400)
    plain = sipmreco.reconstruct(events, {"reco.systematics": True, "sipm.errors.rq_kohm": 9})
    settings = [plain.attrs["settings"], {"output.details": True, "output.timing": True}]
    more = sipmreco.reconstruct(events, settings)
    assert more[plain.fields].to_list() == plain.to_list()
    assert set(more.fields) - set(plain.fields) == {
        *("peak_v", "peak_ns", "rise_ns", "width_ns", "n_clipped", "n_mended"),
        *("arrival_ns", "arrival_ns_err"),
    }


@pytest.mark.parametrize("name", ["details", "timing"])
def test_the_stages_keep_the_contract(name):
    light = {"timing.edges.0": {"rise_ns": 0, "decay_ns": 100, "tail": -1}}
    check_stage(name, light if name == "timing" else None)
