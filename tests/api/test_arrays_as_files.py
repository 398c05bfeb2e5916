"""Records give the same bits from a file, from an array, and in chunks of a `Reconstructor`."""

import functools
import pickle
from itertools import pairwise

import awkward as ak
import numpy as np
import pytest
import uproot

import sipmreco
from sipmreco import InputError, SettingsError

PHOTONS = 1000
SAMPLES = 400
GAINS = {0: 1.0, 1: 3.0, 2: 0.5, 7: 2.0}
BASE = {"input.sample_ns": 1, "input.volts_per_count": 2.5e-4, "sipm.type": "S13360-6025PE"}
CHANNELS = BASE | {f"channels.{number}.readout.gain": gain for number, gain in GAINS.items()}


@functools.cache
def recorded(channel):
    keys = {"photons": PHOTONS, "events": 24, "samples": SAMPLES, "seed": channel}
    return sipmreco.simulate([BASE, {"readout.gain": GAINS[channel]}], **keys).waveform.to_numpy()


def waveforms_of(rng, channels):
    picked = [recorded(channel)[rng.integers(24)] for channel in np.ravel(channels)]
    return np.array(picked, recorded(0).dtype).reshape(*np.shape(channels), SAMPLES)


def hits(rng, n_entries):
    """Zero-suppressed: any channels in any order, and entries without any."""
    chosen = [rng.permutation(list(GAINS))[: rng.integers(5)] for _ in range(n_entries)]
    channels = np.concatenate(chosen)
    counts = list(map(len, chosen))
    fields = {"adc": waveforms_of(rng, channels), "id": channels}
    return {name: ak.unflatten(values, counts) for name, values in fields.items()}


def suppressed(rng, n_entries):
    return hits(rng, n_entries), {"branch": "adc", "channel_branch": "id"}


def suppressed_end_to_end(rng, n_entries):
    fields = hits(rng, n_entries)
    return fields | {"adc": ak.flatten(fields["adc"], axis=2)}, {"channel_branch": "id"}


def selected_hits(rng, n_entries):
    return hits(rng, n_entries), {"channel_branch": "id", "select_channels": [1, 7]}


def one_hit_in_each_entry(rng, n_entries):
    channels = rng.choice(list(GAINS), n_entries)
    fields = {"Samples": waveforms_of(rng, channels), "Channel": channels}
    return fields | {"Board": np.zeros(n_entries, np.uint16)}, {}


def branch_for_each_channel(rng, n_entries):
    fields = {f"ch{number}": waveforms_of(rng, [number] * n_entries) for number in (7, 1)}
    return fields, {"branch": "ch*"}


def flat_with_time_steps(rng, n_entries):
    flat = waveforms_of(rng, [[0, 1, 2]] * n_entries).reshape(n_entries, -1)
    keys = {"flat_channels": 3, "time_branch": "dt", "time_unit": "us"}
    return {"adc": flat, "dt": np.full(n_entries, 1e-3)}, keys


def ragged_by_position(rng, n_entries):
    whole = waveforms_of(rng, [[0, 1, 2]] * n_entries)
    entries = [[row[: rng.integers(300, SAMPLES)] for row in entry] for entry in whole]
    return {"waveform": ak.values_astype(ak.Array(entries), whole.dtype)}, {}


LAYOUTS = [
    *(suppressed, suppressed_end_to_end, selected_hits, one_hit_in_each_entry),
    *(branch_for_each_channel, flat_with_time_steps, ragged_by_position),
]


def options(rng, folder):
    (folder / "runs.csv").write_text("first,last,pde\n0,0,0.25\n1,,0.2\n")
    every = [
        {"gates.early": [50, 150], "output.pulses": True},
        {"output.copy_branches": ["run"]},
        {"sums": {"all": "all", "some": [1, 2]}},
        {"energy.per_photon": 0.1, "channels.7.energy.per_photon": 0.2},
        {"conditions.table": folder / "runs.csv", "conditions.branch": "run"},
    ]
    return [option for option in every if rng.random() < 0.4]


def from_file(folder, fields, settings):
    with uproot.recreate(folder / "in.root") as file:
        file.mkrntuple("events", fields)
    sipmreco.reconstruct_files(folder / "in.root", folder / "out.root", settings, jobs=1)
    with uproot.open(folder / "out.root") as file:
        return file["reco"].arrays(filter_name=lambda name: "_size" not in name)


def bits(counts, names):
    """Each field's numbers, and how many of them each entry has."""
    found = {}
    for name in names:
        lengths = ak.num(counts[name]).to_list() if counts[name].ndim == 2 else None
        found[name] = ak.ravel(counts[name]).to_numpy().tobytes(), lengths
    return found


