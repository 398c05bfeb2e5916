"""How much scratch space a batch job needs."""

import math
from collections.abc import Sequence

from sipmreco._chain.chain import Chain
from sipmreco._errors import InputError
from sipmreco._io.columns import Layout
from sipmreco._io.http import largest_download_bytes
from sipmreco._io.schema import to_rows
from sipmreco._production.plan import Span
from sipmreco._settings.config import Config
from sipmreco._settings.sources import open_source

_SAMPLED_ENTRIES = 16
_COPIES = 2  # the finished chunks, and the output that is made of them
_MARGIN = 2  # later entries may hold more waveforms or pulses
_KERNELS_AND_LOGS_MB = 200


def scratch_mb(
    parts: Sequence[Sequence[Span]], layout: Layout, config: Config, chain: Chain
) -> int:
    """The space for the largest part, from the results of a few entries of up to three parts."""
    filled = [span for part in parts for span in part if span.size]
    sampled = {filled[0], filled[len(filled) // 2], filled[-1]} if filled else set()
    entry_bytes = max((_entry_bytes(span, layout, config, chain) for span in sampled), default=0)
    most_entries = max(sum(span.size for span in part) for part in parts)
    result_bytes = _MARGIN * _COPIES * most_entries * entry_bytes
    data_mb = math.ceil((result_bytes + largest_download_bytes()) / 2**20)
    return _KERNELS_AND_LOGS_MB + data_mb


def _entry_bytes(span: Span, layout: Layout, config: Config, chain: Chain) -> float:
    """The mean size of an entry's results at the start of a span, before compression."""
    n_entries = min(span.size, _SAMPLED_ENTRIES)
    try:
        with open_source(span.path, config.tables) as source:
            waveforms = source.read(span.start, span.start + n_entries, chain.branches)
        records = chain.process(waveforms, span.start)
        rows = to_rows(layout, chain.fields, config.output.copy_branches, records)
    except InputError:
        return 0.0  # the job that meets this fault reports it
    return sum(values.nbytes for values in rows.values()) / n_entries
