"""`calibrate scan` on several channels, and on runs that are no plain scan."""

import detector_scans
import numpy as np
import pytest
from spe_support import write_run

import sipmreco
from sipmreco import Flag, SettingsError

GIVEN = {"sipm.type": "S13360-6025PE", "input.sample_ns": 1.0, "input.volts_per_count": 3e-4}
BATCH = {"sipm.overvoltage_v": 5.25, "sipm.rq_kohm": 850}
BRIGHT = np.repeat([3e3, 3e4, 1e5, 4e5], [20, 15, 8, 7])
DIM = np.full(len(BRIGHT), 1000)


def flashes(photons, seed, *truth):
    keys = {"samples": 400, "jitter_ns": 2, "bits": 16, "baseline_counts": 300}
    made = sipmreco.simulate([GIVEN, BATCH, *truth], photons=photons, seed=seed, **keys)
    return made.waveform.to_numpy()


def counted(waveforms, result, channel=None):
    counts = sipmreco.reconstruct(waveforms, [GIVEN, result], channel=channel)
    return counts.n_photons.to_numpy(), counts.flags.to_numpy()


def test_channels_without_bright_light_get_the_constants_of_the_others():
    run = np.stack(
        [flashes(BRIGHT, 0), flashes(BRIGHT, 1), flashes(DIM, 2), flashes(0 * DIM, 3)], axis=1
    )
    result = sipmreco.calibrate.scan(run, GIVEN, jobs=2)
    assert result.verdict == "good"
    assert result.settings == sipmreco.calibrate.scan(run, GIVEN, jobs=1).settings
    test = flashes(BRIGHT, 4)
    for channel in (2, 3, 77):  # the last is not in the run at all
        photons, flags = counted(test, result, np.full(len(test), channel))
        assert not flags[BRIGHT <= 3e4].any()
        assert np.all(flags[BRIGHT == 4e5] == Flag.UNCHECKED)  # its overvoltage may differ
        assert photons[BRIGHT >= 1e5] == pytest.approx(BRIGHT[BRIGHT >= 1e5], rel=0.03)


@pytest.mark.long
def test_a_channel_that_demands_its_own_constants_keeps_them():
    odd = {"sipm.overvoltage_v": 4.2, "sipm.rq_kohm": 600}
    run = np.stack([*(flashes(BRIGHT, n) for n in range(3)), flashes(BRIGHT, 3, odd)], axis=1)
    result = sipmreco.calibrate.scan(run, GIVEN)
    sensors = [result.settings["channels"][str(n)]["sipm"] for n in range(4)]
    assert [one["rq_kohm"] for one in sensors] == pytest.approx([850, 850, 850, 600], rel=0.02)
    assert "unlike_the_others: 3\n" in str(result)


@pytest.mark.long
def test_an_effect_that_the_bright_channels_share_goes_to_a_dim_one():
    spot = {"sipm.spot_sigma": 0.2}
    lights = [BRIGHT, BRIGHT, DIM // 4]
    run = np.stack([flashes(light, n, spot) for n, light in enumerate(lights)], axis=1)
    result = sipmreco.calibrate.scan(run, GIVEN)
    test = np.full(10, 5e4)
    photons, _ = counted(flashes(test, 5, spot), result, np.full(10, 2))
    assert photons.mean() == pytest.approx(5e4, rel=0.04)


def test_runs_at_two_gains_are_combined(tmp_path):
    is_dim = BRIGHT < 1e5
    paths = [tmp_path / "dim.root", tmp_path / "bright.root"]
    write_run(paths[0], flashes(BRIGHT[is_dim], 0, {"readout.gain": 4}))
    write_run(paths[1], flashes(BRIGHT[~is_dim], 1))
    result = sipmreco.calibrate.scan(paths, GIVEN, gains=[4, 1])
    assert result.verdict == "good"
    assert result.values["overvoltage_v"] == pytest.approx(5.25, rel=0.01)
    assert "readout" not in result.settings
    with pytest.raises(SettingsError, match="has 1 numbers for 2 inputs"):
        sipmreco.calibrate.scan(paths, GIVEN, gains=[4])
    with pytest.raises(SettingsError, match="takes a number above zero for each input"):
        sipmreco.calibrate.scan(paths, GIVEN, gains="4,none")
    with pytest.raises(SettingsError, match="give only one of"):
        sipmreco.calibrate.scan(paths, GIVEN, energies=[1, 2], lines=[511])


def test_an_energy_for_each_run_is_a_reference(tmp_path):
    """The flashes widen with their brightness, so their shapes alone would mislead."""
    levels = np.unique(BRIGHT)
    paths = [tmp_path / f"{index}.root" for index in range(len(levels))]
    for index, level in enumerate(levels):
        wider = {"simulate.light": f"box:{100 + 4 * index}"}
        write_run(paths[index], flashes(BRIGHT[level == BRIGHT], index, wider))
    result = sipmreco.calibrate.scan(paths, GIVEN, energies=levels / 1000)
    photons, _ = counted(flashes(BRIGHT, 5), result)
    ratios = np.array([photons[level == BRIGHT].mean() / level for level in levels])
    assert ratios == pytest.approx(ratios[0], rel=0.02)


@pytest.mark.long
def test_one_source_run_calibrates_lyso_crystals(tmp_path):
    found = detector_scans.pet_after_one_run(tmp_path, channels=3, events=2000)
    assert np.abs(found.errors).max() < 0.015
    assert found.unflagged > 0.95


@pytest.mark.long
def test_muon_and_beam_runs_make_a_calorimeter_linear(tmp_path):
    found = detector_scans.calorimeter_after_its_runs(tmp_path, seed=1)
    assert found.kept_charge < 0.5
    assert found.responses == pytest.approx(found.responses[0], rel=0.02)
    assert found.unflagged > 0.9
    assert found.worst_channel < 0.05
    # Muons cannot tell a low bias from a bad coupling, so neither is trusted with bright light.
    doubted = [text.partition(":")[0] for text in found.scan.warnings if "Another bias" in text]
    assert doubted == ["channel 13", "channel 27"]
