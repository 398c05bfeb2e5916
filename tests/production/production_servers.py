"""Real XRootD, Slurm and HTCondor servers, in a network namespace that has only loopback."""

import contextlib
import os
import secrets
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

import pytest
from production_support import environment, started, wait_until


def require(*programs):
    if os.geteuid() != 0:
        pytest.skip("a network namespace needs root")
    for program in programs:
        if shutil.which(program) is None:
            pytest.skip(f"{program} is not installed; see .ci/install-servers")


@contextlib.contextmanager
def loopback_namespace():
    """Gives the words that run a command in the namespace."""
    require("ip")
    name = f"sipmreco-{secrets.token_hex(4)}"
    made = subprocess.run(["ip", "netns", "add", name], capture_output=True, text=True)
    if made.returncode:
        pytest.skip(f"no network namespace: {made.stderr.strip()}")
    try:
        subprocess.run(["ip", "-n", name, "link", "set", "lo", "up"], check=True)
        # Without a second address, Slurm's name look-ups find no IPv4.
        subprocess.run(["ip", "-n", name, "addr", "add", "127.0.0.2/8", "dev", "lo"], check=True)
        yield ("ip", "netns", "exec", name)
    finally:
        subprocess.run(["ip", "netns", "delete", name], check=True)


@contextlib.contextmanager
def open_folder():
    """A short path that other users can enter, unlike pytest's folders."""
    with tempfile.TemporaryDirectory(prefix="sipmreco-") as name:
        Path(name).chmod(0o755)
        yield Path(name)


class XRootD:
    """Serves `data` over root:// and http://."""

    PORT = 1094

    def __init__(self, inside, folder, checksums, more):
        self.inside, self.data, self._folder = inside, folder / "data", folder
        self._running = contextlib.ExitStack()
        for name in ("data", "admin"):
            (folder / name).mkdir()
            shutil.chown(folder / name, "xrootd")
        (folder / "xrootd.cfg").write_text(
            f"xrd.port {self.PORT}\nall.export / r/w\noss.localroot {self.data}\n"
            f"all.adminpath {folder}/admin\nall.pidpath {folder}/admin\nxrd.network nodnr\n"
            f"xrd.protocol XrdHttp:{self.PORT} libXrdHttp.so\n"
            + ("xrootd.chksum adler32\n" if checksums else "")
            + more.replace("FOLDER", str(folder))
        )

    def url(self, name, scheme="root"):
        return f"{scheme}://127.0.0.1:{self.PORT}/{'/' if scheme == 'root' else ''}{name}"

    def start(self):
        log_path = self._folder / "log"
        log = self._running.enter_context(log_path.open("w"))
        command = ("xrootd", "-R", "xrootd", "-c", self._folder / "xrootd.cfg")
        self.process = self._running.enter_context(
            started(*self.inside, *command, stdout=log, stderr=log, cwd=self._folder)
        )
        wait_until(
            lambda: f":{self.PORT} initialization completed" in log_path.read_text(), "xrootd", 30
        )

    def kill(self):
        self.process.kill()
        self._running.close()


@contextlib.contextmanager
def xrootd_server(checksums=True, more=""):
    require("xrootd")
    pytest.importorskip("XRootD", reason="needs the extra 'remote'")
    with loopback_namespace() as inside, open_folder() as folder:
        server = XRootD(inside, folder, checksums, more)
        try:
            server.start()
            yield server
        finally:
            server.kill()


