"""A run from input files to an output file: plan it, share out the work, and join the results."""

import itertools
import logging
import os
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sipmreco._chain.chain import Chain
from sipmreco._errors import InputError, SettingsError
from sipmreco._hooks.settings_base import Tables
from sipmreco._io.inputs import expand_inputs
from sipmreco._io.output import check_ending, check_output, output_exists, whole_root_file
from sipmreco._io.reco_file import read_sections, write_trees
from sipmreco._io.urls import public_name
from sipmreco._messages import Argument, Message
from sipmreco._production.checkpoint import checkpoint, journal_prefix, remaining
from sipmreco._production.dask_cluster import run_on_dask
from sipmreco._production.journal import Journal
from sipmreco._production.memory import explaining_lack_of_memory
from sipmreco._production.plan import Plan, Span, make_plan, require_usable
from sipmreco._production.summary import Summary, refuse_late_skips, tally, verified
from sipmreco._production.threads import default_threads, run_on_threads
from sipmreco._production.worker import Outcome, Work, Worker
from sipmreco._settings.config import Config

Progress = Callable[[int, int], None]
"""Is called with the entries done and their total, by any thread, but by one at a time."""

_log = logging.getLogger("sipmreco")


@dataclass(frozen=True, kw_only=True)
class Execution:
    """How a plan is carried out. None of this changes a result."""

    jobs: int | None = None
    chunk: int | None = None
    scheduler: str | None = None
    client: Any = None
    resume: bool = False
    overwrite: bool = False
    progress: Progress | None = None

    def __post_init__(self) -> None:
        for name, value in (("jobs", self.jobs), ("chunk", self.chunk)):
            if value is not None and value < 1:
                raise SettingsError(Message(Argument(name), f" must be at least 1, not {value}"))
        if self.scheduler is not None and self.client is not None:
            raise SettingsError("give a dask client or a scheduler, not both")


def reconstruct_files(
    inputs: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
    output: str | os.PathLike[str],
    tables: Tables,
    **execution: Any,
) -> Summary:
    """Reconstruct files, URLs, patterns or lists into one output; keywords are `Execution`'s."""
    how = Execution(**execution)
    paths = expand_inputs([inputs] if isinstance(inputs, str | os.PathLike) else inputs)
    target = os.fspath(output)
    check_ending(target, ".root")
    check_output(target, overwrite=how.overwrite or how.resume, inputs=paths)
    # The survey of the inputs runs on one thread, whatever `jobs` and `chunk` are.
    with explaining_lack_of_memory(n_threads=1, chunk=1):
        plan, config, chain = make_plan(paths, tables)
    return execute(plan, config, chain, target, how)


def execute(plan: Plan, config: Config, chain: Chain, output: str, how: Execution) -> Summary:
    """Compute what is missing of a plan, and write its output."""
    began = time.perf_counter()
    if how.resume and output_exists(output):
        try:
            summary = verify(plan, output)
        except InputError:
            check_output(output, overwrite=how.overwrite)
        else:
            summary.n_resumed = summary.n_entries
            return summary
    n_jobs = how.jobs or default_threads()
    with (
        explaining_lack_of_memory(n_jobs, how.chunk),
        checkpoint(plan, output, resume=how.resume) as (folder, finished),
    ):
        n_resumed = sum(journal.stop - journal.start for journal in finished)
        total = sum(span.size for span in plan.spans)
        if n_resumed:
            _log.info("resuming: %d of %d entries are finished", n_resumed, total)
        advance = progress_counter(how.progress, n_resumed, total)
        work = Work(plan.layout, folder, journal_prefix(plan), how.chunk)
        to_do = remaining(plan.spans, finished)
        if how.scheduler is None and how.client is None:
            outcomes = run_on_threads(to_do, lambda: Worker(work, config, chain), advance, n_jobs)
        else:
            cluster = how.scheduler if how.client is None else how.client
            outcomes = run_on_dask(to_do, plan, work, advance, cluster, n_jobs)
        summary = _write(plan, [*finished, *outcomes], output, how.overwrite, folder)
    if plan.job_set and summary.skipped:
        refuse_late_skips(read_sections(output))
    summary.remarks = config.remarks
    summary.n_resumed = min(n_resumed, summary.n_entries)
    summary.seconds = time.perf_counter() - began
    return summary


def verify(plan: Plan, output: str) -> Summary:
    """The summary of an output, or `InputError` unless it is the whole result of this plan."""
    sections, summary = verified(output)
    made_by = {(section.row.run_id, section.row.part) for section in sections}
    if made_by != {(plan.run_id, plan.part)} or len(sections) != len(plan.spans):
        raise InputError(f"{summary.output}: was made with other settings, inputs or entries")
    refuse_late_skips(sections)
    return summary


def progress_counter(progress: Progress | None, done: int, total: int) -> Callable[[int], None]:
    """A function for any thread, which adds entries to `done` and passes the sum to `progress`."""
    lock = threading.Lock()

    def advance(n_entries: int) -> None:
        nonlocal done
        with lock:
            done += n_entries
            if progress is not None:
                progress(done, total)

    advance(0)
    return advance


def _write(
    plan: Plan, outcomes: Sequence[Outcome], output: str, overwrite: bool, scratch: Path
) -> Summary:
    """Join the journals in order. An input that is damaged anywhere is left out as a whole."""
    skipped = {outcome.index: outcome for outcome in outcomes if isinstance(outcome, Span)}
    spans = [skipped.get(span.index, span) for span in plan.spans]
    if not plan.job_set:
        require_usable(spans)
    journals: dict[int, list[Journal]] = {span.index: [] for span in spans}
    for journal in sorted(outcome for outcome in outcomes if isinstance(outcome, Journal)):
        if journal.index not in skipped:
            journals[journal.index].append(journal)
    summary = Summary(public_name(output))
    sections = []
    for row in plan.meta_rows(spans):
        pieces = [journal.entries(plan.layout) for journal in journals[row.input_index]]
        sections.append((row, tally(summary, row, itertools.chain.from_iterable(pieces))))
    with whole_root_file(output, overwrite=overwrite, scratch=scratch) as directory:
        write_trees(directory, plan.layout, sections)
    return summary
