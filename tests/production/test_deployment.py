"""The conditions of a grid node: a read-only install, no home, one compile cache for all jobs."""

import contextlib
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from production_servers import require
from production_support import FLAGS, assert_same_counts, run, started

import sipmreco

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
    run("jobs", source, "-o", "jobs", "--parts", 20, *FLAGS)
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
