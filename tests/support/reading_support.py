"""What the tests of reading share."""

from pathlib import Path

import numpy as np
import uproot
from fixtures import truth

from sipmreco._builtin.root_source import RootSource

FIXTURES = Path(__file__).parent / "fixtures"
WAVES = truth.waveforms()


def source(path, **settings):
    return RootSource(str(FIXTURES / path), RootSource.Settings(**settings))


def read_all(path, branches=(), **settings):
    with source(path, **settings) as opened:
        return opened.read(0, opened.n_entries, branches)


def rows(waveforms, values=None):
    values = waveforms.samples if values is None else values
    return [row.tolist() for row in np.split(values, waveforms.offsets[1:])[:-1]]


def write_trees(path, compression=uproot.ZLIB(1), **trees):  # noqa: B008 - immutable
    with uproot.recreate(path, compression=compression) as file:
        for name, branches in trees.items():
            file.mktree(name, branches)
    return path
