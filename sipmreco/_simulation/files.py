"""Writing a simulation to a ROOT file."""

import numpy as np
import tomli_w

from sipmreco._io.output import whole_root_file
from sipmreco._io.root.stored import SIMULATION_FORMAT_VERSION
from sipmreco._simulation.simulator import Simulator


def write_simulation(simulator: Simulator, output: str, *, overwrite: bool) -> None:
    """Write the waveforms and their truth as the tree `events`, and the settings as `meta`."""
    with whole_root_file(output, overwrite=overwrite) as directory:
        tree = None
        for piece in simulator.pieces():
            if tree is None:
                types = {
                    name: np.dtype((values.dtype, values.shape[1:]))
                    for name, values in piece.items()
                }
                tree = directory.mktree("events", types)
            if len(piece["waveform"]):
                tree.extend(piece)
        meta = directory.mktree(
            "meta", {"format_version": np.int32, "kind": "string", "settings": "string"}
        )
        meta.extend(
            {
                "format_version": np.array([SIMULATION_FORMAT_VERSION], np.int32),
                "kind": ["simulation"],
                "settings": [tomli_w.dumps(simulator.stored_tables)],
            }
        )
