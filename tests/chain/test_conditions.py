"""Constants that change from run to run."""

import tomllib
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot

import sipmreco
from sipmreco import Flag, SettingsError

BASE = {
    "input": {"branch": "waveform", "sample_ns": 1.0, "volts_per_count": 2.5e-4},
    "sipm": {"type": "S13360-6025PE"},
}
CONDITIONS = [BASE, {"conditions": {"table": "runs.csv", "branch": "run"}}]
OVERVOLTAGES_V = {10: 4.7, 20: 5.0, 30: 5.3}
TABLE = "first,last,overvoltage_v\n10,19,4.7\n20,29,5.0\n30,,5.3\n"


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("runs.csv").write_text(TABLE)


@pytest.fixture(scope="module")
def shuffled():
    """Three runs that also differ in their pedestal, each of 100 flashes of 100,000 photons."""
    parts = []
    for run, overvoltage_v in OVERVOLTAGES_V.items():
        sensor = {"sipm.overvoltage_v": overvoltage_v}
        flashes = sipmreco.simulate([BASE, sensor], photons=1e5, events=100, seed=run)
        parts.append(flashes.waveform.to_numpy() + run)
    order = np.random.default_rng(1).permutation(300)
    runs = np.repeat(list(OVERVOLTAGES_V), 100)
    return {"waveform": np.concatenate(parts)[order], "run": runs[order]}


def write(branches, path="in.root"):
    with uproot.recreate(path) as file:
        file.mktree("events", {name: ak.Array(b).type.content for name, b in branches.items()})
        file["events"].extend(branches)
    return path


def counted(branches, settings=CONDITIONS, output="out.root", **how):
    sipmreco.reconstruct_files(write(branches), output, settings, overwrite=True, **how)
    return read(output)


def read(path, tree="reco"):
    with uproot.open(path) as file:
        return file[tree].arrays()


def recorded(path="out.root"):
    return tomllib.loads(read(path, "meta").settings[0])


def test_three_shuffled_runs_are_each_within_a_percent(shuffled):
    counts, unconditioned = counted(shuffled), counted(shuffled, BASE, "plain.root")
    for run in OVERVOLTAGES_V:
        assert np.mean(counts.n_photons[shuffled["run"] == run]) == pytest.approx(1e5, rel=0.01)
    assert not ak.any(counts.flags)
    assert np.mean(unconditioned.n_photons[shuffled["run"] == 30]) > 1.05e5
    learnt = [one["settings"]["noise_models"] for one in recorded()["conditions"]["learnt"]]
    assert np.diff([own["0"]["level"][0] for own in learnt]) == pytest.approx([10, 10], abs=0.1)


def test_threads_arrays_and_the_recorded_settings_give_the_same_bits(shuffled):
    expected = counted(shuffled, jobs=1).to_list()
    assert counted(shuffled, jobs=2, chunk=7).to_list() == expected
    in_memory = sipmreco.reconstruct(ak.Array(shuffled), CONDITIONS)
    assert in_memory.n_photons.to_list() == [one["n_photons"] for one in expected]
    Path("runs.csv").unlink()
    assert counted(shuffled, recorded()).to_list() == expected


@pytest.mark.long
@pytest.mark.external
def test_dask_and_job_parts_give_the_same_bits(shuffled, cli):
    pytest.importorskip("distributed")
    expected = counted(shuffled).to_list()
    flags = [f"--set={n}.{k}={v}" for part in CONDITIONS for n in part for k, v in part[n].items()]
    cli("reco", "in.root", "-o", "dask.root", "--scheduler=local", "--jobs=2", *flags)
    cli("jobs", "in.root", "-o", "jobs", "--parts=2", *flags)
    Path("runs.csv").unlink()
    cli("jobs", "run", "jobs", 0)
    cli("jobs", "run", "jobs", 1)
    cli("merge", "jobs", "-o", "merged.root")
    assert read("dask.root").to_list() == read("merged.root").to_list() == expected
    cli("plot", "event", "merged.root", "--entry=3", "-o", "event.png")


def test_an_uncovered_entry_is_refused_or_flagged_and_never_skipped(shuffled):
    Path("runs.csv").write_text(TABLE.replace("20,29,5.0\n", ""))
    with pytest.raises(SettingsError, match="no row of the conditions covers run = 20"):
        counted(shuffled, [*CONDITIONS, {"input.skip_bad_inputs": True}])
    more = {"conditions.uncovered": "flag", "gates.all": [0, 900], "output.pulses": True}
    counts = counted(shuffled, [*CONDITIONS, more])
    for flags in (counts.flags, counts.all_flags):
        assert (flags & Flag.UNCOVERED > 0).to_list() == (shuffled["run"] == 20).tolist()
    assert not ak.any(counts.n_photons[shuffled["run"] == 20])


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (TABLE + "19,19,4.0\n", "10 to 19 and 19 to 19 overlap"),
        ("first,last,overvoltage_v\n40,10,5\n", "ends before it begins"),
        ("first,last,overvoltage_v\nten,40,5\n", "'ten' in the column 'first'"),
        ("first,last,overvoltage_v\n10,19,5\n20,40,-5\n", "at run = 20: .*overvoltage_v"),
        ("first,overvoltage_v\n10,5\n", "needs one column 'last'"),
        ("first,last,overvoltage_v\n", "no rows|needs a `table`"),
    ],
)
def test_a_faulty_table_is_refused(shuffled, table, cause):
    Path("runs.csv").write_text(table)
    with pytest.raises(SettingsError, match=cause):
        counted(shuffled)


