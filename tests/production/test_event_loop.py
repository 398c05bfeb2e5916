import os
import pty
import resource
import subprocess
import tomllib
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot
from production_support import (
    FLAGS,
    PROGRAM,
    assert_same_counts,
    bits,
    damage,
    pulses,
    read,
    run,
    settings,
    write_input,
)

import sipmreco
from sipmreco._chain import chunks
from sipmreco._chain.chain import Chain
from sipmreco._errors import InputError, SettingsError
from sipmreco._io.output import whole_file
from sipmreco._production import threads
from sipmreco._production.execution import reconstruct_files


def reco(inputs, output="out.root", *, jobs=1, chunk=None, **tables):
    return reconstruct_files(inputs, output, settings(**tables), jobs=jobs, chunk=chunk)


def settled(output):
    return tomllib.loads(read(output, "meta").settings[0])


def files():
    return sorted(path.name for path in Path().iterdir())


def test_rows_are_those_of_the_array_interface_in_order():
    waveforms = pulses(500)
    summary = reco([write_input("b.root", waveforms[:300]), write_input("a.root", waveforms[300:])])
    written = read("out.root")
    expected = sipmreco.reconstruct(waveforms, settled("out.root"))
    assert len(set(written.n_photons.to_list())) == 500
    assert bits(written) == bits(expected[written.fields])
    assert (summary.n_entries, summary.n_flagged) == (500, ak.count_nonzero(written.flags))
    assert "channel" not in written.fields
    assert set(uproot.open("out.root").classnames().items()) == {
        ("reco;1", "TTree"),
        ("meta;1", "TTree"),
    }
    assert files() == ["a.root", "b.root", "out.root"]


@pytest.mark.parametrize(("jobs", "chunk"), [(1, 7), (2, None), (5, 33), (2, 10**6)])
def test_threads_and_chunks_change_no_bit(data_set, jobs, chunk):
    inputs, tables, plain = data_set
    reconstruct_files(inputs, "out.root", tables, jobs=jobs, chunk=chunk)
    assert_same_counts("out.root", plain)
    assert read("out.root", "meta").to_list() == read(plain, "meta").to_list()


def test_an_entry_range_runs_through_all_inputs(data_set):
    inputs, tables, plain = data_set
    n_first = len(read(inputs[0], "events"))
    limits = {"entry_start": n_first - 20, "entry_stop": n_first + 9}
    reconstruct_files(inputs, "out.root", tables | {"input": tables["input"] | limits})
    assert bits(read("out.root")) == bits(read(plain)[n_first - 20 : n_first + 9])
    meta = read("out.root", "meta")
    assert meta.entry_start.to_list() == [n_first - 20, 0]
    assert meta.entry_stop.to_list() == [n_first, 9]


def test_the_settings_in_meta_repeat_the_run():
    reco(write_input("in.root", pulses(50)))
    [row] = read("out.root", "meta").to_list()
    assert (row["format_version"], row["kind"], row["input"]) == (1, "reco", "in.root")
    assert str(uproot.open("in.root").file.uuid) in row["uuid"]
    assert "sipmreco" in tomllib.loads(row["versions"])
    reconstruct_files("in.root", "again.root", settled("out.root"))
    assert_same_counts("again.root", "out.root")


def test_mixed_layouts_give_lists_with_one_counter():
    waveforms = pulses(100)
    reco(
        [
            write_input("a.root", waveforms[:10]),
            write_input("b.root", waveforms[10:].reshape(30, 3, -1)),
        ]
    )
    written = read("out.root")
    assert written.channel.to_list() == [[0]] * 10 + [[0, 1, 2]] * 30
    expected = sipmreco.reconstruct(
        ak.unflatten(waveforms, [1] * 10 + [3] * 30), settled("out.root")
    )
    assert written.n_photons.to_list() == expected.n_photons.to_list()
    counted = uproot.open("out.root")["reco"].branches[1:]
    assert {branch.count_branch.name for branch in counted} == {"n_waveforms"}


