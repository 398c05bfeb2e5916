"""Outputs with counts that a test has chosen, for light of any pattern at little cost."""

import uuid

import numpy as np
import tomli_w

from sipmreco._io.columns import Column
from sipmreco._io.output import whole_root_file
from sipmreco._io.reco_file import MetaRow, describe_layout, write_trees


def grid(n_columns, n_rows):
    """x and y in units of the pitch, around the middle."""
    rows, columns = np.divmod(np.arange(n_columns * n_rows), n_columns)
    return columns - (n_columns - 1) / 2, rows - (n_rows - 1) / 2


def placed(x, y):
    """The settings that give these positions."""
    places = enumerate(zip(x.tolist(), y.tolist(), strict=True))
    return {"channels": {str(n): {"input": {"x_mm": a, "y_mm": b}} for n, (a, b) in places}}


def branches_for(random, mean_photons, onset_ns=90.0):
    """[entry][channel]: Poisson light, on sensors that differ by 10 % and have dark counts."""
    shape = mean_photons.shape
    photons = random.poisson(mean_photons * random.lognormal(0, 0.1, shape[1]))
    dark = random.poisson(0.1 * random.lognormal(0, 0.3, shape[1]), shape)
    flash_ns = np.where(photons > 0, onset_ns + random.exponential(1, shape), np.inf)
    first_ns = np.minimum(flash_ns, np.where(dark > 0, random.uniform(0, 380, shape), np.inf))
    counts = (photons + dark) + np.sqrt(photons + dark) * random.normal(0, 0.2, shape)
    return {
        "n_photons": counts,
        "n_pe": counts.copy(),
        "time_ns": np.where(np.isinf(first_ns), -1, first_ns),
        "pedestal": random.normal(400, 0.1, shape),
        "noise": np.tile(1.5 * random.lognormal(0, 0.1, shape[1]), (shape[0], 1)),
        "flags": np.zeros(shape, np.uint32),
    }


def write_output(path, branches, settings=None, input_name="run.root", repeats=1):
    """Branches of the shape [entry][channel], which follow each other `repeats` times."""
    n_entries, n_channels = branches["flags"].shape
    branches = {"channel": np.tile(np.arange(n_channels), (n_entries, 1))} | branches
    counter = Column("n_waveforms", "int32")
    lists = [Column(name, one.dtype.name, counter=counter.name) for name, one in branches.items()]
    rows = {column.name: column.conform(branches[column.name]) for column in lists}
    rows[counter.name] = counter.conform(np.full(n_entries, n_channels))
    layout = (counter, *lists)
    meta = MetaRow(
        settings=tomli_w.dumps({"format_version": 1} | (settings or {})),
        versions="",
        branches=describe_layout(layout),
        input=input_name,
        uuid=str(uuid.uuid5(uuid.NAMESPACE_URL, input_name)),
        input_index=0,
        input_entries=repeats * n_entries,
        entry_start=0,
        entry_stop=repeats * n_entries,
        skipped=False,
        skip_reason="",
        run_id=input_name,
        part=0,
        n_parts=0,
    )
    with whole_root_file(path, overwrite=True) as directory:
        write_trees(directory, layout, [(meta, [rows] * repeats)])
    return path
