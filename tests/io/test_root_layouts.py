"""Every layout that real ROOT wrote gives the waveforms that went in."""

import awkward as ak
import numpy as np
import pytest
import uproot
from fixtures import truth
from reading_support import WAVES, read_all, rows, source, write_trees

FIRST = WAVES[:, 0].tolist()
BOTH = WAVES.reshape(-1, truth.SAMPLES).tolist()
VARYING = [row[:length] for row, length in zip(FIRST, truth.VARYING_LENGTHS, strict=True)]


def arrays(branch, **settings):
    return {"path": "layouts.root", "tree": "arrays", "branch": branch, **settings}


def member(tree, branch, **settings):
    return arrays(branch, **settings) | {"tree": tree}


def rntuple(branch, **settings):
    return {"path": "rntuple.root", "branch": branch, **settings}


ONE_CHANNEL = [
    *map(arrays, ["fixed", "adc", "counted", "u16", "i32", "u64", "f32", "f64", "d32", "vector"]),
    *map(arrays, ["rvec", "leaves", "leaves.wave", "leaves/wave"]),
    arrays("grid", select_channels=0),
    member("split", "pulse.fixed"),
    member("split", "event/pulse/pulse.fixed[256]"),
    member("dotted", "event.pulse.samples"),
    member("graphs", None, time_unit="s"),
    member("histograms", "event*", time_unit="us"),
    *map(rntuple, ["fixed", "vector", "event.pulse.fixed", "pulse.samples"]),
    {"path": "cycles.root"},
    {"path": "cycles.root", "tree": "events"},
    {"path": "cycles.root", "tree": "/run/board/events;3"},
]
TWO_CHANNELS = [
    *((arrays(name), None) for name in ["grid", "rows", "nested", "left, right"]),
    (arrays("flat", flat_channels=2), None),
    (arrays("flat", channel_branch="board"), truth.BOARD_CHANNELS),
    (arrays("ch*"), truth.BOARD_CHANNELS),
    (arrays(["ch3", "ch7"]), truth.BOARD_CHANNELS),
    (member("split", "hits.samples", channel_branch="hits.channel"), truth.BOARD_CHANNELS),
    ({"path": "leaf_lists.root", "branch": "trace"}, None),
    (rntuple("nested"), None),
    (rntuple("grid"), None),
    (rntuple("hits.samples", channel_branch="hits.channel"), truth.BOARD_CHANNELS),
]
VARYING_LENGTH = [arrays("varying"), arrays("sized.wave"), rntuple("varying")]


@pytest.mark.parametrize("layout", ONE_CHANNEL, ids=str)
def test_one_waveform_in_each_entry(layout):
    found = read_all(**layout)
    assert rows(found) == FIRST
    assert found.per_entry is None
    assert found.samples.dtype.isnative


@pytest.mark.parametrize(("layout", "channels"), TWO_CHANNELS, ids=str)
def test_several_channels_in_each_entry(layout, channels):
    found = read_all(**layout)
    assert rows(found) == BOTH
    assert found.per_entry.tolist() == [2] * truth.ENTRIES
    numbers = None if found.channel is None else tuple(found.channel)
    assert numbers == (channels and channels * truth.ENTRIES)


@pytest.mark.parametrize("layout", VARYING_LENGTH, ids=str)
def test_lengths_that_vary(layout):
    assert rows(read_all(**layout)) == VARYING


@pytest.mark.parametrize(
    "layout", ONE_CHANNEL + VARYING_LENGTH + [layout for layout, _ in TWO_CHANNELS], ids=str
)
def test_any_range_in_any_order_is_a_part_of_the_whole(layout):
    with source(**layout) as opened:
        whole = opened.read(0, truth.ENTRIES)
        each = len(whole) // truth.ENTRIES
        for start, stop in [(0, 0), (0, 1), (1, 5), (5, 6), (2, 3), (3, 6), (0, 6), (6, 6)]:
            part = opened.read(start, stop)
            assert rows(part) == rows(whole)[start * each : stop * each]
            assert (part.per_entry is None) == (whole.per_entry is None)
            assert (part.channel is None) == (whole.channel is None)


