import contextlib
import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from production_support import (
    EXAMPLES,
    FLAGS,
    as_flags,
    assert_same_counts,
    environment,
    fake_distribution,
    read,
    run,
    settings,
    started,
    wait_for_finished_work,
    wait_until,
)

from sipmreco._errors import SettingsError, TransientError
from sipmreco._production import dask_cluster
from sipmreco._production.execution import reconstruct_files

pytestmark = [pytest.mark.external, pytest.mark.long]

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
PLUGIN = """
from dataclasses import replace
from sipmreco._builtin.sensors import SENSOR_TYPES
from sipmreco.plugin import hookimpl

@hookimpl
def sipmreco_sensors():
    return {"lab": replace(SENSOR_TYPES["S13360-6025PE"], aliases=())}
"""


@pytest.fixture
def distributed():
    return pytest.importorskip("distributed", reason="needs the extra 'dask'")


@pytest.fixture
def client(distributed):
    """Of a scheduler without workers."""
    with (
        distributed.LocalCluster(n_workers=0, **LOOPBACK) as local,
        distributed.Client(local) as connected,
    ):
        yield connected


@contextlib.contextmanager
def worker(client, **variables):
    """A process of its own, in another working directory."""
    n_before = len(client.nthreads())
    with started(
        *(sys.executable, "-m", "distributed.cli.dask_worker", client.scheduler.address),
        *("--nthreads=1", "--no-nanny", "--no-dashboard", "--host=127.0.0.1"),
        "--dashboard-address=127.0.0.1:0",
        env=environment(**variables),
        cwd="/",
        stderr=subprocess.DEVNULL,
    ) as process:
        client.wait_for_workers(n_before + 1, timeout=120)
        yield process


def test_a_local_cluster_changes_no_bit(distributed, data_set):
    inputs, tables, plain = data_set
    done = run(
        "reco", *inputs, "-o", "out.root", "--scheduler=local", "--jobs=2", *as_flags(tables)
    )
    assert "2 dask threads" in done.stderr
    assert_same_counts("out.root", plain)
    assert list(Path().iterdir()) == [Path("out.root")]


def test_a_killed_worker_loses_nothing(client, long_run):
    source, plain = long_run
    with worker(client) as doomed, ThreadPoolExecutor() as pool:
        command = ("reco", os.path.relpath(source), "-o", "out.root", "--chunk=1", *FLAGS)
        running = pool.submit(run, *command, "--scheduler", client.scheduler.address)
        wait_for_finished_work("out.root")
        doomed.send_signal(signal.SIGKILL)
        doomed.wait()
        assert not running.done()
        with worker(client):
            running.result()
    assert_same_counts("out.root", plain)


def test_a_run_says_when_all_workers_are_gone(client, long_run, monkeypatch, caplog):
    monkeypatch.setattr(dask_cluster, "_REMIND_EVERY_S", 1)
    source, plain = long_run
    with worker(client) as doomed, ThreadPoolExecutor() as pool:
        running = pool.submit(
            reconstruct_files, source, "out.root", settings(), client=client, chunk=1
        )
        wait_for_finished_work("out.root")
        doomed.kill()
        try:
            wait_until(lambda: "no dask worker for" in caplog.text, "a reminder", 30)
        finally:
            with worker(client):
                running.result()
    assert caplog.text.count("all dask workers are gone") == 1
    assert_same_counts("out.root", plain)


def test_a_local_cluster_without_workers_is_given_up(client, monkeypatch):
    monkeypatch.setattr(dask_cluster, "_LOCAL_RESTART_S", 0)
    monkeypatch.setattr(dask_cluster, "_COUNT_WORKERS_EVERY_S", 0)
    watch = dask_cluster._WorkerWatch(client, has_workers=True, is_local=True)
    watch.check([10])
    with pytest.raises(TransientError, match="none has started again"):
        watch.check([10])


def test_a_scheduler_that_dies_in_mid_run_is_worth_retrying(client, long_run):
    source, plain = long_run
    command = ("reco", source, "-o", "out.root", *FLAGS)
    with worker(client), ThreadPoolExecutor() as pool:
        address = client.scheduler.address
        running = pool.submit(run, *command, "--chunk=1", "--scheduler", address, code=4)
        wait_for_finished_work("out.root")
        client.cluster.close()
        running.result(timeout=60)
    assert "events resumed" in run(*command, "--resume").stderr
    assert_same_counts("out.root", plain)


def test_only_results_travel_where_the_folder_is_not_shared(distributed, long_run, monkeypatch):
    source, plain = long_run
    is_dir, write_bytes, received = Path.is_dir, Path.write_bytes, []
    monkeypatch.setattr(Path, "is_dir", lambda path: path.suffix != ".resume" and is_dir(path))
    monkeypatch.setattr(Path, "write_bytes", lambda *call: received.append(write_bytes(*call)))
    with (
        distributed.LocalCluster(n_workers=1, processes=False, protocol="tcp", **LOOPBACK) as local,
        distributed.Client(local) as client,
    ):
        reconstruct_files(source, "out.root", settings(), client=client)
    assert_same_counts("out.root", plain)
    assert 0 < sum(received) < read(source, "events").nbytes / 3


def test_a_worker_with_another_version_is_named(client, long_run, tmp_path):
    site = fake_distribution(tmp_path / "site", "sipmreco", "0.0.1")
    with worker(client, PYTHONPATH=site):
        [address] = client.nthreads()
        with pytest.raises(SettingsError, match=f"{address} has sipmreco 0.0.1"):
            reconstruct_files(long_run[0], "out.root", settings(), client=client)
    assert not Path("out.root").exists()


def test_a_worker_without_the_plugin_is_named(client, long_run, tmp_path):
    site = fake_distribution(tmp_path / "site", "lab_sensor", "1.0", PLUGIN)
    command = ("reco", long_run[0], "-o", "out.root", *FLAGS, "--sipm", "lab", "--scheduler")
    with worker(client):
        [address] = client.nthreads()
        done = run(*command, client.scheduler.address, code=2, env=environment(PYTHONPATH=site))
    assert f"{address} lacks the package lab_sensor" in done.stderr


@pytest.mark.parametrize("address", ["lokal", "nonsense://127.0.0.1:1", "127.0.0.1:99999"])
def test_what_is_no_address_is_refused(distributed, long_run, address):
    with pytest.raises(SettingsError, match="neither 'local' nor"):
        reconstruct_files(long_run[0], "out.root", settings(), scheduler=address)


def test_a_dead_scheduler_is_worth_retrying(distributed, long_run, monkeypatch):
    monkeypatch.setattr(dask_cluster, "_CONNECT_S", 1)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(TransientError, match="does not answer"):
            reconstruct_files(long_run[0], "out.root", settings(), scheduler=address)


def test_the_array_interface_runs_inside_uproot_dask(distributed, long_run):
    source, plain = long_run
    Path("settings.toml").write_text(read(plain, "meta").settings[0])
    command = [sys.executable, EXAMPLES / "uproot_dask.py", source, "settings.toml"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    rows = read(plain)
    trusted = rows.n_photons[rows.flags == 0].to_numpy()
    assert printed == f"{len(trusted)} trusted events, mean {trusted.mean():.1f} photons\n"
