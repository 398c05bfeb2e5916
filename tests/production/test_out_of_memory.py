"""A run that is out of memory says what to lower, and never takes its input for damaged."""

import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import uproot
from production_support import FLAGS, assert_same_counts, pulses, settings, write_input

from sipmreco import TransientError
from sipmreco._production.execution import reconstruct_files

LIMITED = """
import resource, sys
import sipmreco
from sipmreco._cli.app import main

sipmreco.reconstruct_files("small.root", "warm.root", {settings!r}, jobs=1, overwrite=True)
in_use = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (in_use + {spare_mb} * 2**20,) * 2)
main()
"""


def test_a_basket_that_does_not_fit_is_not_skipped_as_damage(monkeypatch):
    inputs = [write_input(f"{name}.root", pulses(40)) for name in "ab"]
    skipping = settings(input={"skip_bad_inputs": True})
    reconstruct_files(inputs, "plain.root", skipping)
    read = uproot.TBranch.array

    def run_out(*_):
        monkeypatch.setattr(uproot.TBranch, "array", lambda *_, **__: np.empty(2**60, "u1"))

    advice = r"out of memory \(Unable to.*lower --jobs from 2, or lower --chunk from 9"
    with pytest.raises(TransientError, match=advice):
        reconstruct_files(inputs, "out.root", skipping, jobs=2, chunk=9, progress=run_out)
    with pytest.raises(MemoryError, match=r"\); ask for more.*smaller baskets"):
        reconstruct_files(inputs, "out.root", skipping)
    monkeypatch.setattr(uproot.TBranch, "array", read)
    reconstruct_files(inputs, "out.root", skipping, resume=True)
    assert_same_counts("out.root", "plain.root")


def test_a_thread_that_cannot_start():
    write_input("in.root", pulses(40))
    usual = threading.stack_size(2**60)
    try:
        with pytest.raises(TransientError, match="lower --jobs from 4"):
            reconstruct_files("in.root", "out.root", settings(), jobs=4)
    finally:
        threading.stack_size(usual)


@pytest.mark.long
def test_the_advice_helps_under_a_real_limit():
    def limited(*arguments):
        script = LIMITED.format(settings=settings(), spare_mb=200)
        command = [sys.executable, "-c", script, *arguments, *FLAGS]
        return subprocess.run(command, capture_output=True, text=True)

    write_input("small.root", pulses(50, n_samples=1024))
    write_input("in.root", np.tile(pulses(50, n_samples=1024), (2000, 1)), basket=1000)
    command = ("reco", "in.root", "-o", "out.root", "--jobs=1")
    failed = limited(*command, "--chunk=100000")
    assert failed.returncode == 4, failed.stderr
    assert "lower --chunk from 100000" in failed.stderr
    assert "Traceback" not in failed.stderr
    assert limited(*command, "--chunk=100").returncode == 0
    assert Path("out.root").exists()


def test_any_command_says_it_in_one_line(monkeypatch, capsys):
    from sipmreco._cli import app

    monkeypatch.setattr(app, "build_app", lambda: np.empty(2**60, "u1"))
    monkeypatch.setattr(app.logging, "getLogger", app.logging.Logger)
    with pytest.raises(SystemExit, match="4"):
        app.main()
    monkeypatch.undo()
    assert capsys.readouterr().err.startswith("error: out of memory; ask for more")
