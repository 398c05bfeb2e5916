"""`output.timing` against the start times of the cell-by-cell Monte Carlo."""

import functools

import awkward as ak
import numpy as np
import pytest
import uproot
from timing_set_ups import SET_UPS, figures
from timing_support import (
    LYSO,
    PLASTIC,
    best_plain_scatter_ns,
    crossing_ns,
    set_up,
    timed_flashes,
)

import sipmreco

TIMING = {"output.timing": True}
FAST = set_up(1, 250)
LADDER = (300, 9000)


@functools.cache
def plastic():
    """Dim flashes and then bright ones, with their starts and their reconstruction."""
    runs = [timed_flashes(FAST, n, PLASTIC, 250, seed=n, samples=300) for n in LADDER]
    waveforms, starts_ns = map(np.concatenate, zip(*runs, strict=True))
    return waveforms, starts_ns, sipmreco.reconstruct(waveforms, [FAST, TIMING])


def off_and_error(result, starts_ns):
    return result.arrival_ns.to_numpy() - starts_ns, result.arrival_ns_err.to_numpy()


def test_plastic_at_1_gs_per_s():
    waveforms, starts_ns, result = plastic()
    off_ns, error_ns = np.reshape(off_and_error(result, starts_ns), (2, 2, -1))
    halves = zip(np.split(waveforms, 2), np.split(starts_ns, 2), strict=True)
    best_ns = np.array([best_plain_scatter_ns(*half, 1) for half in halves])
    assert np.all(off_ns.std(axis=1) < 1.05 * best_ns)
    pulls = np.std((off_ns - off_ns.mean(axis=1, keepdims=True)) / error_ns, axis=1)
    assert np.all((pulls > 0.8) & (pulls < 1.25))
    assert np.ptp(off_ns.mean(axis=1)) < off_ns[0].std()
    assert abs(off_ns[0].mean()) < off_ns[0].std()


@pytest.mark.long
@pytest.mark.parametrize(
    "name",
    [
        *("lyso", "lyso-dark-counts", "lyso-clipped", "lyso-compressed"),
        *("plastic-1ns-dim", "plastic-1ns-few-cells", "plastic-1ns-pickup"),
        *("plastic-4ns", "plastic-4ns-large", "plastic-4ns-shaper"),
    ],
)
def test_other_sensors_readouts_and_noises(name):
    found = figures(SET_UPS[name].settings, SET_UPS[name].flashes(1000, seed=1))
    assert np.all(found.over_best < 1.05)
    assert np.all((found.pull_width > 0.8) & (found.pull_width < 1.25))
    assert found.walk < 1


@pytest.mark.long
def test_a_gaussian_flash_is_learnt_from_an_edge_of_one_sample():
    settings = SET_UPS["led-4ns-ringing"].settings
    waveforms = np.vstack([one for one, _ in SET_UPS["led-4ns-ringing"].flashes(300)])
    learnt = sipmreco.reconstruct(waveforms, [settings, TIMING]).attrs["settings"]["timing"]
    assert learnt["edges"]["0"]["blur_ns"] == pytest.approx(1.5, rel=0.1)


@pytest.mark.long
def test_an_edge_is_timed_where_the_unfolding_fails():
    settings, light, *_ = SET_UPS["lyso-high-pass"]  # its undershoot clips at the lower rail
    waveforms, starts_ns = timed_flashes(settings, 15_000, light, 100, samples=1024)
    result = sipmreco.reconstruct(waveforms, [settings, TIMING, {"input.polarity": "positive"}])
    assert np.all(np.abs(off_and_error(result, starts_ns)[0]) < 0.3)


@pytest.mark.long
@pytest.mark.parametrize("name", ["umd_laser", "umd_low_light"])
def test_a_real_laser_does_not_walk(real_data, name):
    path = real_data(f"{name}.root")
    pulse = sipmreco.calibrate.spe(path, {"input.sample_ns": 2, "input.volts_per_count": 7.874e-4})
    branch = "events/waveform" if name == "umd_laser" else "DataTree/waveforms"
    with uproot.open(path) as file:
        waveforms = file[branch].array(entry_stop=20_000).to_numpy()
    result = sipmreco.reconstruct(waveforms, [pulse, TIMING])
    n_pe = np.rint(result.n_pe.to_numpy())
    arrival_ns = result.arrival_ns.to_numpy()
    assert np.mean(arrival_ns[n_pe > 0] > 0) > 0.99
    is_laser = (arrival_ns > 0) & (arrival_ns < 20)
    means_ns = [arrival_ns[is_laser & (n_pe == n)].mean() for n in range(1, 5)]
    assert np.ptp(means_ns) < np.median(result.arrival_ns_err[n_pe == 1])


