"""Spans on the threads of this process. Each thread both reads and computes."""

import logging
import math
import os
import re
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from sipmreco._production.plan import Span
from sipmreco._production.worker import ChunkWorker, Kept, share_out

# Slurm, Torque, PBS Pro, Grid Engine, LSF; HTCondor sets the last.
_GRANT_VARIABLES = (
    "SLURM_CPUS_PER_TASK",
    "SLURM_CPUS_ON_NODE",
    "SLURM_JOB_CPUS_PER_NODE",
    "PBS_NUM_PPN",
    "NCPUS",
    "NSLOTS",
    "LSB_DJOB_NUMPROC",
    "OMP_NUM_THREADS",
)
_CGROUP_QUOTA = Path("/sys/fs/cgroup/cpu.max")
_MOST_THREADS_UNASKED = 8
_GRACE_S = 2

_log = logging.getLogger("sipmreco")


def default_threads() -> int:
    """The CPUs that a batch system has granted, or else a fair share of the machine."""
    usable = os.cpu_count() or 1
    if hasattr(os, "sched_getaffinity"):
        usable = len(os.sched_getaffinity(0))
    with suppress(OSError, ValueError):
        quota, period = map(int, _CGROUP_QUOTA.read_text().split())
        usable = min(usable, math.ceil(quota / period))
    for variable in _GRANT_VARIABLES:
        if granted := re.match(r"[1-9][0-9]*", os.environ.get(variable, "")):
            return min(usable, int(granted[0]))
    return min(usable, _MOST_THREADS_UNASKED)


class _Stopped(Exception):
    """Another thread has failed, or the user has interrupted."""


@contextmanager
def _noting_interrupts(errors: list[BaseException]) -> Iterator[None]:
    """Record Ctrl-C as well as raising it, since compiled code may swallow the exception."""

    def interrupt(*_: object) -> None:
        errors.append(KeyboardInterrupt())
        raise errors[-1]

    is_main_thread = threading.current_thread() is threading.main_thread()
    may_handle = is_main_thread and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if may_handle:
        signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        if may_handle:
            signal.signal(signal.SIGINT, signal.default_int_handler)


def _start(thread: threading.Thread) -> None:
    try:
        thread.start()
    except RuntimeError as error:  # there is no room for its stack, or there are too many
        raise MemoryError(str(error)) from None


def run_on_threads(
    spans: Sequence[Span],
    new_worker: Callable[[], ChunkWorker[Kept]],
    advance: Callable[[int], None],
    n_threads: int,
) -> list[Kept | Span]:
    """Do all spans. The calling thread is one of the `n_threads`."""
    waiting = deque(share_out(spans, n_threads))
    outcomes: list[Kept | Span] = []
    errors: list[BaseException] = []
    _log.info("reconstructing on %d thread%s", n_threads, "s" if n_threads > 1 else "")

    def after_chunk(n_entries: int) -> None:
        advance(n_entries)
        if errors:
            raise _Stopped

    def serve() -> None:
        try:
            with closing(new_worker()) as worker:
                while not errors:
                    try:
                        span = waiting.popleft()
                    except IndexError:
                        return
                    outcomes.append(worker.do(span, after_chunk))
        except BaseException as error:
            errors.append(error)

    # Daemons, so that Ctrl-C need not wait for a stalled server.
    n_others = min(n_threads, len(waiting)) - 1
    others = [threading.Thread(target=serve, daemon=True) for _ in range(n_others)]
    try:
        for thread in others:
            _start(thread)
        with _noting_interrupts(errors):
            serve()
        for thread in others:
            is_interrupted = bool(errors) and isinstance(errors[0], KeyboardInterrupt)
            thread.join(_GRACE_S if is_interrupted else None)
    except BaseException as error:
        errors.append(error)
    if errors:
        raise errors[0]
    return outcomes
