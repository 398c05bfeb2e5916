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
from sipmreco._survey.learning import learn_from_files


def settle(array: InMemory, tables: Tables) -> Config:
    """The resolved settings, learnt as they would be from a file with the same entries."""
    if tables.get("reco", {}).get("settled"):
        tables = over_stored(array.given.stored, tables)
    return learn_from_files(tables, [array])


def reconstruct_array(array: InMemory, tables: Tables) -> tuple[ak.Array, Config, Chain]:
    """One record for each entry, with the resolved settings and the chain that made them."""
    config = settle(array, tables)
    chain = make_chain(config)
    source = ArraySource(array.given, config.input)
    whole = ChunkSize(max(1, source.n_entries))
    (records,) = event_loop(source, chain, 0, source.n_entries, whole)
    return records, config, chain