class Slurm:
    """A cluster of one node."""

    def __init__(self, inside, folder):
        self.inside = inside
        self.environment = environment(SLURM_CONF=folder / "slurm.conf")

    def shell(self, command):
        done = subprocess.run(
            [*self.inside, "sh", "-c", command],
            env=self.environment,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    def wait(self):
        wait_until(lambda: not self.shell("sleep 0.3; squeue --noheader"), "an empty queue", 300)


def _write_slurm_configuration(folder):
    host = socket.gethostname().partition(".")[0]
    (folder / "munge.key").touch(0o600)
    (folder / "munge.key").write_bytes(secrets.token_bytes(128))
    (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\nCgroupAutomount=no\n")
    options = {
        "ClusterName": "test",
        "SlurmctldHost": f"{host}(127.0.0.1)",
        "CommunicationParameters": "NoCtldInAddrAny,NoInAddrAny",
        "SlurmUser": "root",
        "AuthInfo": f"socket={folder}/munge.socket",
        "StateSaveLocation": folder / "state",
        "SlurmdSpoolDir": folder / "spool",
        "SlurmctldPidFile": folder / "slurmctld.pid",
        "SlurmdPidFile": folder / "slurmd.pid",
        "ProctrackType": "proctrack/linuxproc",
        "TaskPlugin": "task/none",
        "MpiDefault": "none",
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_CPU",
        "SchedulerParameters": "batch_sched_delay=0,sched_interval=1",
        "MaxArraySize": 4,  # in place of 1001, so that ten parts stand for 2,500
        "ReturnToService": 2,
        "SlurmdParameters": "config_overrides",
        "NodeName": f"{host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=4000",
        "PartitionName": "debug Nodes=ALL Default=YES State=UP",
    }
    (folder / "slurm.conf").write_text(
        "".join(f"{key}={value}\n" for key, value in options.items())
    )


@contextlib.contextmanager
def slurm_cluster():
    require("munged", "slurmctld", "slurmd", "sbatch")
    with contextlib.ExitStack() as stack:
        inside = stack.enter_context(loopback_namespace())
        folder = stack.enter_context(open_folder())
        _write_slurm_configuration(folder)
        cluster = Slurm(inside, folder)
        log = stack.enter_context((folder / "log").open("w"))

        def start(*command):
            stack.enter_context(
                started(
                    *inside, *command, env=cluster.environment, stdout=log, stderr=log, cwd=folder
                )
            )

        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        start("munged", "-F", f"--socket={folder}/munge.socket", *files)
        wait_until((folder / "munge.socket").exists, "munged", 30)
        start("slurmctld", "-D", "-c")
        start("slurmd", "-D")
        wait_until(lambda: "idle" in cluster.shell("sleep 0.2; sinfo || true"), "an idle node", 60)
        try:
            yield cluster
        finally:
            cluster.shell("scancel --name=sipmreco; scancel --name=dask-worker")
            cluster.wait()


HTCONDOR = Path("/opt/sipmreco-htcondor/usr")
# HTCondor takes no jobs from root. This is an ordinary user, to whom the caller's files belong.
AS_ORDINARY_USER = ("unshare", "--user", "--map-user=daemon", "--map-group=daemon")


class HTCondor:
    """A personal pool with two slots."""

    def __init__(self, inside, folder):
        self.inside, self._folder = inside, folder

    def environment(self):
        path = f"{HTCONDOR}/bin:{HTCONDOR}/sbin:{os.environ['PATH']}"
        return environment(CONDOR_CONFIG=self._folder / "condor_config", PATH=path)

    def shell(self, command):
        words = [*self.inside, *AS_ORDINARY_USER, "sh", "-c", command]
        done = subprocess.run(words, env=self.environment(), capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def wait(self):
        def is_empty():
            queue = self.shell("sleep 0.5; condor_q -autoformat HoldReason").splitlines()
            assert set(queue) <= {"undefined"}
            return not queue

        wait_until(is_empty, "an empty queue", 600)

    def history(self, *attributes):
        """Of the jobs that were submitted from below the working directory, by their arguments."""
        shown = " ".join(("Iwd", "Args", *attributes))
        rows = self.shell(f"condor_history -autoformat:t {shown}").splitlines()
        here = f"{Path.cwd()}/"
        return sorted(tuple(row.split("\t")[1:]) for row in rows if row.startswith(here))


def _write_htcondor_configuration(folder):
    options = {
        "RELEASE_DIR": HTCONDOR,
        "LIBEXEC": HTCONDOR / "libexec" / "condor",
        "LOCAL_DIR": folder,
        "CONDOR_HOST": "127.0.0.1",
        "NETWORK_INTERFACE": "127.0.0.1",
        "BIND_ALL_INTERFACES": False,
        "ENABLE_IPV6": False,
        "DAEMON_LIST": "MASTER COLLECTOR NEGOTIATOR SCHEDD STARTD",
        "SEC_DEFAULT_AUTHENTICATION_METHODS": "FS",
        "ALLOW_READ": "127.0.0.1",
        "RUNBENCHMARKS": False,
        "NEGOTIATOR_INTERVAL": 2,
        "NEGOTIATOR_CYCLE_DELAY": 1,
        "NEGOTIATOR_MIN_INTERVAL": 1,
        "SCHEDD_INTERVAL": 2,
        "SCHEDD_MIN_INTERVAL": 1,
        "UPDATE_INTERVAL": 2,
        "BASE_CGROUP": "",
        "STARTD_DETECT_GPUS": "",
        "DELEGATE_JOB_GSI_CREDENTIALS": False,
        "ENABLE_URL_TRANSFERS": False,
        "NUM_CPUS": 2,
        "MEMORY": 4000,
    }
    for name in ("LOG", "SPOOL", "EXECUTE", "LOCK", "RUN"):
        options[name] = folder / name.lower()
        options[name].mkdir()
    for right in ("WRITE", "DAEMON", "NEGOTIATOR", "ADMINISTRATOR"):
        options[f"ALLOW_{right}"] = "daemon@*"
    lines = [f"{key} = {value}\n" for key, value in options.items()]
    (folder / "condor_config").write_text("".join(lines))


@contextlib.contextmanager
def htcondor_pool():
    require("unshare")
    if not (HTCONDOR / "sbin" / "condor_master").exists():
        pytest.skip("HTCondor is not installed; see .ci/install-htcondor")
    with loopback_namespace() as inside, open_folder() as folder:
        _write_htcondor_configuration(folder)
        pool = HTCondor(inside, folder)
        # With process numbers of their own, all daemons and jobs end with the first.
        together = ("unshare", "--pid", "--fork", "--kill-child", "--mount-proc")
        command = (*inside, *together, *AS_ORDINARY_USER, "condor_master", "-f")
        with started(*command, env=pool.environment(), cwd=folder) as master:
            try:
                ask = "sleep 0.5; condor_q >/dev/null && condor_status -af HasFileTransfer || true"
                wait_until(lambda: "true" in pool.shell(ask), "a free slot", 120)
                yield pool
            finally:
                master.kill()
