"""Fixtures that all tests share."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture
def real_data():
    """The path of one of the public measurements, which are not part of the repository."""

    def find(name):
        if not (SHARED_DATA / name).exists():
            pytest.skip(f"{name} is not in ../shared/data")
        return SHARED_DATA / name

    return find


@pytest.fixture
def cli(tmp_path):
    """Runs `sipmreco` in an empty folder, and checks its exit code."""

    def run(*arguments, code=0):
        command = [sys.executable, "-m", "sipmreco", *map(str, arguments)]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
        assert done.returncode == code, done.stderr
        assert "Traceback" not in done.stderr, done.stderr
        return done

    return run


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """CI installs all that the external tests need, so there a skip is a failure."""
    report = yield
    needs_data = "shared/data" in str(report.longrepr)
    strict = SHARED_DATA.exists() if needs_data else item.get_closest_marker("external")
    if strict and report.skipped and os.environ.get("SIPMRECO_NO_SKIPS"):
        report.outcome, report.longrepr = "failed", f"must not skip: {report.longrepr}"
    return report