def check_same_bits(layout, seed, folder):
    rng = np.random.default_rng([seed, LAYOUTS.index(layout)])
    n_entries = int(rng.integers(6, 14))
    fields, keys = layout(rng, n_entries)
    fields["run"] = rng.integers(2, size=n_entries)
    settings = [CHANNELS, {"input": keys}, *options(rng, folder)]
    stored = from_file(folder, fields, settings)
    records = ak.Array(fields)
    whole = sipmreco.reconstruct(records, settings)
    assert ak.ravel(whole.n_photons).to_numpy() == pytest.approx(PHOTONS, rel=0.1)
    assert set(whole.fields) == set(stored.fields) - {"n_waveforms"}
    assert bits(whole, set(whole.fields) - {"run"}) == bits(stored, set(whole.fields) - {"run"})

    count = pickle.loads(pickle.dumps(sipmreco.Reconstructor(whole.attrs["settings"])))
    edges = [0, *sorted(rng.integers(1, n_entries + 1, size=4)), n_entries]
    for start, stop in pairwise(edges):
        chunk = count(records[start:stop])
        assert bits(chunk, whole.fields) == bits(whole[start:stop], whole.fields)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_files_arrays_and_chunks_give_the_same_bits(layout, tmp_path):
    check_same_bits(layout, 0, tmp_path)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(1, 7))
@pytest.mark.parametrize("layout", LAYOUTS)
def test_they_do_so_for_more_records_and_settings(layout, seed, tmp_path):
    check_same_bits(layout, seed, tmp_path)


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def is_right(counts):
    return ak.ravel(counts.n_photons).to_numpy() == pytest.approx(PHOTONS, rel=0.1)


@pytest.mark.parametrize(
    ("channels", "argument"),
    [
        (7, 7),
        ([7, 7, 7], np.int16(7)),
        ([7, 1, 2], [7, 1, 2]),
        ([[7, 1], [7, 1]], (7, 1)),
        ([[7, 1], [2, 7]], np.array([[7, 1], [2, 7]])),
        ([[7], [1]], [[7], [1]]),
    ],
    ids=str,
)
def test_the_argument_channel_takes_each_shape(rng, channels, argument):
    settings = CHANNELS | {"input.channel_branch": "left_in_the_file"}
    counts = sipmreco.reconstruct(waveforms_of(rng, channels), settings, channel=argument)
    assert ak.to_list(counts.channel) == channels
    assert np.asarray(counts.n_photons) == pytest.approx(PHOTONS, rel=0.1)


def test_hits_take_their_numbers_as_an_argument_and_may_be_missing(rng):
    fields = hits(rng, 8)
    is_there = np.arange(8) != 2
    gappy = {name: ak.mask(values, is_there) for name, values in fields.items()}
    counts = sipmreco.reconstruct(gappy["adc"], CHANNELS, gappy["id"])
    assert counts.channel.to_list() == ak.fill_none(gappy["id"], [], axis=0).to_list()
    assert is_right(counts)


def test_entries_without_any_channel_are_kept():
    settings = {key: value for key, value in CHANNELS.items() if not key.startswith("channels")}
    counts = sipmreco.reconstruct(np.zeros((20, 0, 32), np.int16), settings)
    assert counts.n_photons.to_list() == [[]] * 20


def test_the_named_branch_wins_and_waveform_serves_in_its_absence(rng):
    records = {"waveform": waveforms_of(rng, [1] * 4), "adc": waveforms_of(rng, [0] * 4)}
    assert is_right(sipmreco.reconstruct(records, BASE | {"input.branch": "adc"}))
    elsewhere = BASE | {"input.branch": "raw", "readout.gain": GAINS[1]}
    assert is_right(sipmreco.reconstruct(records, elsewhere))
    assert is_right(sipmreco.reconstruct(records["waveform"], elsewhere))


def test_a_bare_array_is_the_branches_that_the_settings_name(rng):
    alone = sipmreco.reconstruct(waveforms_of(rng, [7] * 3), CHANNELS | {"input.branch": "ch7"})
    stacked = waveforms_of(rng, [[1, 7]] * 3)
    both = sipmreco.reconstruct(stacked, CHANNELS | {"input.branch": ["ch1", "ch7"]})
    assert (alone.channel.to_list(), both.channel.to_list()) == ([7] * 3, [[1, 7]] * 3)
    assert is_right(alone)
    assert is_right(both)