def test_the_leaves_beside_an_array_of_several_dimensions():
    found = read_all("leaf_lists.root", ("event.time", "event.bad", "deep.pair"), branch="trace")
    assert found.branches["event.time"].tolist() == truth.TIMESTAMP.tolist()
    assert found.branches["event.bad"].tolist() == list(range(truth.ENTRIES))
    assert found.branches["deep.pair"].tolist() == [[n, -n] for n in range(truth.ENTRIES)]


def test_char_is_signed_in_an_rntuple():
    assert rows(read_all(**rntuple("bytes"))) == [[-100, 100]] * truth.ENTRIES


def test_compass_needs_no_settings():
    found = read_all("compass.root", ("Timestamp",))
    assert rows(found) == BOTH
    assert found.per_entry is None
    assert tuple(found.channel) == truth.BOARD_CHANNELS * truth.ENTRIES
    assert found.branches["Timestamp"].tolist() == np.repeat(truth.TIMESTAMP, 2).tolist()


def test_entries_of_unselected_channels_stay_as_empty_ones():
    found = read_all("compass.root", select_channels=[7])
    assert found.per_entry.tolist() == [0, 1] * truth.ENTRIES
    assert rows(found) == WAVES[:, 1].tolist()


def test_a_list_of_branches_keeps_its_order_and_the_numbers_in_its_names():
    found = read_all(**arrays("ch7,ch3"))
    assert rows(found) == WAVES[:, ::-1].reshape(-1, truth.SAMPLES).tolist()
    assert found.channel[:2].tolist() == [7, 3]
    assert set(read_all(**arrays("ch7")).channel) == {7}


def test_a_pattern_is_in_natural_order_and_leaves_out_times_and_scalars(tmp_path):
    times = np.tile(np.arange(256.0), (6, 1))
    branches = {"ch10": WAVES[:, 1], "ch2": WAVES[:, 0], "ch2_t": times, "charge": np.ones(6)}
    found = read_all(write_trees(tmp_path / "a.root", t=branches), branch="ch*")
    assert rows(found) == BOTH
    assert found.channel[:2].tolist() == [2, 10]


@pytest.mark.parametrize(
    "layout",
    [
        arrays("fixed", time_branch="step"),
        arrays("grid", time_branch="step_s", time_unit="s"),
        arrays("ch*", time_branch="step,step", sample_ns=2),
        rntuple("nested", time_branch="step"),
    ],
    ids=str,
)
def test_a_time_step_from_a_branch(layout):
    found = read_all(**layout)
    assert found.sample_ns == pytest.approx(np.full(len(found), truth.SAMPLE_NS))
    assert found.times_ns is None


@pytest.mark.parametrize(
    "layout",
    [
        arrays("varying", time_branch="time"),
        arrays("nested", time_branch="time_s", time_unit="S"),
        arrays("flat", time_branch="time", flat_channels=2),
        arrays("grid", time_branch="nested_time", select_channels=[0]),
        member("graphs", None, time_unit="s"),
        member("histograms", None, time_unit="\u00b5s"),
    ],
    ids=str,
)
def test_a_time_for_every_sample(layout):
    found = read_all(**layout)
    assert len(found.times_ns) == len(found.samples)
    for times in rows(found, found.times_ns):
        assert np.diff(times) == pytest.approx(truth.SAMPLE_NS)


@pytest.mark.parametrize("times", ["nested_time", "time,drs"])
def test_each_channel_may_have_its_own_uneven_times(times):
    found = read_all(**arrays("ch3,ch7", time_branch=times))
    assert rows(found, found.times_ns)[1::2] == truth.uneven_times_ns().tolist()


def test_steps_for_each_channel_and_times_flattened_like_the_channels(tmp_path):
    times = np.concatenate([np.arange(256.0), 3 * np.arange(256.0)])
    branches = {"w": WAVES.reshape(6, -1), "dt": np.tile([1.0, 3.0], (6, 1))}
    path = write_trees(tmp_path / "a.root", t=branches | {"t": np.tile(times, (6, 1))})
    settings = {"branch": "w", "flat_channels": 2}
    assert read_all(path, time_branch="dt", **settings).sample_ns.tolist() == [1, 3] * 6
    assert read_all(path, time_branch="t", **settings).times_ns.tolist() == times.tolist() * 6


