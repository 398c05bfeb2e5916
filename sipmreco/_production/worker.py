"""Running the event loop over one span, and saving each chunk to a journal."""

import secrets
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar

import awkward as ak

from sipmreco._chain.chain import Chain
from sipmreco._chain.chunks import ChunkSize
from sipmreco._errors import InputError, may_be_skipped
from sipmreco._hooks.source import Source
from sipmreco._io.columns import Layout
from sipmreco._io.output import writing
from sipmreco._io.schema import to_rows
from sipmreco._io.urls import redact
from sipmreco._loop import event_loop
from sipmreco._production import journal
from sipmreco._production.journal import Journal
from sipmreco._production.plan import Span
from sipmreco._settings.config import Config
from sipmreco._settings.sources import open_source

_SPAN_ENTRIES = 2**17

Kept = TypeVar("Kept")
Outcome = Journal | Span
"""The results of a span, or the record that its input is skipped."""


@dataclass(frozen=True)
class Work:
    """What all spans of a run have in common."""

    layout: Layout
    folder: Path
    prefix: str
    chunk: int | None


def share_out(spans: Sequence[Span], n_workers: int) -> Iterator[Span]:
    """Cut the spans into pieces for the workers to take in turn.

    Long ones come first, so that few baskets are read twice, and short ones last, to end together.
    """
    left = sum(span.size for span in spans)
    shortest = left // (32 * n_workers) + 1
    for span in spans:
        start = span.start
        while start < span.stop:
            fair = left if n_workers == 1 else max(left // (2 * n_workers), shortest)
            stop = min(start + min(fair, _SPAN_ENTRIES), span.stop)
            yield span.between(start, stop)
            left -= stop - start
            start = stop


class ChunkWorker(ABC, Generic[Kept]):
    """Does spans one after another, in one thread, and keeps its input open between them."""

    def __init__(self, config: Config, chain: Chain, chunk_entries: int | None) -> None:
        self._config = config
        self._chain = chain
        self._source: Source | None = None
        self._index = -1
        self._chunk_entries = chunk_entries
        self._chunk = ChunkSize(chunk_entries)

    @abstractmethod
    def keep(self, span: Span, chunks: Iterable[ak.Array]) -> Kept:
        """Take the records of `span`, chunk by chunk."""

    def do(self, span: Span, advance: Callable[[int], None] = lambda entries: None) -> Kept | Span:
        """Reconstruct `span`, or mark it as skipped if it has damage that may be skipped.

        `advance` is called with the number of entries in each chunk, and may raise to stop.
        """
        start = span.start
        source = None

        def chunks(source: Source) -> Iterator[ak.Array]:
            nonlocal start
            for records in event_loop(source, self._chain, start, span.stop, self._chunk):
                yield records
                advance(len(records))
                start += len(records)

        try:
            source = self._open(span)
            return self.keep(span, chunks(source))
        except InputError as error:
            message = redact(str(error))
            message = message if span.name in message else f"{span.name}: {message}"
            # The input could be opened when the run was planned, so that is no fault of the file.
            is_damage = source is not None and may_be_skipped(error)
            if not (self._config.input.skip_bad_inputs and is_damage):
                raise type(error)(message) from None
            advance(span.stop - start)
            return span.skipped(message)

    def close(self) -> None:
        """Release the input."""
        source = self._source
        self._source = None
        if source is not None:
            source.close()

    def _open(self, span: Span) -> Source:
        """The input of this span, which must still be the file that the plan has seen."""
        if self._source is None or span.index != self._index:
            self.close()
            self._source = open_source(span.path, self._config.tables)
            self._index = span.index
            self._chunk = ChunkSize(self._chunk_entries)
        if (self._source.uuid, self._source.n_entries) != (span.uuid, span.n_entries):
            raise InputError("the file has changed since the run was prepared")
        return self._source


class Worker(ChunkWorker[Journal]):
    """Writes a journal for each span."""

    def __init__(self, work: Work, config: Config, chain: Chain) -> None:
        super().__init__(config, chain, work.chunk)
        self._work = work

    def keep(self, span: Span, chunks: Iterable[ak.Array]) -> Journal:
        """Append each chunk as it comes."""
        path = self._work.folder / f"{self._work.prefix}{secrets.token_hex(8)}"
        copied = self._config.output.copy_branches
        start = span.start
        for records in chunks:
            stop = start + len(records)
            rows = to_rows(self._work.layout, self._chain.fields, copied, records)
            with writing(self._work.folder), path.open("ab") as file:
                journal.append(file, span.index, start, stop, rows)
            start = stop
        return Journal(span.index, span.start, span.stop, path)