def test_profiles_of_several_channels_are_flattened_with_their_lengths():
    waveforms, tables = pulses(60), settings(output={"profile": True})
    reconstruct_files(write_input("flat.root", waveforms), "one.root", tables, chunk=7)
    reconstruct_files(write_input("in.root", waveforms.reshape(20, 3, -1)), "three.root", tables)
    one, three = read("one.root"), read("three.root")
    assert one.profile.to_list() == sipmreco.reconstruct(waveforms, tables).profile.to_list()
    split = ak.unflatten(ak.flatten(three.profile), ak.flatten(three.profile_lengths))
    expected = sipmreco.reconstruct(waveforms.reshape(20, 3, -1), settled("three.root"))
    assert split.to_list() == ak.flatten(expected.profile).to_list()
    assert ak.all(ak.num(three.profile) == ak.sum(three.profile_lengths, axis=1))


def test_copied_branches_are_exact():
    index = np.arange(30)
    copies = {
        "stamp": np.uint64(2**64 - 1) - index.astype("u8"),
        "signed": 2**62 + 1 + index,
        "xy": index.repeat(2).reshape(30, 2).astype("f4"),
        "good": index % 2 == 0,
        "hits": ak.Array([list(range(n % 4)) for n in index]),
        "note": ak.Array(["é$'" * n for n in index]),
    }
    write_input("in.root", pulses(30), **copies)
    reconstruct_files(
        "in.root", "out.root", settings(output={"copy_branches": list(copies)}), chunk=7
    )
    for name, values in copies.items():
        assert read("out.root")[name].type == ak.Array(values).type
        assert read("out.root")[name].to_list() == ak.to_list(values)


def test_copies_that_clash_or_would_be_rounded_are_refused():
    for name, kind in (("a.root", "i8"), ("b.root", "f8")):
        write_input(name, pulses(5), flags=np.arange(5), stamp=np.arange(5, dtype=kind))
    with pytest.raises(SettingsError, match="its own branch 'flags'"):
        reconstruct_files("a.root", "o.root", settings(output={"copy_branches": ["flags"]}))
    with pytest.raises(InputError, match=r"b.root.*'stamp' cannot be copied exactly"):
        reconstruct_files("?.root", "o.root", settings(output={"copy_branches": ["stamp"]}))


@pytest.mark.parametrize("shape", [(0, 256), (0, 2, 256)])
def test_an_empty_tree_gives_a_valid_empty_output(shape):
    summary = reco(write_input("in.root", np.zeros(shape, "i2")))
    assert summary.n_entries == len(read("out.root")) == 0
    assert read("out.root").n_photons.ndim == len(shape) - 1
    assert read("out.root", "meta").input.to_list() == ["in.root"]


def test_default_chunks_are_bounded_by_samples(monkeypatch):
    sizes, process = [], Chain.process
    monkeypatch.setattr(chunks, "_MOST_SAMPLES", 50_000)
    monkeypatch.setattr(Chain, "process", lambda *a: sizes.append(len(a[1].samples)) or process(*a))
    reco(write_input("in.root", pulses(300, n_samples=2000)))
    assert 25_000 < max(sizes) <= 50_000


@pytest.mark.parametrize("basket", [0, 29])
def test_a_damaged_input_is_refused_or_left_out_as_a_whole(basket):
    for name, n_entries in (("a.root", 40), ("broken.root", 6000), ("c.root", 50)):
        write_input(name, pulses(n_entries, seed=n_entries), basket=200)
    damage(Path("broken.root"), "waveform", basket)
    with pytest.raises(InputError, match=r"broken\.root"):
        reco(["a.root", "broken.root", "c.root"], jobs=2)
    assert files() == ["a.root", "broken.root", "c.root"]

    inputs = ["absent.root", "a.root", "broken.root", "c.root"]
    summary = reco(inputs, jobs=2, input={"skip_bad_inputs": True})
    reco(["a.root", "c.root"], "expected.root")
    assert_same_counts("out.root", "expected.root")
    meta = read("out.root", "meta")
    assert meta.skipped.to_list() == [True, False, True, False]
    assert meta.entry_stop.to_list() == [0, 40, 0, 50]
    assert "damaged" in meta.skip_reason[2]
    assert list(summary.skipped) == ["absent.root", "broken.root"]


