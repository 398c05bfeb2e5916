"""Python as a way in: arguments, results, messages and pictures."""

import subprocess
import sys

import numpy as np
import pytest

import sipmreco
from sipmreco import Flag

SCALES = {"input.sample_ns": 1, "input.volts_per_count": 2.5e-4}
SENSOR = {"sipm.type": "S13360-6025PE"}


@pytest.fixture(scope="module")
def dim():
    keys = {"photons": 2, "poisson": True, "light": "box:2", "samples": 400, "events": 1500}
    return sipmreco.simulate({"readout.gain": 100, **SCALES}, **keys)


@pytest.fixture(scope="module")
def spe(dim):
    return sipmreco.calibrate.spe(dim.waveform.to_numpy(), SCALES)


def test_flags_work_with_arrays_and_their_items():
    events = sipmreco.simulate({"input.volts_per_count": 2e-5}, photons=[1e3, 1e3, 1e5])
    assert events.n_photons_true.tolist() == [1e3, 1e3, 1e5]
    flags = sipmreco.reconstruct(events).flags
    assert (flags & Flag.CLIPPED != 0).tolist() == [False, False, True]
    assert (flags.to_numpy() & ~Flag.EMPTY).tolist() == flags.tolist()
    assert Flag.CLIPPED in Flag(flags[2])


def test_one_waveform_gives_one_record():
    events = sipmreco.simulate(SCALES, photons=np.geomspace(1e3, 1e4, 3))
    one = sipmreco.reconstruct(events.waveform.to_numpy()[2], [SCALES, SENSOR])
    assert one.n_photons == pytest.approx(1e4, rel=0.01)
    assert sipmreco.reconstruct(events[2]).n_photons == one.n_photons


def test_a_calibration_prints_saves_and_serves_as_settings(dim, spe, tmp_path):
    assert spe.verdict == "good"
    assert "gain_counts" in repr(spe)
    assert abs(spe.values["mean_photons"] - 2) < 3 * spe.errors["mean_photons"]
    spe.save(tmp_path / "spe.toml")
    direct, stored = (sipmreco.reconstruct(dim.waveform, s) for s in (spe, tmp_path / "spe.toml"))
    assert direct.n_pe.tolist() == stored.n_pe.tolist()
    assert np.mean(direct.n_pe) == pytest.approx(np.mean(dim.n_pe_true), rel=0.02)
    with pytest.raises(sipmreco.SettingsError, match="overwrite=True"):
        spe.save(tmp_path / "spe.toml")


def test_a_failed_calibration_warns_and_cannot_be_used(caplog):
    noise = np.random.default_rng(0).normal(size=(500, 100))
    result = sipmreco.calibrate.spe(noise, SCALES)
    assert (result.verdict, result.values) == ("failed", {})
    assert "has failed" in caplog.text
    with pytest.raises(sipmreco.InputError, match="no pulse"):
        sipmreco.reconstruct(noise, result)


def test_warnings_reach_a_plain_script():
    script = (
        "import numpy, sipmreco; sipmreco.reconstruct(numpy.ones(99), "
        f"{SCALES | SENSOR | {'sipm.overvoltage_v': 57}})"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert "unusually high" in done.stderr


@pytest.mark.parametrize(
    "settings", [{}, SENSOR, SCALES, SCALES | {"sipm.type": "ideal", "reco.systematics": True}]
)
def test_messages_name_no_flags(settings):
    with pytest.raises(sipmreco.SettingsError) as caught:
        sipmreco.reconstruct(np.eye(3, 99), settings)
    assert "--" not in str(caught.value)


def test_pictures_of_arrays(dim, spe, tmp_path):
    counts = sipmreco.reconstruct(dim.waveform, spe)
    (axes,) = sipmreco.plot.spectrum(counts, "n_pe", log=True).axes
    heights, edges, _ = axes.patches[0].get_data()
    assert axes.get_yscale() == "log"
    assert heights[np.searchsorted(edges, 1.5) - 1] < 0.2 * heights[np.searchsorted(edges, 1) - 1]
    title = sipmreco.plot.event(dim.waveform, spe, entry=7).axes[0].get_title(loc="left")
    assert f"{counts.n_pe[7]:.2f} p.e." in title
    assert sipmreco.plot.calibration(spe)._repr_png_().startswith(b"\x89PNG")
    events = sipmreco.simulate(photons=[1e3, 1e4, 1e5])
    output = tmp_path / "linearity.pdf"
    figure = sipmreco.plot.linearity(
        sipmreco.reconstruct(events), events.n_photons_true, scale=1, output=output
    )
    assert figure.axes[0].lines[2].get_ydata() == pytest.approx([1e3, 1e4, 1e5], rel=0.02)
    assert output.exists()


@pytest.mark.parametrize("name", ["e.png", "e.pdf", "e.svg"])
def test_events_are_browsed_beside_a_moved_output(tmp_path, name):
    (tmp_path / "a").mkdir()
    sipmreco.simulate_file(tmp_path / "a/in.root", events=2)
    sipmreco.reconstruct_files(tmp_path / "a/in.root", tmp_path / "a/out.root")
    moved = (tmp_path / "a").rename(tmp_path / "b") / "out.root"
    for entry in range(2):
        figure = sipmreco.plot.event(moved, entry=entry, output=tmp_path / name)
        assert f"entry {entry}" in figure.axes[0].get_title(loc="left")
    with pytest.raises(sipmreco.SettingsError, match="exists"):
        sipmreco.plot.spectrum(moved, output=tmp_path / name)


def test_the_response_and_the_cell_model_agree_with_the_monte_carlo():
    settings = [SENSOR, SCALES, {"readout.bandwidth_mhz": 100}]
    events = sipmreco.simulate(settings, photons=2e5, events=1, bits=0, baseline_counts=0)
    detector, photons = sipmreco.detector(settings), np.zeros(1024)
    photons[101:201] = 2e3
    released = detector.released_pe(photons, 1.0)
    assert released.sum() == pytest.approx(events.n_pe_true[0], rel=0.01)
    volts = np.convolve(released, detector.single_pe_v(1.0, 1024))[:1024]
    assert np.abs(volts - 2.5e-4 * events.waveform[0].to_numpy()).max() < 0.01 * volts.max()
