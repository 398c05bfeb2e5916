"""The conditions of a grid node: a read-only install, no home, one compile cache for all jobs."""

import contextlib
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from production_servers import require
from production_support import (
    FLAGS,
    PROGRAM,
    assert_same_counts,
    environment,
    read,
    run,
    started,
    wait_for_finished_work,
)

import sipmreco
from sipmreco._physics.kernel_cache import cache_folder

pytestmark = [pytest.mark.external, pytest.mark.long]


@pytest.fixture
def install(tmp_path):
    site = tmp_path / "site"
    package = Path(sipmreco.__file__).parent
    shutil.copytree(package, site / "sipmreco", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "tmp").mkdir()
    return site, {"PYTHONPATH": str(site), "HOME": "/nonexistent", "TMPDIR": str(tmp_path / "tmp")}


def mounted_read_only(folder):
    """Words that run a command with `folder` read-only, even for root."""
    require("unshare", "mount")
    script = 'mount --bind -o ro "$0" "$0" && exec "$@"'
    words = (shutil.which("unshare"), "--mount", "/bin/sh", "-c", script, str(folder))
    if subprocess.run([*words, "true"], capture_output=True).returncode:
        pytest.skip("no mount namespace")
    return words


def test_twenty_jobs_start_at_once_on_a_cold_cache(install, long_run):
    (site, variables), (source, plain) = install, long_run
    read_only = mounted_read_only(site)
    run("jobs", source, "-o", "jobs", "--parts", 20, "--no-kernels", *FLAGS)
    command = (*read_only, sys.executable, "-m", "sipmreco", "jobs", "run", "jobs")
    with contextlib.ExitStack() as stack:
        jobs = [stack.enter_context(started(*command, part, env=variables)) for part in range(20)]
        assert [job.wait() for job in jobs] == [0] * 20
    assert list(Path(variables["TMPDIR"]).rglob("*.nbc"))
    assert not list(site.rglob("__pycache__"))
    run("merge", "jobs", "-o", "out.root")
    assert_same_counts("out.root", plain)
    run("reco", source, "-o", "warm.root", *FLAGS, prefix=read_only, env=variables)
    assert_same_counts("warm.root", plain)


def test_an_upgrade_of_a_called_kernel_is_not_hidden_by_the_cache(install):
    site, variables = install
    physics = site / "sipmreco" / "_physics"
    header = "from sipmreco._physics.jit import kernel\n"
    (physics / "caller.py").write_text(
        f"{header}from .callee import inner\n@kernel\ndef outer(): return inner()\n"
    )
    script = (
        "from sipmreco._physics.caller import outer; print(outer(), len(outer.stats.cache_hits))"
    )
    printed = []
    for value in (1, 1, 2):
        (physics / "callee.py").write_text(f"{header}@kernel\ndef inner(): return {value}\n")
        command = [sys.executable, "-B", "-c", script]
        printed.append(subprocess.check_output(command, env=variables, text=True).split())
    assert printed == [["1", "0"], ["1", "1"], ["2", "0"]]


def test_a_job_folder_brings_its_kernels_and_a_damaged_cache_heals(install, long_run):
    (_, variables), (source, plain) = install, long_run
    run("jobs", source, "-o", "jobs", "--parts", 4, *FLAGS)
    assert "compiling" not in run("jobs", "run", "jobs", 0, env=variables).stderr
    for part, pattern in ((1, "*.nbc"), (2, "*.nbi")):
        files = list(Path(variables["TMPDIR"]).rglob(pattern))
        assert files
        for file in files:
            content = bytearray(file.read_bytes())
            content[len(content) // 2 :: 7] = bytes(len(content[len(content) // 2 :: 7]))
            file.write_bytes(content)
        assert "compiling" not in run("jobs", "run", "jobs", part, env=variables).stderr
    Path("jobs/kernels.zip").write_bytes(Path("jobs/kernels.zip").read_bytes()[:5000])
    next(Path(variables["TMPDIR"]).rglob("baselines._take_out_all*.nbc")).write_bytes(b"")
    assert "compiling" in run("jobs", "run", "jobs", 3, env=variables).stderr
    run("merge", "jobs", "-o", "out.root")
    assert_same_counts("out.root", plain)


def test_one_command_prepares_a_read_only_install(install, long_run):
    (site, variables), (source, plain) = install, long_run
    run("compile", env=os.environ | {"PYTHONPATH": str(site)})
    parts = ("--set=output.pulses=true", "--set=gates.early=[0,100]", *FLAGS)
    done = run(
        "reco", source, "-o", "out.root", *parts, prefix=mounted_read_only(site), env=variables
    )
    assert "compiling" not in done.stderr
    assert read("out.root").n_photons.to_list() == read(plain).n_photons.to_list()


def test_work_from_another_processor_merges_and_resumes(long_run):
    source, plain = long_run
    old = environment(NUMBA_CPU_NAME="generic")
    run("reco", source, "-o", "a.root", "--set=input.entry_stop=1000", *FLAGS, env=old)
    run("reco", source, "-o", "b.root", "--set=input.entry_start=1000", *FLAGS)
    run("merge", "a.root", "b.root", "-o", "merged.root")
    command = ("reco", source, "-o", "resumed.root", *FLAGS)
    with started(*PROGRAM, *command, "--chunk=1", env=old) as first:
        wait_for_finished_work("resumed.root")
        first.kill()
    assert "events resumed" in run(*command, "--resume").stderr
    for name in ("merged.root", "resumed.root"):
        counts, expected = (read(path).n_photons.to_numpy() for path in (name, plain))
        assert counts == pytest.approx(expected, rel=1e-9)
    assert {"numpy", "numba", "uproot"} <= tomllib.loads(read("a.root", "meta").versions[0]).keys()


_USERS_NUMBA = """
import numba

def users_sum():
    total = numba.njit(lambda n: max(sum(range(n)), 0))
    assert total(5) == 10
    print(*total.overloads[total.signatures[0]].library.codegen.magic_tuple())
"""
_COUNTING = """
def count():
    import logging, sipmreco
    logging.basicConfig(level=logging.INFO)
    print(sipmreco.reconstruct(sipmreco.simulate(photons=1e4, events=20)).n_photons[0])
"""


def test_the_users_numba_code_and_the_kernels_do_not_disturb_each_other():
    def python(calls):
        command = [sys.executable, "-c", _USERS_NUMBA + _COUNTING + calls]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
        return done.stdout.splitlines(), done.stderr

    def cached_code():
        return {file.name: file.stat().st_mtime_ns for file in cache_folder().glob("*.nb[ic]")}

    (users_target,), _ = python("users_sum()")
    (count,), _ = python("count()")
    before = cached_code()
    assert python("users_sum(); count()")[0] == [users_target, count]
    assert python("count(); users_sum()")[0] == [count, users_target]
    assert before.items() <= cached_code().items()
