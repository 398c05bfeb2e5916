"""Spans on dask.distributed. Workers read the inputs and write the journals themselves."""

import functools
import logging
import secrets
import tempfile
import time
import tomllib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import Any

from sipmreco._chain.chain import Chain
from sipmreco._chain.conditioned import make_chain
from sipmreco._errors import SettingsError, SipmrecoError, TransientError
from sipmreco._io.http import expect_token_demands, servers_wanting_a_token
from sipmreco._io.output import writing
from sipmreco._io.urls import redact
from sipmreco._messages import Argument, Message
from sipmreco._production.journal import Journal
from sipmreco._production.package_versions import check_packages, require_version
from sipmreco._production.plan import Plan, Span
from sipmreco._production.worker import Outcome, Work, Worker, share_out
from sipmreco._settings.conditions.conditioned_config import make_config
from sipmreco._settings.config import Config

_CONNECT_S = 20
_FEWEST_WORKERS_ASSUMED = 2
_WORKERS_ASSUMED_IF_NONE_YET = 16
_POLL_S = 0.02
_COUNT_WORKERS_EVERY_S = 1.0
_REMIND_EVERY_S = 300.0
_LOCAL_RESTART_S = 60.0

_log = logging.getLogger("sipmreco")


def run_on_dask(
    spans: Sequence[Span],
    plan: Plan,
    work: Work,
    advance: Callable[[int], None],
    cluster: Any,
    n_local_workers: int,
) -> list[Outcome]:
    """Reconstruct all spans on `cluster`: a client, a scheduler's address, or "local".

    `advance` is called with the number of entries in each span that is finished.
    """
    try:
        import distributed
    except ImportError:
        raise SettingsError(
            "--scheduler needs the extra 'dask': pip install 'sipmreco[dask]'"
        ) from None

    with _connected(distributed, cluster, n_local_workers) as client:
        sizes: dict[Any, int] = {}
        try:
            _check_workers(client, plan.packages)
            n_threads = sum(client.nthreads().values())
            _tell_threads(n_threads)
            n_assumed = max(n_threads or _WORKERS_ASSUMED_IF_NONE_YET, _FEWEST_WORKERS_ASSUMED)
            for order, span in enumerate(share_out(spans, n_assumed)):
                future = _submit(client, span, plan, work, priority=-order)
                sizes[future] = span.size
            outcomes = []
            watch = _WorkerWatch(client, has_workers=n_threads > 0, is_local=cluster == "local")
            finished = distributed.as_completed(list(sizes), loop=client.loop)
            while sizes:
                if not finished.has_ready():
                    time.sleep(_POLL_S)
                    watch.check(sizes.values())
                    continue
                future = next(finished)
                outcome = _received(future.result(), work.folder)
                outcomes.append(outcome)
                n_entries = sizes.pop(future)
                advance(n_entries)
        except SipmrecoError:
            raise
        except ImportError as error:
            raise SettingsError(
                f"a dask worker or the scheduler lacks a package: {error}"
            ) from None
        except Exception as error:
            lost = (OSError, distributed.KilledWorker, distributed.CancelledError)
            if not isinstance(error, lost) and client.status == "running":
                raise
            raise TransientError(redact(f"dask lost its scheduler or workers: {error}")) from None
        finally:
            if client.status == "running":
                client.cancel(list(sizes))
        return outcomes


def _tell_threads(n_threads: int) -> None:
    if n_threads:
        plural = "s" if n_threads > 1 else ""
        _log.info("reconstructing on %d dask thread%s", n_threads, plural)
    else:
        _log.info("waiting for dask workers")


def _submit(client: Any, span: Span, plan: Plan, work: Work, priority: int) -> Any:
    """Hand one span to dask, and return its future."""
    # A partial, so that dask neither looks into the arguments nor prints them.
    task = functools.partial(
        _task, span.portable(), plan.settings, plan.packages, work, servers_wanting_a_token()
    )
    return client.submit(task, key=f"sipmreco-{secrets.token_hex(8)}", priority=priority)


