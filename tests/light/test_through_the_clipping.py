"""The fit of a known shape, against the Monte Carlo."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import uproot
from bench_support import bench, record
from clipped import BASELINE, PAPER, TOP, flashes, measured_pulse, recorded, wrong_share

import sipmreco
from sipmreco import Flag

SHAPE = "exponential:40"
LIGHT = {"light.shape": SHAPE}
RANGE = (6e3, 6e4)
RAIL_V = 0.15
"""These photons give 1.3 to 10 times this."""


def count(volts, *settings, rail_v=RAIL_V):
    waveforms, digitizer = recorded(volts, rail_v)
    return sipmreco.reconstruct(waveforms, [digitizer, LIGHT, *settings])


def assert_counted_through(counts, photons, least_share=0.9):
    is_taken = counts.from_shape.to_numpy() & (counts.flags.to_numpy() == 0)
    assert is_taken.mean() >= least_share
    misses = (counts.n_photons.to_numpy() - photons)[is_taken]
    assert abs(np.mean(misses / photons[is_taken])) < 0.01
    assert np.mean(np.abs(misses) < 0.03 * photons[is_taken]) > 0.9
    assert np.sqrt(np.mean((misses / counts.n_photons_err.to_numpy()[is_taken]) ** 2)) < 1.3


def test_scintillations_up_to_ten_times_the_rail():
    volts, photons = flashes(SHAPE, RANGE, 60)
    assert 1 < volts.max(axis=1).min() / RAIL_V < 9 < volts.max() / RAIL_V < 10.5
    counts = count(volts)
    assert_counted_through(counts, photons)
    released_pe = sipmreco.response(PAPER, photons=photons, light=SHAPE)
    assert counts.n_pe.to_numpy() == pytest.approx(released_pe, rel=0.03)
    assert counts.n_incident.to_numpy() == pytest.approx(counts.n_photons.to_numpy() / 0.25)


def test_a_free_count_stays_as_it_is():
    volts, photons = flashes(SHAPE, RANGE, 60)
    waveforms, digitizer = recorded(volts, 0.6)
    waveforms[0] = BASELINE
    free = sipmreco.reconstruct(waveforms, digitizer)
    counts = sipmreco.reconstruct(waveforms, [digitizer, LIGHT])
    is_free = free.flags.to_numpy() & Flag.CLIPPED == 0
    assert 20 < is_free.sum() < 50
    assert counts[is_free][free.fields].tolist() == free[is_free].tolist()
    assert counts.from_shape.tolist() == (~is_free).tolist()
    assert counts.shape_n_photons[1:].to_numpy() == pytest.approx(photons[1:], rel=0.025)
    assert (counts.shape_n_photons[0], counts.shape_chi2_ndf[0]) == (0, -1)


def test_a_result_depends_on_its_waveform_alone():
    waveforms, digitizer = recorded(flashes(SHAPE, RANGE, 60)[0], RAIL_V)
    counts = sipmreco.reconstruct(waveforms, [digitizer, LIGHT])
    again = pickle.loads(pickle.dumps(sipmreco.Reconstructor(counts.attrs["settings"])))
    assert again(waveforms[::-7]).tolist() == counts[::-7].tolist()


def test_waveforms_that_the_simulator_did_not_make():
    random = np.random.default_rng(0)
    times = [100 + random.uniform() + random.exponential(25, 20_000) for _ in range(60)]
    waveforms, photons = record(random, times)
    waveforms = 2000 - np.minimum(waveforms, 1400)  # a fifth of the peak is left
    keys = {"light.shape": "exponential:25", "readout.tail_err": 0.002}
    counts = sipmreco.reconstruct(waveforms, [bench(polarity="negative"), keys])
    assert_counted_through(counts, photons)


@pytest.mark.parametrize(
    ("light", "keys"),
    [
        ("exponential:32", {}),
        ("double:30:0.5:exponential:40", {}),
        *(
            pytest.param(*case, marks=pytest.mark.long)
            for case in [
                ("exponential:48", {}),
                ("box:100", {}),
                ("exponential:3.44", {}),
                ("scintillator:0:40:200:0.05", {}),
                ("double:200:0.1:exponential:40", {}),
                (SHAPE, {"readout.cable_ns": 0.05}),
            ]
        ),
    ],
)
def test_other_light_keeps_its_flag(light, keys, caplog):
    volts, photons = flashes(light, (1e4, 1e5), 40, keys)
    counts = count(volts)
    assert wrong_share(counts, photons) == 0
    assert np.mean(counts.flags.to_numpy() & Flag.CLIPPED != 0) > 0.7
    assert counts.attrs["settings"]["fit_known_shape"]["doubted_channels"] == [0]
    assert "do not have the shape in [light]" in caplog.text


def test_one_flash_of_other_light_among_many_is_found():
    volts, _ = flashes(SHAPE, RANGE, 60)
    piled_up = volts[0] + np.roll(volts[1], 40)
    counts = count(np.vstack([volts, piled_up * 3 * RAIL_V / piled_up.max()]))
    assert counts.attrs["settings"]["fit_known_shape"]["doubted_channels"] == []
    assert counts.flags[-1] & Flag.CLIPPED
    assert counts.n_photons[-1] != counts.shape_n_photons[-1]


@pytest.mark.parametrize(("tilt", "shares"), [(0.003, (0.9, 1)), (-0.03, (0.1, 0.8))])
def test_the_error_of_a_measured_pulse_counts(tilt, shares):
    volts, photons = flashes(SHAPE, RANGE, 60)
    counts = count(volts, measured_pulse(tilt, abs(tilt)))
    assert wrong_share(counts, photons) == 0
    assert shares[0] <= np.mean(counts.from_shape) <= shares[1]
    pulls = (counts.shape_n_photons - photons) / counts.shape_n_photons_err
    assert np.sqrt(np.mean(pulls**2)) < 1.3


@pytest.mark.parametrize("keys", [measured_pulse(0, None), {"sipm.estimated": ["rq_kohm"]}])
def test_a_pulse_without_an_error_counts_nothing(keys, caplog):
    counts = count(flashes(SHAPE, RANGE, 60)[0][:10], keys)
    assert not any(counts.from_shape)
    assert "readout.tail_err" in caplog.text


def test_the_error_of_a_measured_shape_counts():
    def values(decay_ns):
        return -np.diff(np.exp(-np.arange(601) / decay_ns))

    volts, photons = flashes(SHAPE, RANGE, 60)
    light = {"values": values(41), "bin_ns": 1, "variations": [values(42) - values(41)]}
    counts = count(volts, {"light": light})
    assert np.mean(counts.from_shape) > 0.9
    assert np.sqrt(np.mean(((counts.n_photons - photons) / counts.n_photons_err) ** 2)) < 1.3
    assert np.median(counts.n_photons_err / count(volts).n_photons_err) > 1.3


@pytest.mark.long
@pytest.mark.parametrize(
    "keys",
    [
        {"readout.compression_v": 0.3},
        {"readout.cable_ns": 0.05, "readout.bandwidth_mhz": 60},
        {"readout.coupling_ns": 2000},
        {"sipm.background_ghz": 0.5, "sipm.afterpulse": 0.05},
        {"sipm.dark_rate_khz": 2000, "sipm.spot_sigma": 0.3},
        {"input.sample_ns": 4.0, "readout.integrating": True},
        pytest.param(
            {"sipm.model": "dead_time", "sipm.dead_time.recovery_ns": 30},
            marks=pytest.mark.external,
        ),
    ],
    ids=str,
)
def test_other_set_ups(keys):
    if "sipm.model" in keys:
        pytest.importorskip("sipmreco_deadtime")
    volts, photons = flashes(SHAPE, 5e4, 40, keys)
    rail_v = 0.35 if "readout.compression_v" in keys else 0.25
    assert_counted_through(count(volts, keys, rail_v=rail_v), photons)


@pytest.mark.long
def test_a_short_flash_is_resolved_by_its_shape_and_an_instant_one_is_not():
    volts, photons = flashes("exponential:3.44", 1e6, 10)
    assert_counted_through(count(volts, {"light.shape": "exponential:3.44"}, rail_v=6), photons)
    volts, _ = flashes("gaussian:0.05", 1e6, 10)
    counts = count(volts, {"light.shape": "gaussian:0.05"}, rail_v=6)
    assert all(counts.flags & Flag.UNRESOLVED)


def test_the_band_and_a_scans_limit_follow_the_new_count():
    volts = flashes(SHAPE, RANGE, 60)[0][:12]
    keys = {"sipm.errors.overvoltage_v": 0.05, "sipm.checked_photons": 2e4}
    counts = count(volts, keys | {"reco.systematics": True})
    moved = count(volts, {"sipm.overvoltage_v": 4.95}).shape_n_photons
    shifts = (counts.n_photons_up - counts.n_photons) / (moved - counts.n_photons)
    assert shifts.to_numpy() == pytest.approx(1, rel=0.05)
    assert counts.flags.tolist() == [Flag.UNCHECKED * (n > 2e4) for n in counts.n_photons]


def test_a_low_gain_that_holds_wins_and_channels_may_lack_a_shape():
    volts, photons = flashes(SHAPE, RANGE, 60)
    high, digitizer = recorded(volts, RAIL_V)
    low, of_low = recorded(volts, 0.6)
    channels = {"0": LIGHT | {"input.low_gain_channel": 1}}
    channels["1"] = {"input.volts_per_count": of_low["input"]["volts_per_count"]}
    waveforms = np.stack([high, low, high], axis=1)
    counts = sipmreco.reconstruct(waveforms, [digitizer, {"channels": channels}])
    assert counts.low_gain[:, 0].tolist() == (low.max(axis=1) < TOP).tolist()
    assert np.mean(counts.flags[:, 0] == 0) > 0.9
    assert wrong_share(counts[:, 0], photons) == 0
    assert all(counts.flags[:, 1] & Flag.CLIPPED)


def test_any_waveform_gives_finite_numbers():
    random = np.random.default_rng(0)
    good, digitizer = recorded(flashes(SHAPE, RANGE, 60)[0], RAIL_V)
    odd = [np.roll(one, random.integers(1024))[: random.integers(1, 1024)] for one in good]
    odd += [random.integers(0, TOP + 1, size) for size in (2, 7, 50, 1000)]
    odd += [np.full(300, TOP), np.arange(900) % 2 * TOP, TOP - good[0], good[0] % 4096]
    odd += [np.where(random.random(1024) < share, np.nan, good[1]) for share in (0.01, 0.5, 0.99)]
    counts = sipmreco.reconstruct(list(map(list, [*good, *odd])), [digitizer, LIGHT])
    for name in counts.fields:
        assert np.isfinite(counts[name].to_numpy()).all(), name


@pytest.mark.parametrize(("keys", "agrees"), [({}, True), ({"light.shape": "box:30"}, False)])
def test_the_summary_and_the_report_compare_the_counts(keys, agrees):
    waveforms, digitizer = recorded(flashes(SHAPE, RANGE, 60)[0], 0.8)
    with uproot.recreate("in.root") as file:
        file.mktree("events", {"waveform": ("i2", (1024,))}).extend({"waveform": waveforms})
    summary = str(sipmreco.reconstruct_files("in.root", "out.root", [digitizer, LIGHT, keys]))
    rows = uproot.open("out.root")["reco"].arrays(library="np")
    both = (rows["flags"] == 0) & ~rows["from_shape"] & (rows["n_photons"] >= 1e4)
    both &= rows["n_photons"] < 3e4
    ratio = np.median(rows["shape_n_photons"][both] / rows["n_photons"][both])
    (line,) = (line.split() for line in summary.splitlines() if line.split()[0] == "10,000")
    assert (int(line[1]), float(line[2])) == (both.sum(), pytest.approx(ratio, abs=0.01))
    assert f"[light]: {rows['from_shape'].sum()}\n" in summary
    assert ("times the free count" not in summary) == agrees
    if agrees:
        sipmreco.report("out.root", "out.html")
        assert f'<td class="number">{line[2]}</td>' in Path("out.html").read_text()
