"""A sipmreco stage that corrects saturation as if no cell recharged during the flash."""

from typing import Any

import numpy as np
import pydantic

from sipmreco.plugin import Batch, Field, Flag, Run, Settings, Stage, hookimpl

_FULLEST = 0.99


class StaticSettings(Settings):
    """The keys of `[static]`."""

    effective_cells: float | None = pydantic.Field(
        None, ge=1, description="N; by default the cells that light reaches"
    )


class Static(Stage):
    """The static inversion -N ln(1 - x/N), in place of `correct`."""

    Settings = StaticSettings
    channel_keys = ("effective_cells",)
    needs = ("n_pe", "n_pe_err")
    gives = (
        Field("n_photons", "photons", "By the static formula, without crosstalk"),
        Field("n_photons_err", "photons", "From noise, and from cells hit twice", "float32"),
    )

    def __init__(self, settings: StaticSettings, run: Run) -> None:
        super().__init__(settings, run)
        sensors = [detector.sensor for detector in run.detectors]
        lit = [s.cells * s.in_parallel * s.in_series * s.illuminated_fraction for s in sensors]
        pairs = zip(run.settings, lit, strict=True)
        self._cells = np.array([own.effective_cells or cells for own, cells in pairs])
        self._photons_per_pe = np.array([1 - s.crosstalk / (1 - s.crosstalk) for s in sensors])

    def process(self, batch: Batch) -> dict[str, Any]:
        """Invert each waveform's whole charge."""
        cells, per_pe = self._cells[batch.rows], self._photons_per_pe[batch.rows]
        fired = np.minimum(batch["n_pe"] / cells, _FULLEST)
        per_cell = -np.log1p(-fired)
        hit_twice = cells * np.maximum(0.0, fired / (1 - fired) - per_cell)
        variance = hit_twice + (batch["n_pe_err"] / (1 - fired)) ** 2
        return {
            "n_photons": per_pe * cells * per_cell,
            "n_photons_err": np.minimum(per_pe * np.sqrt(variance), 1e30),
            "flags": (fired >= _FULLEST) * int(Flag.OVERRANGE),
        }


@hookimpl
def sipmreco_stages() -> dict[str, type[Stage]]:
    """Offer the stage under the name `static`."""
    return {"static": Static}
