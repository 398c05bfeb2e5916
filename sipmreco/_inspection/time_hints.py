"""Branches that may give the time step. They are only suggested: a wrong step scales all counts."""

import re

import numpy as np

from sipmreco._inspection.report import assignment
from sipmreco._io.root import graphs
from sipmreco._io.root.choosing import Content, classify
from sipmreco._io.root.input_keys import NS_PER_UNIT
from sipmreco._io.root.tables import InputColumn, Table

_STEP_NAME = re.compile(
    r"(?<![a-z])(dt|t_?step|t_?bin|t_?samp)(?![a-z])|x_?incr|horiz\w*(interval|scale)"
    r"|(time|sampl[a-z]*)_?(step|interval|period|width|incr|res|bin|delta|spacing|time|[mnup]s$)"
    r"|delta_?t|per_?sample"
)
_USUAL_STEPS_NS = (0.02, 20.0)
_UNITS = '"s", "ms", "us", "ns" or "ps"'


def time_hints(table: Table) -> list[str]:
    """Lines of settings for the user to check."""
    if table.kind == graphs.KIND:
        return ["In place of sample_ns, the x axis can give the times:", _unit(table.column("x"))]
    found = [c for c in table.columns if c.is_array and classify(table, c) is Content.TIME]
    found += [c for c in table.columns if c.dtype.kind in "iuf" and _is_step(c, table.n_entries)]
    if not found:
        return []
    best = max(found, key=lambda column: column.dtype.kind == "f")  # a sample number is no time
    lead = "In place of sample_ns, a branch can give the times:"
    return [lead, assignment("time_branch", best.name), _unit(best)]


def _is_step(column: InputColumn, n_entries: int) -> bool:
    if not _STEP_NAME.search(column.name.lower()):
        return False
    values = column.read(0, min(n_entries, 8)).values
    return bool(len(values) and values.min() > 0 and values.max() < 1.02 * values.min())


def _unit(column: InputColumn) -> str:
    """The hint for `time_unit`, with the unit that would make the step a digitizer's usual one."""
    values = column.read(0, 1).values.astype(np.float64)[:64]
    steps = np.diff(values) if len(np.unique(values)) > 2 else values
    step = float(np.median(steps)) if len(steps) else 0.0
    for unit, ns in NS_PER_UNIT.items():
        if _USUAL_STEPS_NS[0] <= step * ns < _USUAL_STEPS_NS[1]:
            return f'time_unit =   # {_UNITS}; "{unit}" makes the step {step * ns:.4g} ns'
    return f"time_unit =   # {_UNITS}"
