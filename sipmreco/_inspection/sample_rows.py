"""Recognising a tree with one row for each sample."""

import re

import numpy as np

from sipmreco._hooks.settings_base import Tables
from sipmreco._io.root.choosing import FEWEST_SAMPLES, may_number_channels
from sipmreco._io.root.sample_rows import event_starts
from sipmreco._io.root.tables import InputColumn, Table

_ROWS_SEEN = 2**17
_EVENT_NAME = re.compile(r"ev(en)?t|^ev|trig|shot|entry|wave.*(id|n)|record", re.IGNORECASE)


def guess_sample_rows(table: Table) -> tuple[Tables, list[InputColumn]]:
    """The keys that group the rows into events, and the columns that vary within these."""
    n_rows = min(table.n_entries, _ROWS_SEEN)
    scalars = [c for c in table.columns if not c.shape and c.dtype.kind in "iuf"]
    channels = [column for column in scalars if may_number_channels(column)]
    others = [column for column in scalars if column not in channels]

    def makes_even_events(column: InputColumn) -> bool:
        sizes = np.diff(np.append(event_starts(column, n_rows), n_rows))
        is_even = len(sizes) > 1 and np.median(sizes) >= max(FEWEST_SAMPLES, sizes.mean() / 2)
        return bool(is_even and np.percentile(sizes[:-1], 10) >= FEWEST_SAMPLES)

    markers = list(filter(makes_even_events, others))
    if not markers:
        return {}, []
    marker = max(markers, key=lambda column: bool(_EVENT_NAME.search(column.name)))
    keys = {"event_branch": marker.name}
    if channels:
        keys["channel_branch"] = channels[0].name
    n_events = len(event_starts(marker, n_rows))
    varying = [
        column
        for column in others
        if np.count_nonzero(np.diff(column.read(0, n_rows).values)) > 2 * n_events
    ]
    return keys, varying
