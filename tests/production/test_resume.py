import re
import signal
import subprocess
from pathlib import Path

import pytest
from production_support import (
    FLAGS,
    PROGRAM,
    assert_same_counts,
    pulses,
    run,
    settings,
    started,
    wait_for_finished_work,
    write_input,
)

from sipmreco._errors import SettingsError, TransientError
from sipmreco._production.execution import reconstruct_files

pytestmark = pytest.mark.long


def interrupt_halfway(inputs, tables, **how):
    def progress(done, total):
        if done > total // 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        reconstruct_files(inputs, "out.root", tables, chunk=5, progress=progress, **how)
    assert not Path("out.root").exists()


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL, signal.SIGINT])
def test_a_killed_run_resumes(long_run, how):
    source, plain = long_run
    command = ("reco", source, "-o", "out.root", *FLAGS)
    with started(
        *(*PROGRAM, *command, "--chunk", 1),
        stderr=subprocess.DEVNULL,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        wait_for_finished_work("out.root")
        process.send_signal(how)
        assert process.wait() == (130 if how == signal.SIGINT else -how)
    assert not list(Path().rglob("*.root"))
    done = run(*command, "--resume")
    assert 0 < int(re.search(r"(\d+) events resumed", done.stderr)[1]) < 3000
    assert_same_counts("out.root", plain)
    assert list(Path().iterdir()) == [Path("out.root")]


def test_resuming_changes_no_bit_and_repeats_no_work(data_set):
    inputs, tables, plain = data_set
    interrupt_halfway(inputs, tables, jobs=2)
    heard = []
    summary = reconstruct_files(
        inputs, "out.root", tables, jobs=1, resume=True, progress=lambda *now: heard.append(now)
    )
    assert summary.n_entries / 2 < summary.n_resumed == heard[0][0] < summary.n_entries
    assert heard[-1] == (summary.n_entries, summary.n_entries)
    assert_same_counts("out.root", plain)


@pytest.mark.parametrize("harm", ["cut", "flip", "repeat", "lose state"])
def test_harmed_finished_work_is_done_again(long_run, harm):
    source, plain = long_run
    interrupt_halfway(source, settings(), jobs=1)
    [journal] = Path("out.root.resume").glob("*-*-*")
    content = journal.read_bytes()
    if harm == "cut":
        journal.write_bytes(content[:5001])
    elif harm == "flip":
        journal.write_bytes(content[:5000] + bytes([content[5000] ^ 1]) + content[5001:])
    elif harm == "repeat":
        Path(f"{journal}0").write_bytes(content[:5001])
    else:
        Path("out.root.resume/run.json").write_text("{")
    reconstruct_files(source, "out.root", settings(), resume=True)
    assert_same_counts("out.root", plain)


def test_other_settings_or_inputs_are_not_mixed_in():
    interrupt_halfway(write_input("in.root", pulses(100)), settings())
    with pytest.raises(SettingsError, match=r"cannot resume.*sipm\.overvoltage_v"):
        reconstruct_files("in.root", "out.root", settings(sipm={"overvoltage_v": 3}), resume=True)
    write_input("in.root", pulses(100))
    with pytest.raises(SettingsError, match="inputs have changed"):
        reconstruct_files("in.root", "out.root", settings(), resume=True)
    assert reconstruct_files("in.root", "out.root", settings()).n_resumed == 0


def test_resume_starts_afresh_and_leaves_a_finished_output_alone():
    write_input("in.root", pulses(20))
    assert reconstruct_files("in.root", "out.root", settings(), resume=True).n_resumed == 0
    content = Path("out.root").read_bytes()
    assert reconstruct_files("in.root", "out.root", settings(), resume=True).n_resumed == 20
    with pytest.raises(SettingsError, match="exists already"):
        reconstruct_files("in.root", "out.root", settings(sipm={"overvoltage_v": 3}), resume=True)
    assert Path("out.root").read_bytes() == content


def test_two_runs_cannot_share_an_output():
    def second_run(done, total):
        with pytest.raises(TransientError, match="another run"):
            reconstruct_files("in.root", "out.root", settings())

    write_input("in.root", pulses(4))
    assert reconstruct_files("in.root", "out.root", settings(), progress=second_run).n_entries == 4


def test_a_folder_of_the_user_is_not_emptied():
    Path("out.root.resume").mkdir()
    Path("out.root.resume/thesis.tex").touch()
    with pytest.raises(SettingsError, match="is taken"):
        reconstruct_files(write_input("in.root", pulses(4)), "out.root", settings())
    assert Path("out.root.resume/thesis.tex").exists()
