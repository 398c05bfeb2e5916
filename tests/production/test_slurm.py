import sys
from pathlib import Path

import pytest
from production_servers import slurm_cluster
from production_support import (
    FLAGS,
    as_flags,
    assert_same_counts,
    run,
    wait_for_finished_work,
)

pytestmark = [pytest.mark.external, pytest.mark.long]


@pytest.fixture(scope="module")
def slurm():
    with slurm_cluster() as cluster:
        yield cluster


def test_an_array_job_and_merge_change_no_bit(slurm, data_set):
    inputs, tables, plain = data_set
    folder = 'it\'s a "job" $HOME'
    slurm.shell(run("jobs", *inputs, "-o", folder, "--parts", 2, *as_flags(tables)).stdout)
    slurm.wait()
    run("merge", folder, "-o", "out.root")
    assert_same_counts("out.root", plain)
    logs = [path.read_text() for path in Path(folder).glob("slurm-*.out")]
    assert [("on 1 thread\n" in log) for log in logs] == [True, True]


def test_more_parts_than_an_array_may_hold_with_a_throttle_and_memory(slurm, long_run):
    source, plain = long_run
    asked = ("--parts", 10, "--max-running", 1, "--memory", "1.5G")
    submit = run("jobs", source, "-o", "jobs", *asked, *FLAGS).stdout
    run("jobs", "run", "jobs", 5)
    assert run("jobs", "retry", "jobs").stdout == submit
    assert slurm.shell(submit).count("Submitted") == 3
    assert set(slurm.shell("squeue --noheader --format=%m").split()) <= {"1536M", "1.50G"}
    running = []
    while states := slurm.shell("sleep 0.3; squeue --noheader --array --format=%t").split():
        running.append(states.count("R"))
    assert max(running) == 1
    assert len(list(Path("jobs").glob("slurm-*.out"))) == 9
    run("merge", "jobs", "-o", "out.root")
    assert_same_counts("out.root", plain)


def test_a_killed_task_is_submitted_again(slurm, long_run):
    source, plain = long_run
    submit = run("jobs", source, "-o", "jobs", "--parts", 2, *FLAGS).stdout
    script = Path("jobs/slurm.sbatch")
    script.write_text(script.read_text().replace("jobs run", "jobs run --chunk 1"))
    job = slurm.shell(submit).split()[-1]
    wait_for_finished_work("jobs/parts/part-00001.root")
    slurm.shell(f"scancel --full --signal=KILL {job}_1")
    slurm.wait()
    assert "part-00001.root" in run("merge", "jobs", "-o", "out.root", code=3).stderr
    assert "1 of 2 parts" in run("jobs", "status", "jobs").stdout

    job = slurm.shell(run("jobs", "retry", "jobs").stdout).split()[-1]
    slurm.wait()
    [log] = Path("jobs").glob(f"slurm-{job}_*.out")
    assert "events resumed" in log.read_text()
    run("merge", "jobs", "-o", "out.root")
    assert_same_counts("out.root", plain)


def test_dask_jobqueue_works_through_a_client(slurm, long_run):
    pytest.importorskip("dask_jobqueue", reason="needs the extra 'dask'")
    source, plain = long_run
    Path("queue_run.py").write_text(f"""
from dask_jobqueue import SLURMCluster
from production_support import settings
from sipmreco._production.execution import reconstruct_files

options = {{"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}}
with SLURMCluster(cores=1, memory="1GB", scheduler_options=options, n_workers=1) as cluster:
    with cluster.get_client() as client:
        reconstruct_files({str(source)!r}, "out.root", settings(), client=client)
""")
    slurm.shell(f"PYTHONPATH='{Path(__file__).parent}' timeout 200 '{sys.executable}' queue_run.py")
    assert_same_counts("out.root", plain)
