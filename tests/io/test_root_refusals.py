"""A broken file or a wrong name gets one message with the file and the cause."""

import shutil

import awkward as ak
import numpy as np
import pytest
import uproot
from reading_support import FIXTURES, WAVES, read_all, rows, source, write_trees

from sipmreco._errors import InputError, SettingsError
from sipmreco._hooks.source import MAX_SAMPLES_PER_WAVEFORM

ONE = WAVES[:, 0]
RAMPS = np.tile(np.arange(256.0), (6, 1))
COMPASS = (FIXTURES / "compass.root").read_bytes()


def refused(error, cause, path, branches=(), **settings):
    with pytest.raises(error, match=cause) as caught:
        read_all(path, branches, **settings)
    assert str(path) in str(caught.value)
    assert "\n" not in str(caught.value)


def flip_a_bit(path, position):
    raw = bytearray(path.read_bytes())
    raw[position] ^= 16
    path.write_bytes(raw)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"1,2,3\n", "not a ROOT file"),
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 9\n", "Git LFS"),
        (COMPASS[:30], "truncated"),
        (COMPASS[:5000], "truncated"),
        (COMPASS[:-1], "truncated"),
        (COMPASS[:100] + bytes(len(COMPASS) - 100), "damaged|holds nothing"),
    ],
    ids=["empty", "text", "lfs", "header", "half", "last byte", "zeroed"],
)
def test_files_that_are_not_whole(tmp_path, content, cause):
    (tmp_path / "a.root").write_bytes(content)
    refused(InputError, cause, tmp_path / "a.root")


def test_the_command_gives_one_line_the_exit_code_and_no_output(cli, tmp_path):
    (tmp_path / "cut.root").write_bytes(COMPASS[:5000])
    units = ("--set=input.sample_ns=2", "--set=input.volts_per_count=1e-4")
    for path, code in [("cut.root", 3), (FIXTURES / "rntuple.root", 2)]:
        done = cli("reco", path, "-o", "out.root", "--sipm=S13360-6025PE", *units, code=code)
        (line,) = done.stderr.splitlines()
        assert str(path) in line
    assert [path.name for path in tmp_path.iterdir()] == ["cut.root"]


def test_a_missing_file_and_a_folder(tmp_path):
    refused(InputError, "No such file", tmp_path / "a.root")
    refused(InputError, "folder", tmp_path)


@pytest.mark.parametrize("name", ["never_closed.root", "autosaved.root", "written_early.root"])
def test_a_file_that_was_never_closed(name):
    refused(InputError, "never closed", name)


def test_padding_after_a_whole_file_does_no_harm(tmp_path):
    (tmp_path / "a.root").write_bytes(COMPASS + bytes(512))
    assert rows(read_all(tmp_path / "a.root")) == rows(read_all("compass.root"))


@pytest.mark.parametrize("codec", [uproot.ZLIB(1), uproot.LZ4(1), uproot.LZMA(1)], ids=str)
def test_a_damaged_basket_is_not_passed_over_for_another_branch(tmp_path, codec):
    path = write_trees(tmp_path / "a.root", codec, t={"w": ONE.astype(float), "v": WAVES[:, 1]})
    with uproot.open(path) as file:
        position = file["t"]["w"].member("fBasketSeek")[0] + 400
    flip_a_bit(path, position)
    refused(InputError, "branch 'w'.* damaged", path, branch="w")
    refused(SettingsError, "'w', 'v'", path)


def test_a_damaged_rntuple_page_fails_its_checksum(tmp_path):
    path = tmp_path / "a.root"
    shutil.copy(FIXTURES / "rntuple.root", path)
    with uproot.open(path) as file:
        position = file["events"].page_link_list[0][0].pages[0].locator.offset + 100
    flip_a_bit(path, position)
    refused(InputError, "checksum", path, branch="fixed")


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("compass.root", {}),
        ("rntuple.root", {"branch": "nested"}),
        ("layouts.root", {"tree": "arrays", "branch": "nested,sized.wave"}),
    ],
)
def test_damage_anywhere_is_refused_or_leaves_the_samples_as_they_were(tmp_path, name, settings):
    expected, path, refusals = rows(read_all(name, **settings)), tmp_path / name, 0
    for position in np.random.default_rng(1).integers((FIXTURES / name).stat().st_size, size=40):
        shutil.copy(FIXTURES / name, path)
        flip_a_bit(path, position)
        try:
            assert rows(read_all(path, **settings)) == expected
        except InputError:
            refusals += 1
    assert refusals


