"""The simulator's light, sensor effects and digitizer."""

import numpy as np
import pytest
import uproot
from counting_support import counted, flashes

import sipmreco
from sipmreco._simulation.light import parse_light

IDEAL = {"sipm.type": "ideal"}


@pytest.mark.parametrize(
    ("light", "mean_ns", "rms_ns"),
    [
        ("box:100", 50, 100 / 12**0.5),
        ("exponential:20", 20, 20),
        ("gaussian:5", 20, 5),
        ("scintillator:3:40", 43, np.hypot(3, 40)),
        ("scintillator:0:10:100:0.5", 55, np.sqrt(100 + 10000 - 55**2)),
        ("double:100:3:box:0", 75, np.sqrt(0.75 * 0.25) * 100),
    ],
)
def test_the_moments_of_each_light(light, mean_ns, rms_ns):
    times_ns = parse_light(light)(np.random.default_rng(1), 400_000)
    assert (times_ns.mean(), times_ns.std()) == pytest.approx((mean_ns, rms_ns), rel=0.01)


def test_given_photon_times_give_the_circuits_pulse(tmp_path):
    (tmp_path / "times.txt").write_text("time_ns\n0\n")
    keys = {"bits": 0, "noise_counts": 0, "baseline_counts": 0, "start_ns": 10}
    settings = IDEAL | {"input.volts_per_count": 1e-6}
    events = flashes(1, f"times:{tmp_path / 'times.txt'}", settings, events=1, **keys)
    trace = events.waveform[0].to_numpy()
    assert trace[[10, 11, 20, 110]] == pytest.approx([0, 67.09, 63.69, 19.69], rel=3e-3)
    assert events.n_photons_true.tolist() == [1]


def test_sensor_effects_are_off_by_default():
    assert set(flashes(50, settings=IDEAL, events=20).n_pe_true.tolist()) == {50}


def test_dark_counts_afterpulses_and_gain_spread():
    dark = flashes(0, settings=IDEAL | {"sipm.dark_rate_khz": 5000}).n_pe_true.to_numpy()
    assert (dark.mean(), dark.var()) == pytest.approx((5.12, 5.12), rel=0.15)
    late = flashes(1e3, settings=IDEAL | {"sipm.afterpulse": 0.2}).n_pe_true
    assert np.mean(late) == pytest.approx(1e3 / 0.8, rel=0.005)
    spread = flashes(100, settings=IDEAL | {"sipm.gain_spread": 0.2}).n_pe_true
    assert np.std(spread) == pytest.approx(2, rel=0.12)


def test_a_range_is_even_in_the_logarithm():
    photons = sipmreco.simulate(photons="10:1000", events=600, samples=16).n_photons_true.to_numpy()
    assert np.percentile(photons, [0, 50, 100]) == pytest.approx([10, 100, 1000], rel=0.2)


def test_the_digitizer_clips_and_turns_over():
    settings = {"input.polarity": "negative", "input.volts_per_count": 1e-3}
    samples = flashes(1e5, settings=settings, bits=8).waveform.to_numpy()
    assert samples.min() == 0
    assert 250 < np.median(samples[:, :90]) <= samples.max() <= 255


def test_a_waveform_depends_only_on_seed_entry_and_channel():
    few, more = (flashes(1e3, events=n, channels=n, seed=4).waveform for n in (2, 3))
    assert few.tolist() == more[:2, :2].tolist()
    assert flashes(1e3, events=1, seed=5).waveform[0].tolist() != few[0, 0].tolist()


def test_each_channel_has_its_own_constants():
    own = {
        1: {"sipm": {"overvoltage_v": 4}, "input": {"polarity": "negative"}},
        2: {"readout": {"load_ohm": 25, "coupling_ns": 900}, "input": {"sample_ns": 2}},
    }
    events = flashes(5e5, settings={"channels": own}, channels=4, events=2)
    counts = counted(events)
    assert counts.n_photons == pytest.approx(np.full((2, 4), 5e5), rel=0.01)
    assert counts.channel.tolist() == [[0, 1, 2, 3]] * 2


@pytest.mark.parametrize("kind", ["ideal", "s13360-3050"])
def test_the_stored_circuit_stays_for_the_ideal_sensor_and_for_another_spelling(kind):
    events = flashes(1e4, settings={"sipm.type": "S13360-3050PE", "sipm.overvoltage_v": 4})
    counts = counted(events, {"sipm.type": kind})
    assert counts.n_pe == pytest.approx(events.n_pe_true.to_numpy(), rel=2e-3)
    assert (counts.n_photons.mean() == pytest.approx(counts.n_pe.mean())) == (kind == "ideal")


def test_channels_that_are_counted_otherwise_are_pointed_out(caplog):
    counted(
        flashes(100, channels=2, events=2), {"channels": {n: {"sipm.pde": 0.2} for n in (1, 2)}}
    )
    assert "lists [2], but the input shows [0]" in caplog.text


@pytest.mark.long
def test_the_file_needs_no_settings(cli, tmp_path):
    light = ("--photons", "2e5", "--light", "box:80", "--events", 3)
    cli("simulate", "-o", "s.root", *light, "--sipm", "s13360-3025", "--set", "readout.gain=4")
    done = cli("reco", "s.root", "-o", "r.root")
    assert done.stderr.count("estimated") == 1
    with uproot.open(tmp_path / "s.root") as simulated, uproot.open(tmp_path / "r.root") as result:
        assert simulated["events"].keys() == ["waveform", "n_photons_true", "n_pe_true"]
        assert result["reco/n_photons"].array(library="np") == pytest.approx(2e5, rel=0.01)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"photons": 1e12}, "simulate.photons"),
        ({"photons": -1}, "simulate.photons"),
        ({"photons": "5:2"}, "LOW:HIGH"),
        ({"samples": 10**9}, "simulate.samples"),
        ({"light": "bx:3"}, "did you mean 'box'"),
        ({"light": "box:-3"}, "box:WIDTH"),
        ({"light": "box"}, "box:WIDTH"),
        ({"evnts": 3}, "did you mean 'events'"),
    ],
)
def test_refusals(keys, cause):
    with pytest.raises(sipmreco.SettingsError, match=cause):
        sipmreco.simulate(**keys)