def test_settings_that_give_no_times_draw_a_warning(caplog):
    waveforms, _, result = plastic()
    sipmreco.reconstruct(waveforms[:3], [FAST, {"timing.fraction": 0.2}])
    assert "no effect without output.timing" in caplog.text
    edges = {"timing.edges": result.attrs["settings"]["timing"]["edges"]}
    sipmreco.reconstruct(waveforms[:3], [FAST, TIMING, edges, {"timing.threshold_v": 30}])
    assert "reaches timing.threshold_v" in caplog.text


def test_a_time_depends_only_on_its_waveform_and_the_stored_settings():
    waveforms, _, result = plastic()
    again = sipmreco.reconstruct(waveforms[::-37], result.attrs["settings"])
    assert again.arrival_ns.to_list() == result.arrival_ns[::-37].to_list()
    off = sipmreco.reconstruct(waveforms[:2], [result.attrs["settings"], {"output.timing": False}])
    assert "arrival_ns" not in off.fields


@pytest.mark.parametrize(("key", "value"), [("threshold_v", 0.02), ("fraction", 0.3)])
def test_a_level_that_is_set_is_the_one_that_is_read(key, value):
    waveforms, starts_ns, result = plastic()
    found = sipmreco.reconstruct(waveforms, [result.attrs["settings"], {f"timing.{key}": value}])
    signal = waveforms - 1000.0
    levels = value / 1e-4 if key == "threshold_v" else value * signal.max(axis=1)
    plain_ns = np.split(crossing_ns(signal, levels, 1) - starts_ns, 2)
    off_ns, error_ns = np.reshape(off_and_error(found, starts_ns), (2, 2, -1))
    assert np.corrcoef(off_ns[0], plain_ns[0])[0, 1] > 0.85
    assert np.ptp(off_ns.mean(axis=1)) < off_ns[0].std() < np.ptp(np.mean(plain_ns, axis=1)) / 3
    assert np.std(off_ns[0] / error_ns[0]) == pytest.approx(1, abs=0.2)


def test_each_channel_has_its_offset_and_a_pulse_below_its_threshold_no_time(tmp_path):
    waveforms, _, result = plastic()
    table = tmp_path / "channels.csv"
    table.write_text("channel,offset_ns,threshold_v\n0,0,\n1,2.5,\n2,0,50\n")
    stored = result.attrs["settings"]
    three = np.stack([waveforms[:5]] * 3, axis=1)
    light = {"timing.edges": dict.fromkeys("012", stored["timing"]["edges"]["0"])}
    found = sipmreco.reconstruct(three, [FAST, TIMING, light, {"channels.table": str(table)}])
    assert np.allclose(found.arrival_ns[:, 0] - found.arrival_ns[:, 1], 2.5)
    assert np.all(found.arrival_ns[:, 2] == -1)
    assert np.all(found.arrival_ns_err[:, 2] == -1)
    with pytest.raises(sipmreco.SettingsError, match="threshold_v or fraction, not both"):
        sipmreco.reconstruct(three, [FAST, {"timing.threshold_v": 1, "timing.fraction": 0.2}])


def test_a_pulse_on_the_tail_of_another_has_its_own_time():
    waveforms, starts_ns, result = plastic()
    later, later_ns = timed_flashes(FAST, 300, PLASTIC, 100, start_ns=130, seed=5, samples=300)
    both = waveforms[:100] + later - 1000
    found = sipmreco.reconstruct(both, [result.attrs["settings"], {"output.pulses": True}])
    assert np.all(ak.num(found.pulse_arrival_ns) == 2)
    assert np.all(found.pulse_arrival_ns[:, 0] == found.arrival_ns)
    alone_ns = off_and_error(result, starts_ns)[0][:100].std()
    off_ns = found.pulse_arrival_ns[:, 1].to_numpy() - later_ns
    assert np.sqrt(np.mean(off_ns**2)) < 1.3 * alone_ns
    assert np.std(off_ns / found.pulse_arrival_ns_err[:, 1]) == pytest.approx(1, abs=0.25)


@pytest.mark.long
def test_dark_counts_before_the_flash_do_not_take_its_time():
    settings = set_up(1, 350, 10)
    settings["sipm"]["dark_rate_khz"] = 3000
    waveforms, starts_ns = timed_flashes(settings, 60, PLASTIC, 300, start_ns=200, samples=400)
    off_ns, error_ns = off_and_error(sipmreco.reconstruct(waveforms, [settings, TIMING]), starts_ns)
    assert off_ns.std() < 1.05 * best_plain_scatter_ns(waveforms, starts_ns, 1)
    assert np.abs(off_ns / error_ns).max() < 6


