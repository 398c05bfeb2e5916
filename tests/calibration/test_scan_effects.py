"""`calibrate scan` on set-ups with effects that nobody has declared."""

import numpy as np
import pytest
import scans
from spe_support import write_run

import sipmreco
from sipmreco import Flag
from sipmreco._calibration.scan.calibrate_scan import calibrate_scan
from sipmreco._settings.loading import load_tables

TRUTH = {"sipm.type": "S13360-6025PE", "input.sample_ns": 1.0, "input.volts_per_count": 3e-4}
START = {"sipm.overvoltage_v": 4.8, "sipm.rq_kohm": 802}
LEVELS = np.array([3e3, 1e4, 3e4, 1e5, 3e5, 1e6])
DOWN, ACROSS = np.mgrid[:24, :24]
TWO_SPOTS = np.exp(-((ACROSS - 6) ** 2 + (DOWN - 6) ** 2) / 8)
TWO_SPOTS += 0.3 * np.exp(-((ACROSS - 17) ** 2 + (DOWN - 16) ** 2) / 50)
UNDESCRIBED = {
    "echo": ({}, lambda counts: counts + 0.05 * np.pad(counts, ((0, 0), (60, 0)))[:, :-60]),
    "knee": ({}, lambda counts: np.minimum(counts, 5000 + 0.7 * (counts - 5000))),
    "two spots": ({"sipm.light_map": TWO_SPOTS}, None),
    "another PDE curve": ({"sipm.pde_scale_v": 2}, None),
    "partly covered": ({"sipm.illuminated_fraction": 0.6}, None),
    "more crosstalk": ({"sipm.crosstalk": 0.15, "sipm.afterpulse": 0.08}, None),
    "a resistor in the bias line": ({"readout.series_ohm": 20}, None),
}


def scanned(folder, settings, distort=None):
    """The result; and each level's mean count over the truth, and its flags."""
    keys = {"events": 50, "jitter_ns": 4, "baseline_counts": 300, "bits": 15}
    made = [
        sipmreco.simulate([TRUTH, settings], photons=n, seed=i, **keys)
        for i, n in enumerate(LEVELS)
    ]
    waveforms = np.concatenate([level.waveform.to_numpy() for level in made])
    if distort:
        waveforms = np.rint(300 + distort(waveforms - 300.0)).astype(np.int16)
    write_run(folder / "scan.root", waveforms)
    result = calibrate_scan([str(folder / "scan.root")], load_tables([TRUTH, START]))
    counts = sipmreco.reconstruct(waveforms, [TRUTH, START, result.settings])
    photons, flags = (counts[name].to_numpy().reshape(6, -1) for name in ("n_photons", "flags"))
    return result, photons.mean(axis=1) / LEVELS, flags


def test_a_clean_set_up_frees_nothing_and_is_checked_to_the_top(tmp_path):
    result, ratios, flags = scanned(tmp_path, {})
    assert (result.verdict, result.record["effects"]) == ("good", "none")
    assert ratios == pytest.approx(1, abs=0.01)
    assert not flags.any()
    for photons, light in ((1.5e6, "box:100"), (8e5, "box:40")):
        brighter = sipmreco.simulate(TRUTH, photons=photons, light=light, events=1)
        assert sipmreco.reconstruct(brighter, result.settings).flags[0] == Flag.UNCHECKED


@pytest.mark.long
def test_spot_cable_and_compression_are_found(tmp_path):
    effects = {"sipm.spot_sigma": 0.25, "readout.cable_ns": 0.05, "readout.compression_v": 4}
    result, ratios, flags = scanned(tmp_path, effects)
    assert result.record["checked_photons"] > LEVELS[-1] / 3
    assert not np.any(flags[:-1] & Flag.UNCHECKED)
    assert result.record["effects"] == "spot_sigma, cable_ns, compression_v"
    assert [p.value for p in result.parameters] == pytest.approx([5, 750, 0.25, 0.05, 4], rel=0.15)
    assert ratios == pytest.approx(1, abs=0.03)


@pytest.mark.long
@pytest.mark.parametrize("name", UNDESCRIBED)
def test_what_no_setting_describes_lowers_the_limit(tmp_path, name):
    result, ratios, flags = scanned(tmp_path, *UNDESCRIBED[name])
    assert not result.failures
    assert not flags[:2].any()
    assert ratios[(flags == 0).any(axis=1)] == pytest.approx(ratios[0], rel=0.05)


@pytest.mark.long
def test_a_constant_that_makes_up_for_an_echo_is_told_and_lowers_the_limit():
    effect, set_up = scans.with_undescribed_effect(11)
    result, counts = set_up.scanned()
    assert effect == "echo"
    assert any("by over three times the error" in text for text in result.warnings)
    assert scans.worst_unflagged(counts) < 0.05
    assert not np.any(counts["flags"][:3])


@pytest.mark.long
def test_a_wrong_pde_curve_is_seen_although_the_chi2_could_be_chance():
    effect, set_up = scans.with_undescribed_effect(16)
    result, counts = set_up.scanned()
    assert (effect, result.verdict) == ("pde curve", "doubtful")
    assert scans.worst_unflagged(counts) < 0.05


@pytest.mark.long
@pytest.mark.parametrize("seed", [0, 3, 9, 15])
def test_no_hot_spot_passes_unflagged(seed):
    effect, set_up = scans.with_undescribed_effect(seed)
    result, counts = set_up.scanned()
    assert (effect, result.verdict) == ("hot spot", "doubtful")
    assert scans.worst_unflagged(counts) < 0.05
    assert not np.any(counts["flags"][:2] & Flag.UNCHECKED)
