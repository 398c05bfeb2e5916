"""The files that Slurm and HTCondor take. No input's name and no credential enters them."""

import re
import shlex
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from sipmreco._errors import SettingsError
from sipmreco._io.credentials import proxy_file
from sipmreco._io.output import whole_file, writing
from sipmreco._messages import Argument, Message
from sipmreco._production.job_token import lasting_token_file

BatchSystem = Literal["slurm", "htcondor"]

MANIFEST = "manifest.json"
SETTINGS = "settings.toml"
KERNELS = "kernels.zip"
PARTS = "parts"
_LOGS = "logs"
_USUAL_MEMORY_MB = 1024
_USUAL_DISK_MB = 2048
_MOST_IDLE_JOBS = 2000
"""HTCondor refuses a submission of over 20,000 jobs, unless it may create them bit by bit."""

_RUN_PART = '"${SIPMRECO_PYTHON:-$python}" -P -m sipmreco jobs run .'
_SLURM_SCRIPT = """\
#!/bin/sh
#SBATCH --job-name=sipmreco
#SBATCH --array={numbers}{throttle}
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=1
{memory}# Slurm runs a copy of this file. If the folder has moved, submit from within it.
grep -qs {run_id} {manifest} || cd {folder} || exit 4
# The argument is the part at which this array begins.
{python_line}
exec {run_part} "$((${{1:-0}} + SLURM_ARRAY_TASK_ID))"
"""
_SLURM_ARRAYS = """\
#!/bin/sh
# Submits the parts in as many arrays as this cluster needs:
#     sh in-arrays.sh sbatch [OPTIONS] slurm.sbatch
program=$1 throttle={throttle} after=
shift
size=$(scontrol show config 2>/dev/null |
    sed -n 's/^MaxArraySize *= *\\([0-9]*\\).*/\\1/p; s/.*max_array_tasks=\\([0-9]*\\).*/\\1/p' |
    sort -n | head -n 1)
if [ "$size" = 0 ]; then echo "this cluster allows no job arrays" >&2; exit 2; fi
echo {numbers} | tr , '\\n' | awk -F- -v size="${{size:-1001}}" '
    {{
        for (from = $1 + 0; from <= $NF; from = to + 1) {{
            first = from - from % size
            to = $NF < first + size ? $NF : first + size - 1
            tasks[first] = tasks[first] "," (from - first) "-" (to - first)
        }}
    }}
    END {{ for (first in tasks) print first, substr(tasks[first], 2) }}' | sort -n |
    while read -r first tasks; do
        if ! answer=$("$program" "--array=$tasks$throttle" $after "$@" "$first" </dev/null); then
            echo "stopped at the array that begins with part $first" >&2
            exit 4
        fi
        echo "$answer"
        # A throttle holds for one array only, so the next one waits for this one.
        job=$(echo "$answer" | grep -o '[0-9][0-9]*' | head -n 1)
        after=${{throttle:+--dependency=afterany:$job}}
    done
"""
_HTCONDOR_SCRIPT = """\
#!/bin/sh
{python_line}
# HTCondor brings this folder back however the job ends, with the part in it if there is one.
mkdir -p {parts}
{run_part} "$1" --output "part-$1.root"
exit_code=$?
if [ -e "part-$1.root" ]; then mv "part-$1.root" {parts}/ || exit 4; fi
exit $exit_code
"""
_HTCONDOR_DESCRIPTION = """\
universe = vanilla
executable = htcondor.sh
arguments = $(part)
request_cpus = 1
request_memory = {memory_mb}MB
request_disk = {disk_mb}MB
getenv = SIPMRECO_*, XRD_*, X509_CERT_DIR, REQUESTS_CA_BUNDLE, PYTHONPATH, LD_LIBRARY_PATH
{optional}should_transfer_files = YES
transfer_input_files = {inputs}
# Wrong settings (2) and bad input (3) would only fail again.
max_retries = 3
retry_until = ExitCode =?= 2 || ExitCode =?= 3
# Add no success_exit_code: it keeps the part and the messages of a failed job from coming back.
when_to_transfer_output = ON_EXIT
transfer_output_files = {parts}
output = {logs}/part-$(part).out
error = {logs}/part-$(part).err
log = {logs}/htcondor.log
queue part from (
{labels}
)
"""
_HTCONDOR_TOKEN = """\
# The token travels in its own file, because other users can read a job's environment.
token_file = $ENV(BEARER_TOKEN_FILE)
encrypt_input_files = $(token_file)
environment = "BEARER_TOKEN_FILE='$Fnx(token_file)'"
"""


@dataclass(frozen=True)
class Requests:
    """What is asked of the batch system. None leaves it to the usual value."""

    max_running: int | None = None
    memory_mb: int | None = None


