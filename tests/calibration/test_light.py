"""`calibrate light` against the light that the cell-by-cell Monte Carlo was given."""

import functools

import numpy as np
import pytest
from clipped import PAPER, flashes, recorded

import sipmreco
from sipmreco.plugin import Light

SET_UP = {
    "sipm.type": "S13360-6025PE",
    "input.sample_ns": 2,
    "input.volts_per_count": 2.5e-4,
    "readout.bandwidth_mhz": 150,
}
LYSO = "scintillator:1:40"


@functools.cache
def run(light, photons=2000, events=200, seed=0, **keys):
    keys = {"samples": 400, "jitter_ns": 3} | keys
    simulated = sipmreco.simulate(
        SET_UP, light=light, photons=photons, events=events, seed=seed, **keys
    )
    return simulated.waveform.to_numpy()


@functools.cache
def lyso():
    return sipmreco.calibrate.light(run(LYSO, "500:20000"), SET_UP)


def assert_measured(result, name, truth, within, channel=None):
    value, error = (part[name] for part in (result.values, result.errors))
    if channel is not None:
        value, error = value[channel], error[channel]
    assert abs(value - truth) < 3.5 * error
    assert error < within * truth


def largest_difference(light, text):
    """Between the shares that have arrived, once both lights have the same median."""
    times_ns = np.linspace(-50, 1500, 31_001)
    arrived = [one.arrived(times_ns) for one in (Light(**light), Light(shape=text))]
    medians_ns = [np.interp(0.5, one, times_ns) for one in arrived]
    moved = np.interp(times_ns, times_ns + medians_ns[1] - medians_ns[0], arrived[0])
    return np.abs(moved - arrived[1]).max()


def test_a_scintillator_gives_its_decay_time_and_no_change():
    result = lyso()
    record = result.settings["calibration"]
    assert result.verdict == "good"
    assert_measured(result, "decay_ns", 40, within=0.005)
    assert_measured(result, "rise_ns", 1, within=0.3)
    assert_measured(result, "mean_ns", 41, within=0.01)
    assert (record["changes_with_brightness"], record["changes_between_flashes"]) == ("no", "no")
    assert largest_difference(result.settings["light"], LYSO) < 0.005
    assert largest_difference({"shape": record["formula"]}, LYSO) < 0.005


def test_the_written_shape_counts_bare_charges_in_deep_saturation():
    released_pe = sipmreco.simulate(SET_UP, light=LYSO, photons=500_000, events=2).n_pe_true
    counts = sipmreco.correct_charge(released_pe, [SET_UP, {"light.shape": "box:9"}, lyso()])
    assert np.allclose(counts.n_photons, 500_000, rtol=0.02)


def test_two_kinds_of_light_are_told_and_widen_the_error():
    mixed = np.vstack(
        [run("scintillator:1:36", events=100), run("scintillator:1:44", 2000, 100, 1)]
    )
    result = sipmreco.calibrate.light(mixed, SET_UP)
    assert result.settings["calibration"]["changes_between_flashes"] == "yes"
    assert "from flash to flash" in result.warnings[0]
    assert result.settings["light"]["stretch_err"] == pytest.approx(0.1, abs=0.02)


@pytest.mark.long
def test_light_that_is_longer_when_bright_is_told():
    mixed = np.vstack([run("box:50", 1000, 100), run("box:55", 10_000, 100)])
    result = sipmreco.calibrate.light(mixed, SET_UP)
    assert result.settings["calibration"]["changes_with_brightness"] == "yes"
    assert result.values["stretch_per_decade"] == pytest.approx(0.1, abs=0.025)
    assert result.settings["light"]["stretch_err"] > 0.05


@pytest.mark.long
@pytest.mark.parametrize(
    ("light", "truth"),
    [
        ("scintillator:1:20:150:0.3", {"decay_ns": 20, "slow_decay_ns": 150, "slow_share": 0.3}),
        ("box:100", {"width_ns": 100}),
        ("gaussian:6", {"blur_ns": 6}),
        ("double:60:0.5:exponential:12", {}),
    ],
)
def test_other_lights(light, truth):
    result = sipmreco.calibrate.light(run(light, events=400), SET_UP)
    for name, value in truth.items():
        assert_measured(result, name, value, within=0.03)
    assert largest_difference(result.settings["light"], light) < 0.015
    assert (result.settings["calibration"]["described_by"] == "a formula") == bool(truth)


@pytest.mark.long
def test_pile_up_clipped_flashes_and_a_fixed_trigger_do_no_harm():
    waveforms = run(LYSO, jitter_ns=0).astype(float)
    waveforms[:20, 120:] += waveforms[20:40, :-120] - waveforms[:, :40].mean()
    bright = np.minimum(run(LYSO, 50_000, 30, jitter_ns=0), 2500)
    result = sipmreco.calibrate.light(np.vstack([waveforms, bright]), SET_UP)
    assert result.settings["calibration"]["flashes"] == pytest.approx(180, abs=3)
    assert_measured(result, "decay_ns", 40, within=0.005)