@pytest.mark.parametrize("layout", [arrays("fixed"), member("split", "fixed"), rntuple("fixed")])
def test_copied_branches_are_exact(layout):
    copy = read_all(branches=("stamp",), **layout).branches["stamp"]
    assert copy.dtype == np.uint64
    assert copy.tolist() == truth.TIMESTAMP.tolist()


def test_strings_lists_and_leaves_are_copied_with_a_type_even_when_empty():
    names = ("label", "board", "varying", "sized.size", "id")
    with source(**arrays("fixed")) as opened:
        copies, none = opened.read(1, 3, names).branches, opened.read(0, 0, names).branches
    expected = [["shot 1", "shot 2"], [[3, 7]] * 2, VARYING[1:3], [200, 0], [1, 2]]
    assert [ak.to_list(copies[name]) for name in names] == expected
    for name in names:
        assert ak.type(none[name]).content == ak.type(copies[name]).content


def test_a_basket_is_decompressed_once_however_small_the_reads(tmp_path, monkeypatch):
    path = write_trees(tmp_path / "a.root", t={"w": np.tile(WAVES[:, 0], (50, 1))})
    calls = []
    with source(path, branch="w") as opened:
        monkeypatch.setattr(
            uproot.compression.decompress, "hook_before_block", lambda **_: calls.append(1)
        )
        assert [rows(opened.read(i, i + 1))[0] for i in range(300)] == FIRST * 50
    assert len(calls) == 1


def test_an_rntuple_from_uproot_with_empty_lists_and_several_clusters(tmp_path):
    entries = ak.Array([[], [FIRST[0], []], [], [FIRST[1]]])
    with uproot.recreate(tmp_path / "a.root") as file:
        file["t"] = {"w": entries, "ok": [True, False, True, True], "tag": list("abcd")}
        file["t"].extend({"w": entries, "ok": [False] * 4, "tag": list("efgh")})
    with source(tmp_path / "a.root") as opened:
        found = opened.read(1, 7, ("ok", "tag"))
    assert rows(found) == [FIRST[0], [], FIRST[1], FIRST[0], []]
    assert found.per_entry.tolist() == [2, 0, 1, 0, 2, 0]
    assert found.branches["ok"].tolist() == [False, True, True, False, False, False]
    assert found.branches["tag"].tolist() == list("bcdefg")


def test_the_waveforms_are_found_behind_a_run_of_zeros(tmp_path):
    waves = np.concatenate([np.zeros((40, 256), np.int16), WAVES[:, 0]])
    times = np.where(waves > 0, np.arange(256.0), 0)
    path = write_trees(tmp_path / "run: [1].root", t={"time": times, "w": waves}, log={"n": [1]})
    assert rows(read_all(path)) == waves.tolist()


def test_a_tree_without_entries(tmp_path):
    empty = {"time": np.zeros((0, 256)), "w": WAVES[:0, 0], "run": np.zeros(0, np.int64)}
    found = read_all(write_trees(tmp_path / "a.root", t=empty), ("run",))
    assert (found.n_entries, found.per_entry) == (0, None)
    assert found.branches["run"].dtype == np.int64


def test_histograms_under_one_name_are_events_and_an_average_is_not(tmp_path, caplog):
    edges = np.arange(257.0)
    with uproot.recreate(tmp_path / "a.root") as file:
        for number, wave in enumerate(WAVES[:, 0].astype(float)):
            file["same/trace"] = file[f"numbered/e{number}"] = wave, edges
        file["numbered/average"] = WAVES[:, 0].mean(0), edges
    for tree in ("same", "numbered"):
        assert rows(read_all(tmp_path / "a.root", tree=tree, sample_ns=1)) == FIRST
    assert "average are not taken as events" in caplog.text
