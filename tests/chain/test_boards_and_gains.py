"""Channels that one number does not tell apart, and sensors that have two channels."""

import awkward as ak
import numpy as np
import pytest
import uproot

import sipmreco

BASE = {
    "input": {"sample_ns": 1.0, "volts_per_count": 1e-4},
    "sipm": {"type": "S13360-6025PE"},
}


def counted(folder, files, settings):
    paths = [folder / f"{number}.root" for number in range(len(files))]
    for path, branches in zip(paths, files, strict=True):
        with uproot.recreate(path) as file:
            file.mktree("Data_R", {n: ak.Array(b).type.content for n, b in branches.items()})
            file["Data_R"].extend(branches)
    sipmreco.reconstruct_files(paths, folder / "out.root", [BASE, settings], overwrite=True)
    with uproot.open(folder / "out.root") as file:
        return file["reco"].arrays()


def board(number, gain=1, events=30, photons=2e4):
    keys = {"photons": photons, "events": events, "samples": 512}
    flashes = sipmreco.simulate([BASE, {"readout.gain": gain}], **keys)
    numbers = {
        "Board": np.full(events, number, np.uint16),
        "Channel": np.full(events, 3, np.uint16),
    }
    return {"Samples": flashes.waveform.to_numpy(), **numbers}


@pytest.mark.parametrize("in_one_file", [True, False])
def test_two_boards_do_not_share_a_channel(tmp_path, in_one_file):
    files = [board(0), board(2, gain=2)]
    joined = [{name: np.concatenate([own[name] for own in files]) for name in files[0]}]
    (tmp_path / "channels.csv").write_text("board,channel,readout.gain\n0,3,1\n2,3,2\n")
    table = {"channels.table": tmp_path / "channels.csv"}
    counts = counted(tmp_path, joined if in_one_file else files, table)
    assert counts.channel.to_list() == [3] * 30 + [2003] * 30
    assert ak.to_numpy(counts.n_photons) == pytest.approx(2e4, rel=0.03)


@pytest.mark.parametrize("rows", ["2,3,2\n", "0,3,1\n2,3,2\n"])
@pytest.mark.parametrize("gains", [{0: 1}, {2: 2}, {0: 1, 2: 2}])
def test_a_row_reaches_its_own_board_whichever_boards_there_are(tmp_path, rows, gains):
    (tmp_path / "channels.csv").write_text(f"board,channel,readout.gain\n{rows}")
    table = {"channels.table": tmp_path / "channels.csv"}
    counts = counted(tmp_path, [board(*one) for one in gains.items()], table)
    assert ak.to_numpy(counts.n_photons) == pytest.approx(2e4, rel=0.03)
    with pytest.raises(sipmreco.SettingsError, match="as 16 and as 1000"):
        counted(tmp_path, [board(0)], table | {"input.board_stride": 16})


def test_a_calibration_of_two_boards_keeps_their_numbers(tmp_path):
    counted(tmp_path, [board(0, events=200, photons=2000), board(2, 2, 200, 2000)], {})
    files = [tmp_path / "0.root", tmp_path / "1.root"]
    found = sipmreco.calibrate.pulse(files, BASE, gain=1).settings
    assert (list(found["channels"]), found["input"]["board_stride"]) == (["3", "2003"], 1000)


def test_one_board_keeps_its_numbers_unless_asked(tmp_path):
    assert set(counted(tmp_path, [board(2)], {}).channel) == {3}
    assert set(counted(tmp_path, [board(2)], {"input.board_stride": 16}).channel) == {35}


def test_the_low_gain_counts_only_where_the_high_gain_has_clipped():
    photons = np.repeat([300, 5e4], 20)
    volts = sipmreco.simulate(
        [BASE, {"simulate.noise_counts": 0}], photons=photons
    ).waveform.to_numpy()
    above = (volts - volts[0, 0]) * np.array([20, 1])[:, None, None]
    noisy = 200 + above + np.random.default_rng(1).normal(0, 3, above.shape)
    waveforms = np.clip(np.rint(noisy), 0, 32000).astype(np.int16).transpose(1, 0, 2)
    pair = {"0": {"input.low_gain_channel": 1, "readout.gain": 20}}
    pair["1"] = {"sipm.overvoltage_v": 4}  # one sensor has one voltage, so this has no effect
    counts = sipmreco.reconstruct(waveforms, [BASE, {"channels": pair, "output.pulses": True}])
    assert counts.channel.to_list() == [[0]] * 40
    assert counts.low_gain.to_list() == [[False]] * 20 + [[True]] * 20
    assert not ak.any(counts.flags)
    assert ak.to_numpy(counts.n_photons)[:, 0] == pytest.approx(photons, rel=0.03)
    assert counts.pulse_channel.to_list() == [[0]] * 40


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"input.low_gain_channel": 1}, "belongs to the high-gain channel"),
        ({"channels.0.input.low_gain_channel": 0}, "two roles"),
        ({"channels.0.input.low_gain_channel": 1}, "both waveforms in one entry"),
    ],
)
def test_wrong_pairs_are_refused(settings, cause):
    with pytest.raises(sipmreco.SettingsError, match=cause):
        sipmreco.reconstruct(board(0)["Samples"], [BASE, settings])