@pytest.mark.long
def test_channels_alone_and_pooled():
    dark = run(LYSO, 0, 100)
    alike = np.stack([run(LYSO, 2000, 100), run(LYSO, 900, 100, 1, start_ns=140), dark], axis=1)
    alone = sipmreco.calibrate.light(alike, SET_UP)
    assert alone.settings["channels"].keys() == {"0", "1"}
    assert "channel 2: no shape" in alone.warnings[0]
    pooled = sipmreco.calibrate.light(alike, SET_UP, pool=True)
    assert_measured(pooled, "decay_ns", 40, within=0.005)
    assert pooled.errors["decay_ns"] < min(alone.errors["decay_ns"].values())
    assert "channels" not in pooled.settings

    unlike = np.stack([alike[:, 0], run("scintillator:1:47", 2000, 100, 2)], axis=1)
    assert_measured(sipmreco.calibrate.light(unlike, SET_UP), "decay_ns", 47, 0.01, channel=1)
    assert "different_lights" in sipmreco.calibrate.light(unlike, SET_UP, pool=True).failures


@pytest.mark.long
@pytest.mark.parametrize(
    ("waveforms", "settings", "failure"),
    [
        (lambda: run(LYSO, 0, 100), {}, "no_light"),
        (lambda: run(LYSO)[:10], {}, "few_flashes"),
        (lambda: np.minimum(run(LYSO), 300), {}, "clipped"),
        (lambda: run(LYSO, 200_000, 30), {}, "saturated"),
        (lambda: run("exponential:3000", 20_000, 60), {}, "cut_tail"),
        (lambda: run("box:1"), {"readout.bandwidth_mhz": 8}, "misfit"),
    ],
)
def test_what_cannot_give_a_shape_is_refused(waveforms, settings, failure):
    result = sipmreco.calibrate.light(waveforms(), [SET_UP, settings])
    assert list(result.failures) == [failure]


@pytest.mark.long
def test_the_command_writes_what_reco_takes(cli, tmp_path):
    cli("simulate", "-o", "dim.root", "--light", LYSO, "--photons", 2000, "--events", 100)
    done = cli("calibrate", "light", "dim.root", "-o", "light.toml")
    assert "decay_ns" in done.stdout
    assert "changes_between_flashes: no" in done.stdout
    assert (tmp_path / "light.png").exists()
    cli("reco", "dim.root", "-o", "counts.root", "--config", "light.toml")


@pytest.mark.long
def test_a_learnt_pulse_and_a_learnt_shape_count_through_ten_times_the_rail():
    finely = PAPER | {"input.sample_ns": 1, "input.volts_per_count": 3e-6}
    keys = {"photons": 2, "poisson": True, "light": "box:0.1", "samples": 700, "jitter_ns": 1}
    spe = sipmreco.calibrate.spe(sipmreco.simulate(finely, events=4000, **keys).waveform, finely)
    pulse = {"readout": spe.settings["readout"]}
    dim, digitizer = recorded(flashes(LYSO, 2000, 300)[0], rail_v=0.15)
    light = sipmreco.calibrate.light(dim, [digitizer, pulse])
    volts, photons = flashes(LYSO, (6e3, 6e4), 60)
    counts = sipmreco.reconstruct(recorded(volts, 0.15)[0], [digitizer, pulse, light])
    is_taken = counts.from_shape.to_numpy() & (counts.flags.to_numpy() == 0)
    assert is_taken.mean() >= 0.9
    assert np.allclose(counts.n_photons[is_taken], photons[is_taken], rtol=0.03)


@pytest.mark.long
def test_pickup_that_the_empty_waveforms_show_is_not_light():
    waveforms = np.vstack([run(LYSO, 300, jitter_ns=0), run(LYSO, 0, seed=1)])
    since = np.maximum(np.arange(400) - 50, 0)
    pickup = 1.5 * np.sin(since / 12) * np.exp(-since / 200)
    result = sipmreco.calibrate.light(waveforms + pickup, SET_UP)
    assert result.verdict == "good"
    assert_measured(result, "decay_ns", 40, within=0.03)
    assert largest_difference(result.settings["light"], LYSO) < 0.02


@pytest.mark.long
@pytest.mark.parametrize("sign", [1, -1])
def test_a_slope_that_a_pedestal_run_shows_is_not_light(sign):
    slope = np.linspace(0, 4, 400)
    noise = sipmreco.calibrate.pedestal(sign * (run(LYSO, 0, 300, seed=1) + slope), SET_UP)
    result = sipmreco.calibrate.light(sign * (run(LYSO, 500) + slope), [SET_UP, noise])
    assert result.verdict == "good"
    assert largest_difference(result.settings["light"], LYSO) < 0.02


@pytest.mark.long
@pytest.mark.parametrize("name", ["umd_laser", "umd_low_light"])
def test_a_real_laser_is_shorter_than_a_sample(real_data, name):
    path = real_data(f"{name}.root")
    pulse = sipmreco.calibrate.spe(path, {"input.sample_ns": 2, "input.volts_per_count": 7.874e-4})
    result = sipmreco.calibrate.light(path, pulse)
    shares = Light(**result.settings["light"]).arrived(np.arange(-20, 300, 0.1))
    assert 0.1 * np.ptp(np.searchsorted(shares, [0.16, 0.84])) < 2
    assert result.settings["calibration"]["changes_with_brightness"] == "cannot tell"
    assert "have only" in result.warnings[0]
