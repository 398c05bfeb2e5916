"""`[sums]`: an entry's total over named channels, and when a channel's flag reaches it."""

import functools

import awkward as ak
import numpy as np
import pytest
import uproot

import sipmreco
from sipmreco import Flag, SettingsError

SENSOR = {"input.sample_ns": 1, "input.volts_per_count": 2.5e-4, "sipm.type": "S13360-6025PE"}
BASE = SENSOR | {"input.polarity": "positive", "input.adc_range": [0, 16383]}
TOTAL = BASE | {"sums.total": "all"}
EVENTS = 6


@functools.cache
def channel(photons, events=EVENTS, **keys):
    keys = {"samples": 600, "baseline_counts": 8000, "seed": int(photons)} | keys
    return sipmreco.simulate(SENSOR, photons=photons, events=events, **keys).waveform.to_numpy()


def entries(*channels):
    return np.stack(channels, axis=1)


@pytest.fixture(scope="module")
def shower():
    return entries(channel(20_000), channel(5000), channel(300))


def test_totals_energies_and_errors_agree_with_the_truth():
    photons = (4000, 3000, 1000)
    waveforms = entries(*(channel(n, events=150) for n in photons))
    scales = {"energy.per_photon": 0.1, "energy.unit": "keV", "channels.2.energy.per_photon": 0.5}
    counts = sipmreco.reconstruct(waveforms, [TOTAL, scales, {"sums.outer": [2, 0]}])
    truth = {"total_n_photons": 8000, "outer_n_photons": 5000, "total_energy": 1200}
    for name, true in truth.items():
        found = counts[name].to_numpy()
        assert found.mean() == pytest.approx(true, rel=0.003)
        assert found.std() == pytest.approx(np.mean(counts[f"{name}_err"]), rel=0.2)
    assert not ak.any(counts.total_flags)


def test_the_band_holds_the_sum_with_a_common_constant_one_error_off(shower):
    errors = {"sipm.type": "S13360-6025PE", "sipm.errors.overvoltage_v": 0.2, "reco.shares": True}
    counts = sipmreco.reconstruct(shower, [TOTAL, errors])
    higher, lower = (
        sipmreco.reconstruct(shower, TOTAL | {"sipm.overvoltage_v": volts}).total_n_photons
        for volts in (4.8, 5.2)
    )
    shift = counts.total_n_photons_shift_overvoltage_v.to_numpy()
    assert shift == pytest.approx(((lower - higher) / 2).to_numpy(), rel=0.05)
    assert ak.all(counts.total_n_photons_up >= 0.999 * higher)
    assert ak.all(counts.total_n_photons_down <= 1.001 * lower)
    assert counts.total_n_photons_up.to_list() == pytest.approx(ak.sum(counts.n_photons_up, 1))


def with_gap(waveforms, start, stop):
    waveforms = waveforms.astype(float)
    waveforms[:, start:stop] = np.nan
    return waveforms


