"""The WaveDump source, through the command line."""

import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import uproot
from sipmreco_wavedump import WaveDumpSource

REAL_DATA = Path(__file__).resolve().parents[4] / "shared" / "data"
SETTINGS = ["--sipm=S13360-6025PE", "--set=input.sample_ns=1", "--set=input.volts_per_count=1e-4"]


def sipmreco(*arguments, code=0):
    command = [sys.executable, "-m", "sipmreco", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == code, done.stderr
    return done


def reconstruct(path, folder, *more):
    output = folder / f"{path.name}.counts.root"
    done = sipmreco("reco", path, "-o", output, *SETTINGS, *more)
    with uproot.open(output) as file:
        return file["reco"].arrays(library="np"), done.stderr


def real(name):
    if not (REAL_DATA / name).exists():
        pytest.skip(f"{name} is not in ../shared/data")
    return REAL_DATA / name


@pytest.fixture
def waves():
    since_ns = np.maximum(np.arange(500) - 100, 0)
    pulse = np.exp(-since_ns / 60) - np.exp(-since_ns / 15)
    noise = np.random.default_rng(1).normal(0, 2, (5, 500))
    return np.rint(9000 - np.arange(1, 6)[:, None] * 800 * pulse + noise).astype("<u2")


def records(waves):
    return b"".join(
        struct.pack("<6I", 24 + wave.nbytes, 31, 0, 2, event, 2**32 - 1 - event) + wave.tobytes()
        for event, wave in enumerate(waves)
    )


def test_whole_records_count_as_in_a_root_file_and_a_cut_one_is_reported(tmp_path, waves):
    (tmp_path / "wave2.dat").write_bytes(records(waves)[:-10])
    with uproot.recreate(tmp_path / "same.root") as file:
        file.mktree("events", {"waveform": waves[:4]})
    copy = '--set=output.copy_branches=["trigger_time_tag"]'
    counts, messages = reconstruct(tmp_path / "wave2.dat", tmp_path, copy, "--jobs=2", "--chunk=1")
    expected, _ = reconstruct(tmp_path / "same.root", tmp_path)
    assert counts["n_photons"].tolist() == expected["n_photons"].tolist()
    assert counts["trigger_time_tag"].tolist() == [2**32 - 1 - event for event in range(4)]
    assert messages.count("last record is cut short") == 1


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda raw: b"", "no whole WaveDump record"),
        (lambda raw: raw[24:], "no whole WaveDump record"),
        (lambda raw: raw[:2048] + b"\x07" + raw[2049:], "record 2 is damaged"),
        (lambda raw: raw[:2000] + raw[2002:], "no header like the first"),
    ],
)
def test_broken_files_are_refused(tmp_path, waves, spoil, cause):
    (tmp_path / "wave.dat").write_bytes(spoil(records(waves)))
    done = sipmreco("reco", tmp_path / "wave.dat", "-o", tmp_path / "out.root", *SETTINGS, code=3)
    assert cause in done.stderr
    assert not (tmp_path / "out.root").exists()


def test_inspect_with_another_file_ending(tmp_path, waves):
    (tmp_path / "wave.bin").write_bytes(records(waves))
    report = sipmreco("inspect", tmp_path / "wave.bin", "--set=input.source=wavedump").stdout
    assert "channel 2: length 500 samples, polarity negative" in report


def test_the_counts_of_real_bgo_light_follow_its_area(tmp_path):
    path = real("wavedump_bgo.dat")
    counts, _ = reconstruct(path, tmp_path)
    samples = np.fromfile(path, "<u2").reshape(41, -1)[:, 12:]
    area = (samples - counts["pedestal"][:, None]).sum(axis=1)
    assert np.isfinite(counts["n_photons"]).all()
    assert np.corrcoef(area, counts["n_pe"])[0, 1] > 0.95


def test_a_real_file_with_a_cut_record(tmp_path):
    counts, messages = reconstruct(real("wavedump_module.dat"), tmp_path)
    assert len(counts["n_photons"]) == 293
    assert "cut short" in messages