@pytest.mark.parametrize(
    ("error", "cause", "settings"),
    [
        (InputError, "no tree 'arays'; did you mean 'arrays'", {"tree": "arays"}),
        (InputError, "no cycle 4", {"tree": "arrays;4"}),
        (SettingsError, "'arrays', 'split'.*--tree", {"tree": None, "branch": None}),
        (SettingsError, "'fixed', 'counted'.*--branch", {"branch": None}),
        (InputError, "did you mean 'fixed'", {"branch": "fixd"}),
        (InputError, "did you mean 'counted'", {"tree": None, "branch": "cuonted"}),
        (InputError, "no branch 'x\\*'", {"branch": "x*"}),
        (InputError, "no branch 'fixed\\+1'", {"branch": "fixed+1"}),
        (InputError, "float64, not an array", {"branch": "step"}),
        (InputError, "type TH1F", {"branch": "other"}),
        (SettingsError, "any of 'leaves.wave', 'sized.wave'", {"branch": "wave"}),
        (SettingsError, "'ch3' twice", {"branch": "ch3,ch*"}),
        (InputError, "did you mean 'stamp'", {"branches": ("stomp",)}),
        (InputError, "did you mean 'time'", {"time_branch": "tme"}),
        (SettingsError, "2e-09 ns; check input.time_unit", {"time_branch": "time_s"}),
        (SettingsError, "sample_ns is 4", {"time_branch": "step", "sample_ns": 4}),
        (SettingsError, "string, not numbers", {"time_branch": "label"}),
        (SettingsError, "2 branches for 1", {"time_branch": "time,drs"}),
        (InputError, "entry 1, time_branch 'varying'", {"time_branch": "varying"}),
        (InputError, "do not divide into 3", {"flat_channels": 3}),
        (InputError, "2 waveforms, but 1 channel", {"branch": "grid", "channel_branch": "n"}),
        (InputError, "not whole numbers", {"channel_branch": "step_s"}),
        (SettingsError, "no channel 1, only 3, 7", {"branch": "ch*", "select_channels": [1]}),
        (SettingsError, "never guessed", {"tree": "graphs", "branch": None}),
        (InputError, "no graph is named", {"tree": "graphs", "time_unit": "s"}),
    ],
)
def test_settings_that_do_not_fit_the_file(error, cause, settings):
    refused(error, cause, "layouts.root", **{"tree": "arrays", "branch": "fixed"} | settings)


def test_a_dead_channel_beside_the_signal_is_a_second_candidate(tmp_path):
    path = write_trees(tmp_path / "a.root", t={"a": ONE, "b": np.zeros_like(ONE), "t": RAMPS})
    refused(SettingsError, "waveforms: 'a', 'b'; choose", path)


def test_trees_without_waveforms(tmp_path):
    refused(InputError, "time axis", write_trees(tmp_path / "a.root", t={"t": RAMPS}))
    refused(InputError, "no arrays", write_trees(tmp_path / "b.root", t={"n": np.ones(3)}))
    refused(InputError, "holds nothing", write_trees(tmp_path / "c.root"))


def test_several_series_of_graphs(tmp_path):
    with uproot.recreate(tmp_path / "a.root") as file:
        for name in ("left0", "left1", "right0", "right1"):
            file[name] = ONE[0].astype(float), np.arange(257.0)
    refused(SettingsError, r"'left\*', 'right\*'", tmp_path / "a.root", sample_ns=1)
    assert len(read_all(tmp_path / "a.root", sample_ns=1, branch="left*")) == 2


@pytest.mark.parametrize("shaped", [np.asarray, ak.from_regular])
def test_a_waveform_beyond_the_limit(tmp_path, shaped):
    wave = shaped(np.zeros((1, MAX_SAMPLES_PER_WAVEFORM + 1), np.int8))
    path = write_trees(tmp_path / "a.root", t={"w": wave})
    refused(InputError, f"limit is {MAX_SAMPLES_PER_WAVEFORM}", path)


def stored(path, version, kind, *texts):
    meta = {
        "format_version": np.full(len(texts), version),
        "kind": ak.Array([kind] * len(texts)),
        "settings": ak.Array(texts),
    }
    with source(write_trees(path, events={"waveform": ONE}, meta=meta)) as opened:
        return opened.stored_settings()


def test_only_simulations_that_agree_carry_settings(tmp_path):
    path, text = tmp_path / "a.root", "[input]\nsample_ns = 2\n"
    assert stored(path, 1, "simulation", text, text + "[light]") == {"input": {"sample_ns": 2}}
    assert stored(path, 1, "reco", text) == {}
    with pytest.raises(InputError, match=r"differ in \[input\]"):
        stored(path, 1, "simulation", text, text.replace("2", "4"))
    with pytest.raises(InputError, match="format version 2"):
        stored(path, 2, "simulation", text)


def test_a_simulations_sensor_is_exact_whichever_release_stored_it(tmp_path):
    earlier = "[sipm]\ncells = 100\n"
    settings = stored(tmp_path / "a.root", 1, "simulation", earlier, earlier + "exact = true")
    assert settings == {"sipm": {"cells": 100, "exact": True}}
