"""What a run will do: its settings, its inputs and their entry ranges, and its branches."""

import hashlib
import json
import logging
import math
import tomllib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from importlib import metadata
from pathlib import Path
from typing import Any

import tomli_w

from sipmreco._chain.chain import Chain
from sipmreco._chain.conditioned import make_chain
from sipmreco._errors import AbsentError, InputError, blamed_input, may_be_skipped
from sipmreco._hooks.settings_base import Tables
from sipmreco._io.columns import Layout
from sipmreco._io.reco_file import MetaRow, describe_layout
from sipmreco._io.schema import find_layout
from sipmreco._io.urls import is_url, public_name, redact
from sipmreco._settings.config import Config, check_tables
from sipmreco._settings.registry import versions
from sipmreco._settings.remarks import describe_detectors
from sipmreco._settings.sources import open_source
from sipmreco._survey.learning import learn_from_files

LIBRARIES = ("numpy", "numba", "uproot")
"""Their versions are recorded, but may differ between parts: they change only last digits."""

_log = logging.getLogger("sipmreco")


@dataclass(frozen=True, kw_only=True)
class Span:
    """The unit of work for threads, dask and batch jobs: an input and a range of its entries."""

    index: int
    path: str = field(repr=False)
    """What to open. A URL may hold a token, so only `name` is ever shown."""
    name: str
    uuid: str = ""
    n_entries: int = 0
    start: int = 0
    stop: int = 0
    skip_reason: str = ""

    @property
    def size(self) -> int:
        """The number of entries in the range."""
        return self.stop - self.start

    def between(self, start: int, stop: int) -> "Span":
        """Another range of the same input."""
        return replace(self, start=start, stop=stop)

    def skipped(self, reason: str) -> "Span":
        """The record of this input being left out."""
        return replace(self, start=0, stop=0, skip_reason=reason)

    def portable(self) -> "Span":
        """The span with an absolute path, for a process with another working directory."""
        return self if is_url(self.path) else replace(self, path=str(Path(self.path).absolute()))


@dataclass(frozen=True, kw_only=True)
class Plan:
    """All that decides the content of one output."""

    settings: str
    """Resolved, as TOML."""
    packages: dict[str, str]
    """The versions of the packages that compute the result."""
    layout: Layout
    spans: tuple[Span, ...]
    job_set: str = ""
    """For one part of a set of batch jobs: the identity of the whole set."""
    part: int = 0
    n_parts: int = 0

    @property
    def run_id(self) -> str:
        """A hash that runs with the same result share, whatever their inputs are called."""
        if self.job_set:
            return self.job_set
        inputs = [(span.uuid, span.n_entries, span.start, span.stop) for span in self.spans]
        packages = sorted(self.packages.items())
        return digest([self.settings, packages, describe_layout(self.layout), inputs])

    def meta_rows(self, spans: Iterable[Span]) -> list[MetaRow]:
        """The rows of `meta` for spans of this plan."""
        installed = tomli_w.dumps(versions() | {name: metadata.version(name) for name in LIBRARIES})
        branches = describe_layout(self.layout)
        run_id = self.run_id
        return [
            MetaRow(
                settings=self.settings,
                versions=installed,
                branches=branches,
                input=span.name,
                uuid=span.uuid,
                input_index=span.index,
                input_entries=span.n_entries,
                entry_start=span.start,
                entry_stop=span.stop,
                skipped=bool(span.skip_reason),
                skip_reason=span.skip_reason,
                run_id=run_id,
                part=self.part,
                n_parts=self.n_parts,
            )
            for span in spans
        ]


def digest(data: Any) -> str:
    """A hash of 16 hexadecimal digits, for anything that JSON can hold."""
    return hashlib.sha256(json.dumps(data).encode()).hexdigest()[:16]


def differing_settings(one: str, other: str, ignored: Sequence[str] = ()) -> str:
    """The keys in which two TOML texts differ, for a message; empty if there are none."""

    def flat(table: Tables, prefix: str = "") -> Iterator[tuple[str, Any]]:
        for key, value in table.items():
            if isinstance(value, dict):
                yield from flat(value, f"{prefix}{key}.")
            else:
                yield prefix + key, value

    if one == other:
        return ""
    first = dict(flat(tomllib.loads(one)))
    second = dict(flat(tomllib.loads(other)))
    keys = [key for key in first | second if not _is_alike(first.get(key), second.get(key))]
    keys = [key for key in keys if key not in ignored]
    return ", ".join(keys[:6]) + (", ..." if len(keys) > 6 else "")


def _is_alike(one: Any, other: Any) -> bool:
    """Whether two settings have the same value, but for rounding.

    The last digits of a computed value, such as an estimated capacitance, vary with the CPU.
    """
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=1e-12)
    return bool(one == other)