def test_light_of_another_shape_gets_an_error_that_covers_it():
    _, _, result = plastic()
    waveforms, starts_ns = timed_flashes(FAST, 3000, LYSO, 20, samples=300)
    found = sipmreco.reconstruct(waveforms, result.attrs["settings"])
    off_ns, error_ns = off_and_error(found, starts_ns)
    assert np.all(np.abs(off_ns) < 2 * error_ns)
    assert np.all(error_ns < 10)


def test_a_clipped_edge_does_not_walk():
    waveforms, starts_ns, result = plastic()
    found = sipmreco.reconstruct(np.minimum(waveforms[250:], 4000), result.attrs["settings"])
    assert np.all(found.flags & sipmreco.Flag.CLIPPED)
    off_ns, error_ns = off_and_error(found, starts_ns[250:])
    assert np.sqrt(np.mean(off_ns**2)) < off_and_error(result, starts_ns)[0][:250].std()
    assert np.std(off_ns / error_ns) < 1.5


@pytest.mark.long
def test_uneven_times_are_used_as_they_are():
    finely, starts_ns = timed_flashes(set_up(0.125, 250), 3000, PLASTIC, 120, samples=1600)
    random = np.random.default_rng(1)
    places = 8 * np.arange(199) + random.integers(0, 5, (120, 199))
    events = ak.Array({"waveform": np.take_along_axis(finely, places, 1), "time": places / 8})
    settings = [FAST, TIMING, {"input.time_branch": "time"}]
    off_ns, error_ns = off_and_error(
        sipmreco.reconstruct(events, settings), starts_ns - places[:, 0] / 8
    )
    best_ns = best_plain_scatter_ns(events.waveform.to_numpy(), starts_ns, places / 8)
    assert off_ns.std() < 1.05 * best_ns
    assert np.std(off_ns / error_ns) == pytest.approx(1, abs=0.25)


def test_a_measured_pulse_with_errors_times_as_well_as_the_circuit():
    waveforms, starts_ns, result = plastic()
    volts = sipmreco.detector(FAST).single_pe_v(0.25, 2000)
    pulse = {"type": "template", "values": volts, "sample_ns": 0.25, "volts_per_unit": 1}
    settings = FAST | {"readout": pulse | {"errors": {"peak_v": 1e-5}}}
    found = sipmreco.reconstruct(waveforms[:250], [settings, TIMING])
    off_ns, _ = off_and_error(found, starts_ns[:250])
    assert off_ns.std() < 1.05 * off_and_error(result, starts_ns)[0][:250].std()


def test_missing_samples_and_cut_edges():
    waveforms, starts_ns, result = plastic()
    broken = waveforms[:4].astype(float)
    first = np.ceil(starts_ns[:4]).astype(int)
    broken[0, first[0] + 1 : first[0] + 4] = np.nan
    broken[1] = 1000 + np.random.default_rng(0).normal(0, 2, 300)
    rows = [broken[0], broken[1], broken[2, first[2] + 5 :], []]
    found = sipmreco.reconstruct(ak.Array(rows), result.attrs["settings"])
    assert abs(found.arrival_ns[0] - starts_ns[0]) < 2 * found.arrival_ns_err[0]
    assert found.arrival_ns.to_list()[1:] == found.arrival_ns_err.to_list()[1:] == [-1] * 3
    assert sipmreco.reconstruct(broken[1:2], result.attrs["settings"]).arrival_ns[0] == -1


@pytest.mark.long
def test_channels_share_a_light_only_if_theirs_is_the_same():
    lights = [PLASTIC, LYSO, PLASTIC]
    runs = [timed_flashes(FAST, 2000, one, 80, seed=n, samples=400) for n, one in enumerate(lights)]
    waveforms, starts_ns = (np.stack(parts, axis=1) for parts in zip(*runs, strict=True))
    result = sipmreco.reconstruct(waveforms, [FAST, TIMING])
    edges = result.attrs["settings"]["timing"]["edges"]
    assert edges["0"] == edges["2"] != edges["1"]
    assert edges["1"]["decay_ns"] == pytest.approx(40, rel=0.3)
    off_ns, _ = off_and_error(result, starts_ns)
    assert np.all(np.abs(off_ns.mean(axis=0)) < 1.5 * off_ns.std(axis=0))
