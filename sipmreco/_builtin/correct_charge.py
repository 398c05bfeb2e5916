"""The stage that turns a bare charge into photons."""

import math
from typing import Any

import numpy as np

from sipmreco._builtin.checked_limits import CheckedLimits
from sipmreco._builtin.correct import COUNT_FIELDS
from sipmreco._builtin.known_light import MadeOnce, kinds_of, rough_photons, source_of, steady_v
from sipmreco._hooks.detector import compression_of, response_of
from sipmreco._hooks.readout import common_key
from sipmreco._physics.light.charge_curve import charge_curve
from sipmreco._physics.light.charge_lookup import blank_curves, look_up
from sipmreco._physics.light.integrator import Integrator
from sipmreco.plugin import Batch, Field, Flag, Run, Settings, Stage


class CorrectCharge(Stage):
    """Counts the photons of `[light]` from a charge alone; the chain for `input.charge_branch`."""

    needs = ("n_pe", "n_pe_err")
    gives = (
        *COUNT_FIELDS,
        Field("light_err_photons", "photons", "From the errors of shape and pulse", stored=False),
    )

    def __init__(self, settings: Settings, run: Run) -> None:
        super().__init__(settings, run)
        self._pde = np.array([detector.sensor.pde for detector in run.detectors])
        self._checked = CheckedLimits(run.detectors)
        self._kinds, self._rows = kinds_of(run)
        self._with_errors = "n_photons_err" in run.wanted
        # An empty charge needs no curve, and these give it zero photons.
        self._curves = blank_curves(len(self._rows))
        self._rough_photons = np.full(len(self._rows), np.inf)
        self._prepare = MadeOnce(self._tabulate)

    def _tabulate(self, kind: int) -> None:
        """Fill in the curve of one kind of channel."""
        detector = self.run.detectors[self._rows[kind]]
        light = self.run.lights[self._rows[kind]]
        integrator = Integrator(
            response_of(detector),
            compression_of(detector),
            steady_v(detector),
            light.gate_ns or math.inf,
            light.pe_gate_ns or math.inf,
        )
        tail_err = common_key(detector.readout, "tail_err") or 0.0
        source = source_of(detector, light)
        curve = charge_curve(source, integrator, tail_err, with_errors=self._with_errors)
        self._curves.points[kind] = curve.points[0]
        self._curves.ends[kind] = curve.ends[0]
        self._rough_photons[kind] = rough_photons(detector, light, integrator.gate_ns)

    def process(self, batch: Batch) -> dict[str, Any]:
        """Read each charge's photons off its channel's curve."""
        kinds = self._kinds[batch.rows]
        is_there = batch.lengths > 0
        for kind in np.flatnonzero(np.bincount(kinds[is_there])).tolist():
            self._prepare(kind)
        n_pe = batch["n_pe"]
        counts = look_up(self._curves, kinds, n_pe, batch["n_pe_err"])
        flags = counts.flags | self._checked.flags(batch.rows, counts.photons, n_pe)
        flags[counts.photons > self._rough_photons[kinds]] |= Flag.UNCHECKED
        return {
            "n_photons": counts.photons,
            "n_photons_err": counts.photons_err,
            "n_incident": counts.photons / self._pde[batch.rows],
            "light_err_photons": counts.light_err_photons,
            "flags": flags * is_there,
        }
