"""A run over waveforms that are already in memory."""

import awkward as ak

from sipmreco._chain.chain import Chain
from sipmreco._chain.chunks import ChunkSize
from sipmreco._chain.conditioned import make_chain
from sipmreco._hooks.settings_base import Tables
from sipmreco._io.arrays import ArraySource, InMemory
from sipmreco._loop import event_loop
from sipmreco._settings.config import Config
from sipmreco._settings.stored import over_stored
from sipmreco._survey.learning import learn, learn_for_each_range
from sipmreco._survey.sampler import survey_of


def reconstruct_array(source: ArraySource, tables: Tables) -> tuple[ak.Array, Config, Chain]:
    """One record for each entry, with the resolved settings and the chain that made them."""
    tables = over_stored(source.stored_settings(), tables)
    if tables.get("conditions"):
        config = learn_for_each_range(tables, [InMemory(source)])
    else:
        config = learn(Config(tables), tables, survey_of(source))
    chain = make_chain(config)
    whole = ChunkSize(max(1, source.n_entries))
    (records,) = event_loop(source, chain, 0, source.n_entries, whole)
    return records, config, chain