def test_rows_for_channels_and_a_channel_that_dies(shuffled):
    rows = "10,19,0,4.7,\n10,19,1,4.7,\n20,29,0,5,\n20,29,1,,true\n30,30,,5.3,\n"
    Path("runs.csv").write_text(f"first,last,channel,overvoltage_v,dead\n{rows}")
    counts = counted(shuffled | {"waveform": np.stack([shuffled["waveform"]] * 2, axis=1)})
    is_dead = np.outer(shuffled["run"] == 20, [False, True])
    assert (ak.to_numpy(counts.flags) == is_dead * int(Flag.EMPTY)).all()
    assert ak.to_numpy(counts.n_photons)[~is_dead] == pytest.approx(1e5, rel=0.025)


@pytest.mark.parametrize(
    ("edges", "times"),
    [
        (["2026-05-01", "2026-05-02T01:00+01:00"], 1777593600.0 + np.array([0, 86400, 86400.5])),
        ([2**62, 2**62 + 1], 2**62 + np.arange(3)),
    ],
)
def test_dates_and_exact_timestamps(shuffled, edges, times):
    Path("runs.csv").write_text("first,last,overvoltage_v\n{},{},5\n".format(*edges))
    flagging = [*CONDITIONS, {"conditions.uncovered": "flag"}]
    counts = counted({"waveform": shuffled["waveform"][:3], "run": times}, flagging)
    assert (counts.flags & Flag.UNCOVERED).to_list() == [0, 0, Flag.UNCOVERED]


def test_bias_and_temperature_from_branches(shuffled):
    overvoltages_v = np.vectorize(OVERVOLTAGES_V.get)(shuffled["run"])
    temperatures_c = np.tile([15.0, 25.0, 35.0], 100)
    biases_v = 53 + 0.054 * (temperatures_c - 25) + overvoltages_v
    biases_v[:2] = np.nan, 0
    monitors = {"bias_branch": "hv", "temperature_branch": "t"}
    settings = [BASE, {"sipm.breakdown_v": 53, "conditions": monitors}]
    branches = shuffled | {"hv": biases_v.astype(np.float32), "t": temperatures_c}
    with pytest.raises(SettingsError, match="at hv = "):
        counted(branches, settings)
    counts = counted(branches, [*settings, {"conditions.uncovered": "flag"}])
    assert (counts.flags[:3] & Flag.UNCOVERED > 0).to_list() == [True, True, False]
    assert ak.to_numpy(counts.n_photons[2:]) == pytest.approx(1e5, rel=0.025)


@pytest.mark.long
def test_a_large_table_is_recorded_once_for_many_inputs(shuffled, cli):
    values = np.random.default_rng(1).normal(5, 0.01, 8000)
    rows = "".join(f"{run},{run},{value}\n" for run, value in enumerate(values))
    Path("runs.csv").write_text(f"first,last,overvoltage_v\n{rows}")
    inputs = [write(shuffled, name) for name in ("a.root", "b.root")]
    sipmreco.reconstruct_files(inputs, "out.root", CONDITIONS)
    cli("merge", "out.root", "-o", "copy.root")
    assert read("copy.root", "meta").settings[1] == "as in the row above"
    assert read("copy.root").to_list() == read("out.root").to_list()


@pytest.mark.long
def test_calibrations_enter_their_files_into_the_table(cli):
    runs = {}
    photons = np.random.default_rng(1).poisson(2, 3000)
    Path("runs.csv").unlink()
    for run, gain in ((1, 250), (2, 320)):
        amplifier = {"readout.gain": gain, "input.volts_per_count": 2.5e-4}
        runs[run] = sipmreco.simulate(amplifier, photons=photons, light="box:1", samples=400)
        write({"waveform": runs[run].waveform}, f"run{run}.root")
    sipmreco.calibrate.spe("run1.root", BASE).save("1.toml", conditions="runs.csv", runs=(1, 1))
    flags = [f"--set={n}.{k}={v}" for n in BASE for k, v in BASE[n].items()]
    command = ("calibrate", "spe", "run2.root", "-o", "2.toml", "--conditions=runs.csv", *flags)
    assert "overlap" in cli(*command, "--runs=1:5", code=2).stderr
    cli(*command, "--runs=2:5")
    assert Path("runs.csv").read_text() == "first,last,settings\n1,1,1.toml\n2,5,2.toml\n"
    waveforms = ak.concatenate([run.waveform for run in runs.values()])
    counts = counted({"waveform": waveforms, "run": np.repeat([1, 2], 3000)})
    assert ak.to_numpy(counts.n_photons).reshape(2, -1).mean(axis=1) == pytest.approx(2, rel=0.05)


