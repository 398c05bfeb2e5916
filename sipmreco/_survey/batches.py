"""A survey's waveforms as batches, and by channel."""

from collections.abc import Iterable, Iterator

import numpy as np

from sipmreco._chain.charges import make_batcher
from sipmreco._physics.jit import Ints
from sipmreco._settings.config import Config
from sipmreco._survey.sampler import Survey
from sipmreco.plugin import Batch


def survey_batches(config: Config, survey: Survey) -> list[Batch]:
    """The mended waveforms, in one batch for each time step and width."""
    batcher = make_batcher(config)
    return joined(batch for piece in survey for _, batch in batcher.batches(*piece))


def joined(batches: Iterable[Batch]) -> list[Batch]:
    """The `batches` joined into one for each time step and width."""
    groups: dict[tuple[float, int], list[Batch]] = {}
    for batch in batches:
        width = batch["samples"].shape[1] if "samples" in batch.fields else 0
        groups.setdefault((batch.sample_ns, width), []).append(batch)
    return [_concatenated(group) for group in groups.values()]


def _concatenated(group: list[Batch]) -> Batch:
    """One batch with the waveforms of all in the `group`, which share their time step and width."""
    fields = {name: np.concatenate([batch[name] for batch in group]) for name in group[0].fields}
    lengths = np.concatenate([batch.lengths for batch in group])
    rows = np.concatenate([batch.rows for batch in group])
    return Batch(fields, group[0].sample_ns, lengths, rows)


def by_channel(batch: Batch) -> Iterator[tuple[int, Ints]]:
    """Each channel's number, with the positions of its waveforms that are not empty."""
    usable = np.flatnonzero(batch.lengths > 0)
    usable = usable[np.argsort(batch["channel"][usable], kind="stable")]
    numbers, firsts = np.unique(batch["channel"][usable], return_index=True)
    return zip(numbers.tolist(), np.split(usable, firsts[1:]), strict=False)