@pytest.mark.parametrize(
    ("dtype", "more_words", "counted_bytes"),
    [("u1", (), 24), ("<f4", (), 24), ("<f4", (32768, 517), 32), ("<f4", (32768, 517), 24)],
)
def test_8_bit_and_x742_files_count_as_in_a_root_file(
    tmp_path, waves, dtype, more_words, counted_bytes
):
    noise = np.random.default_rng(2).normal(0, 1, waves.shape)
    waves = (waves / 40 + noise).astype(dtype) if dtype == "u1" else (waves / 3.1).astype(dtype)
    headers = [[counted_bytes + waves[0].nbytes, 31, 0, 2, n, n, *more_words] for n in range(5)]
    raw = [np.array(h, "<u4").tobytes() + w.tobytes() for h, w in zip(headers, waves, strict=True)]
    (tmp_path / "wave.dat").write_bytes(b"".join(raw))
    with uproot.recreate(tmp_path / "same.root") as file:
        file.mktree("events", {"waveform": waves})
    counts, expected = (reconstruct(tmp_path / n, tmp_path)[0] for n in ("wave.dat", "same.root"))
    assert counts["n_photons"].tolist() == expected["n_photons"].tolist()


def test_samples_of_no_known_type_are_refused(tmp_path):
    junk = np.random.default_rng(1).integers(2**16, size=(5, 500)).astype("<u2")
    (tmp_path / "wave.dat").write_bytes(records(junk))
    done = sipmreco("reco", tmp_path / "wave.dat", "-o", tmp_path / "out.root", *SETTINGS, code=3)
    assert "input.sample_type" in done.stderr


def x742_file(path, in_group, waves):
    """As `WriteOutputFilesx742` in WaveDump.c writes it."""
    samples = (waves / 3.1).astype("<f4")
    headers = [struct.pack("<6I", 24 + samples[0].nbytes, 0, 0, in_group, n, n) for n in range(5)]
    path.write_bytes(b"".join(h + s.tobytes() for h, s in zip(headers, samples, strict=True)))
    return path


@pytest.mark.parametrize(
    ("name", "in_header", "group", "channel", "is_told"),
    [
        ("wave_1.dat", 1, None, 1, False),
        ("wave_8.dat", 0, None, 8, False),
        ("wave_8.dat", 8, None, 8, False),
        ("run3_wave_31_led.dat", 7, None, 31, False),
        ("TR_0_0.dat", 8, None, 32, False),
        ("TR_0_2.dat", 8, None, 34, False),
        ("TR_1_3.dat", 8, None, 35, False),
        ("led.dat", 1, 2, 17, False),
        ("led.dat", 1, None, 1, True),
        ("wave_12.dat", 1, None, 1, True),
        ("trigger.dat", 8, None, 32, True),
    ],
)
def test_x742_channels_are_counted_through_the_board(
    tmp_path, waves, caplog, name, in_header, group, channel, is_told
):
    path = x742_file(tmp_path / name, in_header, waves)
    source = WaveDumpSource(str(path), WaveDumpSource.Settings(x742_group=group))
    assert source.read(0, 5).channel.tolist() == [channel] * 5
    assert ("input.x742_group" in caplog.text) == is_told


def test_the_joined_files_of_an_x742_group(tmp_path, waves):
    pieces = [x742_file(tmp_path / "piece", stated, waves).read_bytes() for stated in (0, 7, 8)]
    (tmp_path / "group.dat").write_bytes(b"".join(pieces))
    source = WaveDumpSource(str(tmp_path / "group.dat"), WaveDumpSource.Settings(x742_group=1))
    assert source.read(0, 15).channel.tolist() == [8] * 5 + [15] * 5 + [33] * 5


def test_an_x742_channel_gets_its_own_constants(tmp_path, waves):
    doubled = "--set=channels.9.input.volts_per_count=2e-4"
    ninth, _ = reconstruct(x742_file(tmp_path / "wave_9.dat", 1, waves), tmp_path, doubled)
    first, _ = reconstruct(x742_file(tmp_path / "wave_1.dat", 1, waves), tmp_path)
    assert ninth["n_pe"] == pytest.approx(2 * first["n_pe"], rel=0.01)