class _WorkerWatch:
    """Tells the user when a cluster has no workers, which dask itself waits out in silence.

    A batch system may send new ones hours later, so only a local cluster is given up.
    """

    def __init__(self, client: Any, *, has_workers: bool, is_local: bool) -> None:
        self._client = client
        self._is_local = is_local
        self._counted_at = time.monotonic()
        self._told_at = self._counted_at
        self._empty_since = None if has_workers else self._counted_at

    def check(self, sizes_left: Iterable[int]) -> None:
        """Call it often while waiting, with the number of entries in each unfinished span."""
        now = time.monotonic()
        if now - self._counted_at < _COUNT_WORKERS_EVERY_S:
            return
        self._counted_at = now
        if self._client.nthreads():
            if self._empty_since is not None:
                _log.info("a dask worker has joined")
            self._empty_since = None
        elif self._empty_since is None:
            self._empty_since = now
            self._tell("all dask workers are gone", sum(sizes_left))
        elif self._is_local and now - self._empty_since > _LOCAL_RESTART_S:
            raise TransientError("all local dask workers are gone, and none has started again")
        elif now - self._told_at > _REMIND_EVERY_S:
            minutes = (now - self._empty_since) / 60
            self._tell(f"no dask worker for {minutes:.0f} minutes", sum(sizes_left))

    def _tell(self, state: str, n_entries_left: int) -> None:
        self._told_at = time.monotonic()
        _log.warning(
            "warning: %s, with %d entries left; start workers, or interrupt and go on with %s",
            state,
            n_entries_left,
            Message(Argument("resume", True)),
        )


@contextmanager
def _connected(distributed: Any, cluster: Any, n_local_workers: int) -> Iterator[Any]:
    """A client of the cluster. One that the caller has given stays open afterwards."""
    if not isinstance(cluster, str):
        yield cluster
        return
    # This client is ours. It would log tracebacks of a lost scheduler, which we report ourselves.
    for part in ("client", "batched", "core", "comm", "utils"):
        logging.getLogger(f"distributed.{part}").setLevel(logging.CRITICAL)
    with ExitStack() as stack:
        address = cluster
        if cluster == "local":
            # Processes with one thread each, on loopback only; None would still open a dashboard.
            address = stack.enter_context(
                distributed.LocalCluster(
                    n_workers=n_local_workers,
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address="127.0.0.1:0",
                    silence_logs=logging.ERROR,
                )
            )
        else:
            _check_address(distributed, cluster)
        try:
            client = distributed.Client(address, timeout=_CONNECT_S, set_as_default=False)
        except OSError:
            raise TransientError(redact(f"{cluster}: the dask scheduler does not answer")) from None
        yield stack.enter_context(client)


def _check_address(distributed: Any, address: str) -> None:
    """Refuse a scheduler's address that is malformed.

    A client that fails on its address hangs when it is cleared away.
    """
    try:
        _, port = distributed.comm.get_address_host_port(address, strict=False)
        if not 0 < port < 2**16:
            raise ValueError("the port is out of range")
    except ValueError as error:
        raise SettingsError(
            redact(f"--scheduler {address}: is neither 'local' nor tcp://HOST:PORT: {error}")
        ) from None


def _check_workers(client: Any, packages: Mapping[str, str]) -> None:
    """Refuse workers that have other versions of the `packages`.

    They are asked with the standard library alone, which works even where sipmreco is missing.
    """
    for name, wanted in packages.items():
        for address, found in client.run(metadata.version, name, on_error="return").items():
            if isinstance(found, str | ImportError):  # all else is a worker that has just died
                version = found if isinstance(found, str) else None
                require_version(f"the dask worker {address}", name, version, wanted)


@functools.lru_cache(maxsize=1)
def _prepared_chain(settings: str) -> tuple[Config, Chain]:
    """The chain for these settings, which a worker builds once for all its spans."""
    config = make_config(tomllib.loads(settings))
    return config, make_chain(config)


def _task(
    span: Span, settings: str, packages: Mapping[str, str], work: Work, token_servers: list[str]
) -> tuple[Outcome, bytes | None] | SipmrecoError:
    """Do one span on a worker, and return its outcome or its error.

    The journal's bytes come along if the worker cannot see our folder. Returning an error spares
    the worker's log a traceback.
    """
    from distributed import get_worker

    who = f"the dask worker {get_worker().address}"
    expect_token_demands(token_servers)
    try:
        check_packages(packages, who)  # it may have joined after the first check
        try:
            config, chain = _prepared_chain(settings)
        except SettingsError as error:
            raise SettingsError(Message(f"{who}: ", error)) from None
        with ExitStack() as stack:
            is_shared = work.folder.is_dir()
            if not is_shared:
                scratch = stack.enter_context(tempfile.TemporaryDirectory())
                work = replace(work, folder=Path(scratch))
            worker = stack.enter_context(closing(Worker(work, config, chain)))
            outcome = worker.do(span)
            if is_shared or not isinstance(outcome, Journal):
                return outcome, None
            return outcome, outcome.path.read_bytes()
    except SipmrecoError as error:
        return error


def _received(answer: tuple[Outcome, bytes | None] | SipmrecoError, folder: Path) -> Outcome:
    """The outcome of `_task`, with the journal saved in `folder` if the worker has sent it."""
    if isinstance(answer, SipmrecoError):
        raise answer
    outcome, content = answer
    if isinstance(outcome, Journal) and content is not None:
        outcome = replace(outcome, path=folder / outcome.path.name)
        with writing(folder):
            outcome.path.write_bytes(content)
    return outcome