def memory_in_mb(text: str) -> int:
    """The MB in `2G`, `1.5GB` or `1500M`. A bare number is in MB, as for both batch systems."""
    match = re.fullmatch(r"(\d{1,7}(?:\.\d+)?) *(?:([MG])I?B?)?", text.strip().upper())
    megabytes = 0
    if match:
        unit_mb = 1024 if match[2] == "G" else 1
        megabytes = round(float(match[1]) * unit_mb)
    if megabytes < _USUAL_MEMORY_MB // 4:
        raise SettingsError(
            Message(Argument("memory", text), ": write at least 256M, such as 1500M or 2G")
        )
    return megabytes


def part_label(number: int) -> str:
    """A part's number as it stands in file names."""
    return f"{number:05d}"


def number_ranges(numbers: Iterable[int]) -> str:
    """Numbers as Slurm writes them, such as `0-3,7`."""
    runs: list[list[int]] = []
    for number in sorted(numbers):
        if runs and number == runs[-1][-1] + 1:
            runs[-1].append(number)
        else:
            runs.append([number])
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def write_for_slurm(folder: Path, run_id: str, numbers: list[int], requests: Requests) -> str:
    """Write Slurm's files for the parts with these `numbers`. Returns the command to submit."""
    array = {
        "numbers": number_ranges(numbers),
        "throttle": f"%{requests.max_running:d}" if requests.max_running else "",
    }
    script = _SLURM_SCRIPT.format(
        **array,
        memory=f"#SBATCH --mem={requests.memory_mb:d}M\n" if requests.memory_mb else "",
        run_id=shlex.quote(run_id),
        manifest=MANIFEST,
        folder=shlex.quote(str(folder.resolve())),
        python_line=_python_line(),
        run_part=_RUN_PART,
    )
    _write(folder / "slurm.sbatch", script, executable=True)
    _write(folder / "in-arrays.sh", _SLURM_ARRAYS.format(**array), executable=True)
    return _within(folder, "sh in-arrays.sh sbatch slurm.sbatch")


def write_for_htcondor(
    folder: Path, numbers: list[int], requests: Requests, has_urls: bool, disk_mb: int | None = None
) -> str:
    """Write HTCondor's files for the parts with these `numbers`. Returns the command to submit.

    Jobs that read from servers (`has_urls`) get the credentials that are found now.
    """
    with writing(folder):
        (folder / _LOGS).mkdir(exist_ok=True)
    inputs = [MANIFEST, SETTINGS]
    if (folder / KERNELS).exists():
        inputs.append(KERNELS)
    optional = ""
    if requests.max_running:
        optional += f"max_materialize = {requests.max_running:d}\n"
    if len(numbers) > _MOST_IDLE_JOBS:
        optional += f"max_idle = {_MOST_IDLE_JOBS}\n"
    if has_urls and proxy_file():
        optional += "use_x509userproxy = true\n"
    submit = "condor_submit htcondor.sub"
    token_file = lasting_token_file(folder) if has_urls else None
    if token_file:
        optional += _HTCONDOR_TOKEN
        inputs.append("$(token_file)")
        submit = f"BEARER_TOKEN_FILE={shlex.quote(str(token_file))} {submit}"
    description = _HTCONDOR_DESCRIPTION.format(
        memory_mb=int(requests.memory_mb or _USUAL_MEMORY_MB),
        disk_mb=int(disk_mb or _USUAL_DISK_MB),
        optional=optional,
        inputs=", ".join(inputs),
        parts=PARTS,
        logs=_LOGS,
        labels="\n".join(map(part_label, numbers)),
    )
    script = _HTCONDOR_SCRIPT.format(python_line=_python_line(), run_part=_RUN_PART, parts=PARTS)
    _write(folder / "htcondor.sh", script, executable=True)
    _write(folder / "htcondor.sub", description)
    return _within(folder, submit)


def last_error(folder: Path, number: int) -> str:
    """The message with which a part's last HTCondor job failed; empty if there is none."""
    log = folder / _LOGS / f"part-{part_label(number)}.err"
    try:
        lines = log.read_text("utf-8", "replace").splitlines()
    except OSError:
        return ""
    errors = [line.removeprefix("error: ") for line in lines if line.startswith("error: ")]
    return errors[-1] if errors else ""


def _python_line() -> str:
    """The line of a job script that names the Python which is running now."""
    return f"python={shlex.quote(sys.executable)}"


def _within(folder: Path, command: str) -> str:
    return f"cd {shlex.quote(str(folder.absolute()))} && {command}"


def _write(path: Path, text: str, *, executable: bool = False) -> None:
    with whole_file(path, overwrite=True) as partial:
        partial.touch(0o777 if executable else 0o666)
        partial.write_text(text, "utf-8", "surrogateescape")
