"""The table `[gates]`: named windows on the arrival time of the light."""

import math
import re
from collections.abc import Collection
from typing import Any

from sipmreco._errors import SettingsError, suggestion
from sipmreco._settings.validation import as_table


def check_gates(
    table: Any, name: str, known: Collection[str] | None = None
) -> dict[str, tuple[float, float]]:
    """Each gate's start and stop in ns. A channel may move the `known` gates, but add none."""
    gates = {}
    for gate, edges in as_table(table, name).items():
        if not re.fullmatch(r"[a-z_][a-z0-9_]*", gate):
            raise SettingsError(
                f"{name}.{gate}: a gate's name starts its branches' names, so it must be of "
                "letters, digits and '_', and not begin with a digit"
            )
        if known is not None and gate not in known:
            raise SettingsError(f"{name}.{gate} is not in [gates]; {suggestion(gate, known)}")
        try:
            parts = re.split(r"[,:]", edges.strip("[] ")) if isinstance(edges, str) else edges
            start_ns, stop_ns = (math.nan if isinstance(p, bool) else float(p) for p in parts)
        except (TypeError, ValueError):
            start_ns = math.nan
            stop_ns = math.nan
        if not 0 <= start_ns < stop_ns < math.inf:
            raise SettingsError(
                f"{name}.{gate} = {edges!r}: write [start, stop] in ns after the first sample, "
                "with 0 <= start < stop"
            )
        gates[gate] = start_ns, stop_ns
    return gates