def make_plan(paths: Sequence[str], tables: Tables) -> tuple[Plan, Config, Chain]:
    """Open every input, and settle all that is learnt from data.

    Returns the plan, the resolved settings, and the chain of stages that these give.
    """
    inputs = _Inputs(paths, check_tables(tables, paths[0]).skip_bad_inputs)
    config = inputs.learn(tables)
    if live := [row.tables for row in config.rows if not row.input.dead]:
        when = "at first, " if "conditions" in config.tables else ""
        _log.info("%s%s", when, describe_detectors(live))
    for note in config.notes:
        _log.warning("%s", note)
    chain = make_chain(config)
    samples = []
    for span in inputs.usable():
        with inputs.examining(span), open_source(span.path, config.tables) as source:
            source.read(0, 0, chain.branches)  # refuses an input that lacks one of them
            samples.append((span.name, source.read(0, 0, config.output.copy_branches)))
            inputs.spans[span.index] = replace(
                span, uuid=source.uuid, n_entries=int(source.n_entries)
            )
    _warn_of_copies(inputs.usable())
    installed = versions()
    plan = Plan(
        settings=tomli_w.dumps(config.tables),
        packages={name: installed[name] for name in sorted({"sipmreco", *config.plugin_packages})},
        layout=find_layout(chain.fields, samples),
        spans=_in_range(inputs.spans, config.input.entry_start, config.input.entry_stop),
    )
    return plan, config, chain


class _Inputs:
    """The inputs, of which bad ones are refused or, on request, marked as skipped."""

    def __init__(self, paths: Sequence[str], skip_bad: bool) -> None:
        self.spans = [
            Span(index=index, path=path, name=public_name(path)) for index, path in enumerate(paths)
        ]
        self._skip_bad = skip_bad

    def usable(self) -> list[Span]:
        return require_usable(self.spans)

    @contextmanager
    def examining(self, span: Span) -> Iterator[None]:
        """Take an `InputError` in this block for a fault of that input."""
        try:
            yield
        except InputError as error:
            self._skip(span, error)

    def learn(self, tables: Tables) -> Config:
        """The resolved settings. After each input that must be skipped, learning starts anew."""
        if self._skip_bad:
            self._skip_what_does_not_open(tables)
        while True:
            usable = {span.path: span for span in self.usable()}
            try:
                return learn_from_files(tables, list(usable))
            except InputError as error:
                path = blamed_input(error)
                if path is None:
                    raise
                self._skip(usable[path], error)

    def _skip_what_does_not_open(self, tables: Tables) -> None:
        """Mark the inputs that cannot be opened as skipped.

        A file that a server lacks counts as lost only if a neighbour of it can be read.
        """
        absent = {}
        folders_read = set()
        for span in self.usable():
            with self.examining(span):
                try:
                    open_source(span.path, tables).close()
                except AbsentError as error:
                    absent[span] = error
                else:
                    folders_read.add(span.name.rpartition("/")[0])
        for span, fault in absent.items():
            is_lost = span.name.rpartition("/")[0] in folders_read
            self._skip(span, InputError(str(fault)) if is_lost else fault)

    def _skip(self, span: Span, error: InputError) -> None:
        if not self._skip_bad or not may_be_skipped(error):
            raise error
        self.spans[span.index] = span.skipped(redact(str(error)))


def require_usable(spans: Sequence[Span]) -> list[Span]:
    """The spans that are not skipped. A run needs at least one."""
    usable = [span for span in spans if not span.skip_reason]
    if not usable:
        raise InputError(f"no input is usable: {spans[0].skip_reason}")
    return usable


def _warn_of_copies(spans: Iterable[Span]) -> None:
    """Warn of inputs that have the UUID of an earlier one."""
    first_with: dict[str, Span] = {}
    for span in spans:
        if not span.n_entries:
            continue
        first = first_with.setdefault(span.uuid, span)
        if first is not span:
            _log.warning(
                "warning: %s has the UUID of %s; if it is a copy, its events count twice",
                span.name,
                first.name,
            )


def _in_range(spans: Sequence[Span], start: int, stop: int | None) -> tuple[Span, ...]:
    """Each input's share of the entries `start` to `stop`, which count through all inputs."""
    total = sum(span.n_entries for span in spans)
    if start and start >= total:
        _log.warning(
            "warning: input.entry_start is %d, but there are only %d entries", start, total
        )
    if stop is None:
        stop = total
    shares = []
    before = 0
    for span in spans:
        start_within = min(max(start - before, 0), span.n_entries)
        stop_within = min(max(stop - before, 0), span.n_entries)
        shares.append(span.between(start_within, stop_within))
        before += span.n_entries
    return tuple(shares)
