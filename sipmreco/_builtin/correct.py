"""The correction stage: from the ideal SiPM's light to the real one's."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sipmreco._hooks.detector import cells_of
from sipmreco._physics.correction.ratio import ratio_iteration
from sipmreco._physics.correction.solving import Corrected, corrected_light
from sipmreco._physics.sensor.cells import CellTable
from sipmreco._physics.sensor.cohorts import population_table
from sipmreco.plugin import Batch, Field, Flag, Run, Settings, Stage

_HOPELESS = Flag.UNRESOLVED | Flag.OVERRANGE
_STOPPING_ERROR = 0.003
"""The RMS that the paper's stopping rule leaves; its last simulation doubles the variance."""


class Correct(Stage):
    """Ratio correction for saturation and crosstalk; the paper preset iterates the Monte Carlo."""

    needs = ("charge_pe", "n_pe", "n_pe_err", "noise_pe", "resolution", "entry", "channel")
    gives = (
        Field("n_photons", "photons", "Those that a rested sensor would detect, without crosstalk"),
        Field("n_photons_err", "photons", "Its statistical error at a fixed true count", "float32"),
        Field("n_incident", "photons", "`n_photons` divided by the absolute PDE"),
        Field(
            "profile",
            "photons",
            "Arrivals in the step that ends with each sample",
            "float32",
            per_sample=True,
            stored=False,
        ),
    )

    def __init__(self, settings: Settings, run: Run) -> None:
        super().__init__(settings, run)
        self._pde = np.array([detector.sensor.pde for detector in run.detectors])
        cells = [cells_of(detector) for detector in run.detectors]
        self._table = functools.lru_cache(maxsize=64)(functools.partial(population_table, cells))

    def process(self, batch: Batch) -> dict[str, NDArray[Any]]:
        paper = self.run.preset == "paper"
        light = corrected_light(
            self._table(batch.sample_ns),
            batch.rows,
            batch["charge_pe"],
            batch.lengths,
            batch["resolution"],
            batch["noise_pe"],
            batch["n_pe_err"] / (np.abs(batch["n_pe"]) + 1),
            profile=paper or "profile" in self.run.wanted,
        )
        if paper:
            self._iterate_monte_carlo(batch, light)
        # Electronic noise is magnified as the charge is, where there is charge to speak of.
        floor_pe = 10 * batch["n_pe_err"] + 1e-300
        magnified = (np.abs(light.photons) + floor_pe) / (np.abs(batch["n_pe"]) + floor_pe)
        error = np.sqrt(light.variance + (magnified * batch["n_pe_err"]) ** 2)
        fields = {
            "n_photons": light.photons,
            "n_photons_err": np.minimum(error, 1e30),
            "n_incident": light.photons / self._pde[batch.rows],
            "flags": light.flags,
        }
        return fields | ({"profile": light.profile} if light.profile.shape[1] else {})

    def _iterate_monte_carlo(self, batch: Batch, light: Corrected) -> None:
        """Replace the counts for which the iteration has a fixed point; keep the flags."""
        table = self._table(batch.sample_ns)
        chosen = np.flatnonzero(light.flags & _HOPELESS == 0)
        seeds = np.column_stack(
            [np.full(len(batch), self.run.seed), batch["entry"], batch["channel"]]
        )
        profile, converged = ratio_iteration(
            CellTable(table.sensors, table.pde),
            batch.rows[chosen],
            batch["charge_pe"][chosen],
            batch.sample_ns,
            seeds[chosen],
        )
        # Negative charge is noise, which no photon can stand for: it stays as the model has it.
        profile += np.minimum(light.profile[chosen], 0.0) * (batch["charge_pe"][chosen] < 0)
        light.profile[chosen[converged]] = profile[converged]
        light.variance[:] = 2 * light.variance + (_STOPPING_ERROR * light.photons) ** 2
        # A running sum does not depend on how far the rows are padded; numpy's pairwise one does.
        light.photons[chosen[converged]] = profile[converged].cumsum(axis=1)[:, -1]
        light.flags[chosen[~converged]] |= Flag.MISFIT