def test_skipping_every_input_is_an_error():
    with pytest.raises(InputError, match=r"no input is usable.*absent\.root"):
        reco(["absent.root"], input={"skip_bad_inputs": True})


@pytest.mark.parametrize(
    ("output", "overwrite", "cause"),
    [
        ("old.root", False, "exists already"),
        ("in.root", True, "also an input"),
        ("link.root", True, "also an input"),
        ("absent/out.root", False, "folder absent does not exist"),
        (".", True, "is a folder"),
        ("new/", True, "is a folder"),
        ("pipe", True, "not a regular file"),
    ],
)
def test_outputs_that_must_not_be_written(output, overwrite, cause):
    content = Path(write_input("in.root", pulses(5))).read_bytes()
    Path("old.root").write_text("old")
    Path("link.root").symlink_to("in.root")
    os.mkfifo("pipe")
    with pytest.raises(SettingsError, match=cause):
        reconstruct_files("in.root", output, settings(), overwrite=overwrite)
    assert (Path("in.root").read_bytes(), Path("old.root").read_text()) == (content, "old")


def test_an_output_that_appears_meanwhile_is_kept():
    with pytest.raises(SettingsError, match="exists already"), whole_file("out") as partial:
        partial.write_text("mine")
        Path("out").write_text("theirs")
    assert (files(), Path("out").read_text()) == (["out"], "theirs")


@pytest.mark.parametrize("n_entries", [20, 3000], ids=["in the output", "in the journal"])
def test_a_full_disk_leaves_the_old_output(n_entries):
    reco(write_input("in.root", pulses(n_entries)))
    old = Path("out.root").read_bytes()
    done = run(
        *("reco", "in.root", "-o", "out.root", "--overwrite", *FLAGS),
        code=4,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (8192, 8192)),
    )
    assert "out.root" in done.stderr
    assert "disk is full" in done.stderr
    assert (files(), Path("out.root").read_bytes()) == (["in.root", "out.root"], old)


def test_the_log_is_plain_and_names_the_flags():
    waveforms = pulses(40)
    waveforms[3] = 0
    write_input("in [red]:$x.root", waveforms)
    done = run("reco", "in [red]:$x.root", "-o", "[b]:out.root", *FLAGS, "--jobs", 1)
    assert done.stdout == ""
    assert not {"\x1b", "\r"} & set(done.stderr)
    for words in ("[b]:out.root: 40 events", "events/s", "EMPTY", "all the same", "1 thread"):
        assert words in done.stderr


def test_a_terminal_gets_a_bar():
    write_input("in.root", pulses(40))
    screen, terminal = pty.openpty()
    command = [*PROGRAM, "reco", "in.root", "-o", "out.root", *FLAGS]
    subprocess.run(command, stderr=terminal, check=True, env=os.environ | {"TERM": "xterm"})
    os.close(terminal)
    with os.fdopen(screen, "rb", buffering=0) as shown:
        text = shown.read(2**16)
    assert b"100%" in text
    assert b"\x1b[" in text


@pytest.mark.parametrize(
    ("granted", "expected"),
    [
        ({}, 8),
        ({"SLURM_CPUS_PER_TASK": "12", "SLURM_CPUS_ON_NODE": "24"}, 12),
        ({"SLURM_JOB_CPUS_PER_NODE": "3(x2)"}, 3),
        ({"OMP_NUM_THREADS": "2"}, 2),
        ({"NSLOTS": "64"}, 32),
        ({"SLURM_CPUS_PER_TASK": "none", "LSB_DJOB_NUMPROC": "4"}, 4),
    ],
)
def test_default_threads_respect_the_grant(granted, expected, monkeypatch):
    monkeypatch.setattr(os, "environ", granted)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(32), raising=False)
    monkeypatch.setattr(threads, "_CGROUP_QUOTA", Path("cpu.max"))
    Path("cpu.max").write_text("max 100000\n")
    assert threads.default_threads() == expected
    Path("cpu.max").write_text("150000 100000\n")
    assert threads.default_threads() == 2
