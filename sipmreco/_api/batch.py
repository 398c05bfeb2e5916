"""Batch jobs from Python: `sipmreco.jobs`, its `JobFolder`, and `sipmreco.merge`."""

import os
from collections.abc import Callable, Iterable
from numbers import Integral
from pathlib import Path
from typing import get_args

from sipmreco._api.arguments import Name, SettingsLike, names_in, tables_of
from sipmreco._api.messages import speaks_python, warn
from sipmreco._errors import SettingsError
from sipmreco._messages import Argument, Message, for_python
from sipmreco._production import jobs as production
from sipmreco._production.execution import Execution
from sipmreco._production.merge import merge_parts
from sipmreco._production.submission import BatchSystem, Requests, memory_in_mb
from sipmreco._production.summary import Summary


class JobFolder(os.PathLike[str]):
    """A folder that `jobs` has written. It also serves as the folder's name, as in `merge`.

    Args:
        folder: The folder's name.
    """

    @speaks_python
    def __init__(self, folder: Name) -> None:
        self._folder = production.JobFolder(Path(folder))
        self._command: str | None = None

    @property
    def command(self) -> str | None:
        """The shell command that submits what `jobs` or `submission` has just written, if any."""
        return self._command

    @property
    def n_parts(self) -> int:
        """The number of parts. They are numbered from 0."""
        return len(self._folder.plans)

    @speaks_python
    def unfinished(self) -> dict[int, str]:
        """Read every part against its checksum, as `sipmreco jobs status` does.

        Returns:
            The reason for each part that is missing or damaged, by the part's number.
        """
        return {part: for_python(reason) for part, reason in self._folder.unfinished().items()}

    @speaks_python
    def submission(
        self,
        parts: Iterable[int] | None = None,
        *,
        max_running: int | None = None,
        memory: str | None = None,
    ) -> str:
        """Write the files for the batch system anew. Nothing is submitted.

        Args:
            parts: The numbers of the parts; by default all. `unfinished()` gives those to retry.
            max_running: Run at most so many parts at once; by default as given to `jobs`.
            memory: Ask for this much for each part, such as "2G"; by default as given to `jobs`.

        Returns:
            The shell command that submits these parts.
        """
        chosen = range(self.n_parts) if parts is None else parts
        numbers = sorted({self._folder.checked_part(part) for part in chosen})
        if not numbers:
            raise SettingsError(f"{self._folder.path}: no part is named, so none can be submitted")
        self._command = self._folder.describe_jobs(numbers, _requests(max_running, memory))
        return self._command

    @speaks_python
    def run(
        self,
        part: int,
        output: Name | None = None,
        *,
        jobs: int | None = None,
        chunk: int | None = None,
        progress: Callable[[int, int], None] | None = None,
    ) -> Summary:
        """Compute one part, here and now. It resumes by itself, and leaves a finished part alone.

        Args:
            part: The part's number, from 0.
            output: A path or URL; by default the part's place in the folder.
            jobs: The number of threads; by default the CPUs granted.
            chunk: The entries that are read at once; by default automatic.
            progress: Is called with the entries done and their total, from any thread.

        Returns:
            A summary of the part.
        """
        how = Execution(jobs=jobs, chunk=chunk, progress=progress)
        summary = self._folder.run_part(part, None if output is None else os.fspath(output), how)
        warn(summary.warnings())
        return summary

    def __fspath__(self) -> str:
        return str(self._folder.path)

    def __repr__(self) -> str:
        return f"JobFolder({os.fspath(self)!r})"


@speaks_python
def jobs(
    inputs: Name | Iterable[Name],
    folder: Name,
    settings: SettingsLike = None,
    *,
    batch: str = "slurm",
    parts: int | None = None,
    entries_per_job: int | None = None,
    max_running: int | None = None,
    memory: str | None = None,
    kernels: bool = True,
) -> JobFolder:
    """Cut a run into parts, and write a job folder for a batch system. Nothing is submitted.

    Args:
        inputs: One or several files, URLs, patterns or `@lists`.
        folder: A new or empty folder.
        settings: As for `reconstruct`.
        batch: "slurm" or "htcondor".
        parts: Cut into this many equal parts. By default each input is one part.
        entries_per_job: Cut into parts of this size instead.
        max_running: Run at most so many parts at once.
        memory: Ask for this much for each part, such as "2G".
        kernels: Whether to send compiled code along.

    Returns:
        The `JobFolder`. Its `command` is the shell command that submits it.
    """
    prepared = production.prepare_jobs(
        names_in(inputs),
        Path(folder),
        tables_of(settings),
        system=_batch_system(batch),
        entries_per_job=_count("entries_per_job", entries_per_job),
        n_parts=_count("parts", parts),
        requests=_requests(max_running, memory),
        kernels=kernels,
    )
    written = JobFolder(prepared.path)
    written.submission()
    return written


@speaks_python
def merge(
    parts: Name | Iterable[Name],
    output: Name,
    *,
    overwrite: bool = False,
    skip_damaged: bool = False,
) -> Summary:
    """Join parts in order. Gaps, overlaps, damage and differing settings are refused.

    Args:
        parts: A job folder, or the names of parts or of other outputs.
        output: A path or `root://` URL.
        overwrite: Whether to replace an existing output.
        skip_damaged: Whether to leave out inputs in which a job met damage.

    Returns:
        A summary of the output.
    """
    target = os.fspath(output)
    summary = merge_parts(names_in(parts), target, overwrite=overwrite, skip_damaged=skip_damaged)
    warn(summary.warnings())
    return summary


def _batch_system(name: str) -> BatchSystem:
    systems: tuple[BatchSystem, ...] = get_args(BatchSystem)
    for system in systems:
        if system == str(name).lower():
            return system
    raise SettingsError(Message(Argument("batch", name), f": choose {' or '.join(systems)}"))


def _count(name: str, value: int | None) -> int | None:
    if value is None:
        return None
    if not isinstance(value, Integral) or value < 1:
        raise SettingsError(Message(Argument(name, value), ": give a whole number of at least 1"))
    return int(value)


def _requests(max_running: int | None, memory: str | None) -> Requests:
    memory_mb = None if memory is None else memory_in_mb(str(memory))
    return Requests(_count("max_running", max_running), memory_mb)