def test_a_last_date_includes_its_day_and_needs_a_branch_in_seconds(shuffled):
    Path("runs.csv").write_text("start,end,overvoltage_v\n2026-05-01,2026-05-01,5\n2026-05-02,,4\n")
    branches = {"waveform": shuffled["waveform"][:2], "run": 1777593600 + np.array([0, 86399])}
    counted(branches)
    assert len(recorded()["conditions"]["learnt"]) == 1
    with pytest.raises(SettingsError, match="no time in seconds"):
        counted(branches | {"run": 1000 * branches["run"]})


NOON_S = 1777636800  # on 2026-05-01, which a spreadsheet saves as 46143


def at_times(shuffled, rows, times, uncovered="refuse"):
    """Flashes that were recorded at 5.0 V."""
    Path("runs.csv").write_text(f"first,last,overvoltage_v\n{rows}")
    waveforms = shuffled["waveform"][shuffled["run"] == 20][: len(times)]
    settings = [*CONDITIONS, {"conditions.uncovered": uncovered}]
    return sipmreco.reconstruct({"waveform": waveforms, "run": times}, settings)


@pytest.mark.parametrize("uncovered", ["refuse", "flag"])
@pytest.mark.parametrize(
    ("rows", "time", "units"),
    [
        ("46143,46144,5\n46145,,4\n", NOON_S, "day numbers .* seconds"),
        (",46144,5\n46145,,4\n", NOON_S, "day numbers .* seconds"),
        ("46143,46144,5\n", NOON_S, "day numbers .* seconds"),
        ("0,20260501,5\n20260502,,4\n", NOON_S, "YYYYMMDD.* seconds"),
        ("1777593600,1777679999,5\n1777680000,,4\n", 1000 * NOON_S, "seconds .* milliseconds"),
        (",1777593599999,4\n1777593600000,1777679999999,5\n", NOON_S, "milliseconds .* seconds"),
    ],
)
def test_a_table_in_another_unit_is_refused(shuffled, rows, time, units, uncovered):
    with pytest.raises(SettingsError, match=f"bounds look like (dates as )?{units}"):
        at_times(shuffled, rows, [0, time, time + 1], uncovered)


@pytest.mark.parametrize(
    ("rows", "times"),
    [
        ("46143,,5\n", [NOON_S] * 2),
        ("46100,46110,4\n46111,,5\n", [46143, 90000]),
        ("100,119,4\n120,,5\n", [46143] * 2),
        ("1000000000,2000000000,5\n2000000001,,5\n", [10**9, 10**12, 10**12]),
    ],
    ids=["a lone open row", "late runs", "much later runs", "a digitizer's clock"],
)
def test_an_open_row_keeps_working(shuffled, rows, times, caplog):
    counts = at_times(shuffled, rows, times)
    assert counts.n_photons.to_numpy() == pytest.approx(1e5, rel=0.025)
    assert not ak.any(counts.flags)
    assert "bounds look like" not in caplog.text


def test_run_numbers_against_a_branch_of_times_are_warned_of(shuffled, caplog):
    at_times(shuffled, "100,119,4\n120,,5\n", [NOON_S] * 2)
    assert "bounds look like no times" in caplog.text


@pytest.mark.parametrize("first", ["2026-05-01", ""])
def test_a_timestamp_of_zero_follows_uncovered(shuffled, first):
    rows = f"{first},2026-05-01,5\n2026-05-02,,4\n"
    times = [NOON_S, 0, NOON_S]
    counts = at_times(shuffled, rows, times, "flag")
    assert counts.flags.to_list() == [0, Flag.UNCOVERED | Flag.EMPTY, 0]
    assert counts.n_photons.to_list() == pytest.approx([1e5, 0, 1e5], rel=0.025)
    with pytest.raises(SettingsError, match="entry 1: no row of the conditions covers run = 0"):
        at_times(shuffled, rows, times)


def test_one_row_for_each_run_and_a_warning_of_what_it_replaces(shuffled, caplog):
    Path("runs.csv").write_text("run,overvoltage_v\n10,4.7\n20,5\n30,5.3\n")
    counts = counted(shuffled, [*CONDITIONS, {"channels.0.sipm.overvoltage_v": 3}])
    assert ak.to_numpy(counts.n_photons) == pytest.approx(1e5, rel=0.025)
    assert "replace the channels' own sipm.overvoltage_v" in caplog.text
