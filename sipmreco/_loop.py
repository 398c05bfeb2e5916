"""The event loop. Files, arrays, threads, dask and batch jobs all run this one."""

import time
from collections.abc import Iterator

import awkward as ak

from sipmreco._chain.chain import Chain
from sipmreco._chain.chunks import ChunkSize
from sipmreco._errors import InputError
from sipmreco.plugin import Source


def event_loop(
    source: Source, chain: Chain, start: int, stop: int, chunk: ChunkSize
) -> Iterator[ak.Array]:
    """The results for the entries `start` to `stop`, chunk by chunk, as one record for each entry.

    An empty range gives one empty chunk, so that the caller still learns the records' type.
    """
    while True:
        end = min(start + chunk.entries, stop)
        waveforms = source.read(start, end, chain.branches)
        if waveforms.n_entries != end - start:
            raise InputError(f"entries {start} to {end} were read as {waveforms.n_entries} entries")
        began = time.perf_counter()
        records = chain.process(waveforms, start)
        chunk.adapt(end - start, len(waveforms.samples), time.perf_counter() - began)
        yield records
        if end == stop:
            return
        start = end