FAULTS = {
    "a dim flash is cut off": (lambda: channel(200, start_ns=540), False),
    "a bright one is cut off": (lambda: channel(5000, start_ns=540), True),
    "a dim flash is upside down": (lambda: 16000 - channel(300), False),
    "a bright one is upside down": (lambda: 16000 - channel(10_000), True),
    "a gap hides the flash": (lambda: with_gap(channel(100), 90, 400), True),
    "the channel is flat": (lambda: 0 * channel(300) + 8000, True),
    "it clips": (lambda: channel(3000) + 8200, True),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_flag_reaches_the_sum_only_if_it_may_move_it(shower, fault):
    make, may_move = FAULTS[fault]
    settled = sipmreco.reconstruct(shower, TOTAL | {"sums.good": [0, 1]}).attrs["settings"]
    waveforms = entries(shower[:, 0], shower[:, 1], np.minimum(make(), 16383))
    counts = sipmreco.Reconstructor(settled)(waveforms)
    assert ak.all(counts.flags[:, 2] != 0)
    assert counts.total_flags.to_list() == (counts.flags[:, 2] * may_move).to_list()
    assert not ak.any(counts.good_flags)


def test_doubts_add_up_and_weigh_by_their_energy(shower):
    late = channel(200, start_ns=540)
    many = sipmreco.reconstruct(entries(shower[:, 0], *[late] * 8), TOTAL | {"sums.two": [0, 1]})
    assert ak.all(many.total_flags & Flag.TRUNCATED)
    assert not ak.any(many.two_flags)
    scales = {"energy.per_photon": 1, "channels.1.energy.per_photon": 50}
    heavy = sipmreco.reconstruct(entries(shower[:, 0], late), TOTAL | scales)
    assert ak.all(heavy.total_flags & Flag.TRUNCATED)


def test_a_channel_without_a_scale_flags_the_sum(shower):
    counts = sipmreco.reconstruct(shower, TOTAL | {"channels.0.energy.per_photon": 1})
    assert counts.total_flags.to_list() == [Flag.UNCOVERED] * EVENTS


@pytest.mark.parametrize("kept", [[0, 1, 2], [0, 1]], ids=["recorded", "suppressed"])
def test_a_dead_channel_is_always_told(shower, kept):
    sums = {"sums.with_it": [1, 2], "sums.without": [0, 1], "channels.2.input.dead": True}
    counts = sipmreco.reconstruct(shower[:, kept], TOTAL | sums, channel=kept)
    assert counts.total_flags.to_list() == counts.with_it_flags.to_list() == [Flag.EMPTY] * EVENTS
    assert not ak.any(counts.without_flags)


def test_suppressed_hits_in_a_file_with_a_channel_that_dies(shower, tmp_path):
    is_hit = ak.Array([[1, 1, 1], [0, 1, 0], [0, 0, 0]] * 2) == 1
    hits = {"adc": ak.from_regular(shower)[is_hit], "id": ak.local_index(is_hit)[is_hit]}
    with uproot.recreate(tmp_path / "in.root") as file:
        file.mkrntuple("events", hits | {"run": np.repeat([1, 2], 3)})
    (tmp_path / "runs.csv").write_text("first,last,channel,dead\n1,,,\n2,2,2,yes\n")
    keys = {"input.channel_branch": "id", "conditions.table": tmp_path / "runs.csv"}
    settings = TOTAL | keys | {"conditions.branch": "run"}
    sipmreco.reconstruct_files(tmp_path / "in.root", tmp_path / "out.root", settings, chunk=2)
    sipmreco.merge([tmp_path / "out.root"], tmp_path / "merged.root")
    with uproot.open(tmp_path / "merged.root") as file:
        counts = file["reco"].arrays()
    truth = [25_300, 5000, 0, 25_000, 5000, 0]
    assert counts.total_n_photons.to_list() == pytest.approx(truth, rel=0.01)
    assert counts.total_flags.to_list() == [0] * 3 + [Flag.EMPTY] * 3
    for results in (
        tmp_path / "merged.root",
        sipmreco.reconstruct(hits | {"run": [1] * 3 + [2] * 3}, settings),
    ):
        legend = sipmreco.plot.spectrum(results, "total_n_photons").axes[0].get_legend()
        assert [text.get_text() for text in legend.get_texts()] == ["no flag: 3", "flagged: 3"]


@pytest.mark.parametrize(
    "keys", [{"sums.part": [1, 3]}, {"sums.part": [1, 2], "input.select_channels": [0, 1]}]
)
def test_a_channel_that_is_not_read_is_told(shower, keys, caplog):
    counts = sipmreco.reconstruct(shower, TOTAL | keys)
    assert counts.part_flags.to_list() == [Flag.EMPTY] * EVENTS
    assert not ak.any(counts.total_flags)
    assert "sums.part names 1 channels" in caplog.text


def test_a_pair_of_gains_counts_once(shower):
    pair = {"channels.0.input.low_gain_channel": 2, "sums.named": "0-2"}
    counts = sipmreco.reconstruct(shower[:, [0, 1, 0]], TOTAL | pair)
    assert counts.named_n_photons.to_list() == pytest.approx([25_000] * EVENTS, rel=0.01)
    assert counts.total_n_photons.to_list() == counts.named_n_photons.to_list()
    assert not ak.any(counts.named_flags)


@pytest.mark.parametrize(
    "given", ["0, 2", " [2,0] ", "0-0,2..2", np.array([0.0, 2.0]), range(0, 3, 2)]
)
def test_channels_may_be_written_in_several_ways(shower, given):
    count = sipmreco.reconstruct(shower[0:1], BASE | {"sums.part": given})
    assert count.attrs["settings"]["sums"] == {"part": [0, 2]}


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"sums.a": []}, "write the channels' numbers"),
        ({"sums.a": [1, -2]}, "write the channels' numbers"),
        ({"sums.a": [1.5]}, "write the channels' numbers"),
        ({"sums.a": True}, "write the channels' numbers"),
        ({"sums.a": "3-1"}, "write the channels' numbers"),
        ({"sums.a": "0-2, 1"}, "names channel 1 twice"),
        ({"sums.2a": [1]}, "not begin with a digit"),
        ({"sums.a": [1], "gates.a": [0, 100]}, "has the name of a gate"),
        ({"sums.pulse": [1], "output.pulses": True}, "twice; rename a gate, a sum"),
        ({"sums.a": [1], "reco.stages": ["pedestal", "unfold"]}, "no stage gives 'n_photons'"),
        ({"sums": [1]}, "sums"),
    ],
    ids=str,
)
def test_wrong_sums_are_refused(shower, keys, cause):
    with pytest.raises(SettingsError, match=cause):
        sipmreco.reconstruct(shower[:1], BASE | keys)