def test_keys_that_the_caller_has_applied_already_do_no_harm(rng):
    keys = {"input.flat_channels": 3, "input.time_branch": "dt", "input.entry_stop": 1}
    counts = sipmreco.reconstruct(waveforms_of(rng, [[0, 1, 2]] * 2), CHANNELS | keys)
    assert counts.channel.to_list() == [[0, 1, 2]] * 2
    assert is_right(counts)


def test_a_selection_is_applied_unless_the_caller_has_done_so(rng):
    selecting = CHANNELS | {"input.select_channels": [1, 2]}
    for channels in ([0, 1, 2], [1, 2]):
        counts = sipmreco.reconstruct(waveforms_of(rng, [channels] * 2), selecting)
        assert counts.channel.to_list() == [[1, 2]] * 2
        assert is_right(counts)


def test_records_with_a_row_for_each_sample(rng):
    rows = {"adc": waveforms_of(rng, [0] * 3).ravel(), "event": np.repeat([4, 5, 6], SAMPLES)}
    keys = {"input.branch": "adc", "input.event_branch": "event", "output.copy_branches": "event"}
    counts = sipmreco.reconstruct(rows, BASE | keys)
    assert counts.event.to_list() == [4, 5, 6]
    assert is_right(counts)


def test_boards_are_numbered_as_in_a_file(rng):
    records = ak.Array(
        {"waveform": waveforms_of(rng, [0, 7] * 2), "ch": [3] * 4, "board": [0, 2] * 2}
    )
    settings = BASE | {"input.channel_branch": "ch", "channels.2003.readout.gain": GAINS[7]}
    counts = sipmreco.reconstruct(records, settings)
    assert is_right(counts)
    assert sipmreco.Reconstructor(counts.attrs["settings"])(records[1]).channel == 2003
    of_one_board = sipmreco.reconstruct(records[::2], settings).attrs["settings"]
    with pytest.raises(SettingsError, match="settled for one board"):
        sipmreco.Reconstructor(of_one_board)(records)


def test_a_field_of_channels_that_is_not_used_is_named(rng, caplog):
    sipmreco.reconstruct({"waveform": waveforms_of(rng, [7] * 2), "channel": [7, 7]}, CHANNELS)
    assert "set input.channel_branch = 'channel'" in caplog.text


@pytest.mark.parametrize(
    ("channel", "keys", "cause"),
    [
        (None, {"input.channel_branch": "id"}, "no such field; pass records .* `channel`"),
        (7, {}, "entry 0 has 2 waveforms, but 1 channel numbers"),
        ([7, 1, 2], {}, "entry 0 has 2 waveforms, but 3 channel numbers"),
        ([[7, 1]], {}, "channel has 1 entries, and the waveforms have 3"),
        ([7, 1.5], {}, "not whole numbers"),
        ([7, None], {}, "not whole numbers"),
        (["a", "b"], {}, "not numbers"),
        ("id", {}, "set input.channel_branch"),
    ],
    ids=str,
)
def test_channels_that_do_not_fit_are_refused(rng, channel, keys, cause):
    with pytest.raises((InputError, SettingsError), match=cause):
        sipmreco.reconstruct(waveforms_of(rng, [[7, 1]] * 3), CHANNELS | keys, channel)


def test_a_reconstructor_refuses_settings_that_leave_something_to_learn():
    with pytest.raises(SettingsError, match=r"lack input\.polarity and the noise\. Settle them"):
        sipmreco.Reconstructor(BASE)


def test_a_polarity_and_a_pedestal_calibration_settle_it():
    dark = sipmreco.simulate(BASE, photons=0, events=200, samples=SAMPLES)
    settings = [BASE, sipmreco.calibrate.pedestal(dark.waveform, BASE)]
    settings.append({"input.polarity": "positive"})
    counts = sipmreco.Reconstructor(settings)(recorded(0)[3:5])
    assert counts.to_list() == sipmreco.reconstruct(recorded(0), settings)[3:5].to_list()


def test_the_paper_preset_draws_by_the_entry_in_the_file():
    whole = sipmreco.reconstruct(recorded(0)[:3], BASE | {"reco.preset": "paper"})
    count = sipmreco.Reconstructor(whole.attrs["settings"])
    assert count(recorded(0)[2:3], first_entry=2).to_list() == whole[2:].to_list()


def test_dask_awkward_gets_the_type_of_the_result(rng):
    fields = hits(rng, 6)
    whole = sipmreco.reconstruct(fields["adc"], CHANNELS, fields["id"])
    traced = [ak.Array(one.layout.to_typetracer(forget_length=True)) for one in fields.values()]
    found = sipmreco.Reconstructor(whole.attrs["settings"])(*traced)
    assert found.type.content == whole.type.content
