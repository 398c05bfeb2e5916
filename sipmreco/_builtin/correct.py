"""The correction stage: from the ideal SiPM's light to the real one's."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from sipmreco._builtin.spans import Spans, charge_extents, gate_spans, pulse_spans
from sipmreco._hooks.detector import cells_of, response_of
from sipmreco._io.columns import from_lists
from sipmreco._physics import quality
from sipmreco._physics.correction.ratio import ratio_iteration
from sipmreco._physics.correction.solving import Corrected, corrected_light
from sipmreco._physics.jit import Floats, Ints
from sipmreco._physics.sensor.cell_table import CellTable
from sipmreco._physics.sensor.cohorts import population_table
from sipmreco._physics.sensor.response import outline
from sipmreco._physics.sensor.steady import loss_per_pe_ns, steady_state, unexplained_noise
from sipmreco.plugin import Batch, Field, Flag, Run, Settings, Stage

_HOPELESS = Flag.UNRESOLVED | Flag.OVERRANGE
_NO_LIMIT = 1e100
"""Where no scan has set one. Infinity times a charge of zero would be no number."""
_FAINT_SAMPLES = 512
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
        Field("gate_n_photons", "photons", "Those that arrived in the gate", per="gate"),
        Field("gate_n_photons_err", "photons", "Their statistical error", "float32", per="gate"),
        Field("pulse_n_photons", "photons", "Those of the pulse", per="pulse"),
        Field("pulse_n_photons_err", "photons", "Their statistical error", "float32", per="pulse"),
    )

    def __init__(self, settings: Settings, run: Run) -> None:
        super().__init__(settings, run)
        self._pde = np.array([detector.sensor.pde for detector in run.detectors])
        self._cells = cells = [cells_of(detector) for detector in run.detectors]
        self._shot_noise = np.array(
            [steady_state(own).shot_noise if own.saturates else np.inf for own in cells]
        )
        self._loss_per_pe_ns = functools.cache(lambda: np.array(list(map(loss_per_pe_ns, cells))))
        limits = [(d.sensor.checked_photons, d.sensor.checked_correction) for d in run.detectors]
        self._checked = np.nan_to_num(np.array(limits, np.float64), nan=_NO_LIMIT)
        self._tails_ns = np.array([outline(response_of(d).shape, 1.0).tail for d in run.detectors])
        self._table = functools.lru_cache(maxsize=64)(functools.partial(population_table, cells))
        self._photons_per_pe = functools.lru_cache(maxsize=64)(self._faint_photons_per_pe)

    def _faint_photons_per_pe(self, sample_ns: float) -> Floats:
        """For each detector, the photons that one more p.e. of faint light stands for."""
        rows = np.repeat(np.arange(len(self._cells)), 2)
        total_pe = np.tile([1.0, 2.0], len(self._cells))
        charge_pe = np.outer(total_pe, np.full(_FAINT_SAMPLES, 1 / _FAINT_SAMPLES))
        extents = np.tile([0, _FAINT_SAMPLES], (len(rows), 1))
        ones = np.ones(len(rows))
        light = corrected_light(self._table(sample_ns), rows, charge_pe, extents, ones, ones, ones)
        return np.asarray(light.photons[1::2] - light.photons[::2])

    def process(self, batch: Batch) -> dict[str, Any]:
        paper, spans = self.run.preset == "paper", list(self._spans(batch))
        whole_profile = paper or "profile" in self.run.wanted
        light = corrected_light(
            self._table(batch.sample_ns),
            batch.rows,
            batch["charge_pe"],
            extents := charge_extents(batch),
            batch["resolution"],
            batch["noise_pe"],
            batch["n_pe_err"] / (np.abs(batch["n_pe"]) + 1),
            profile=whole_profile or bool(spans),
            only_within_extents=not whole_profile,
        )
        if paper:
            self._iterate_monte_carlo(batch, light)
        error = _error(light.photons, light.variance, batch["n_pe"], batch["n_pe_err"])
        doubts = self._doubts(
            batch, slice(None), batch.lengths, batch["n_pe"], light.photons, error
        )
        fields = {
            "n_photons": light.photons,
            "n_photons_err": error,
            "n_incident": light.photons / self._pde[batch.rows],
            "flags": light.watches["flag_bits"] | doubts,
        }
        for own in spans:
            fields |= own.fields(**self._count(batch, light, extents, own))
        return fields | ({"profile": light.profile} if "profile" in self.run.wanted else {})

    def _spans(self, batch: Batch) -> Iterator[Spans]:
        if "gate_n_photons" in self.run.wanted and self.run.gates:
            yield gate_spans(self.run, batch)
        if "pulse_n_photons" in self.run.wanted:
            yield pulse_spans(*from_lists(batch["pulse_start"]), batch.lengths)

    def _count(self, batch: Batch, light: Corrected, extents: Ints, spans: Spans) -> dict[str, Any]:
        """The photons, their error and the flags of each gate or pulse."""
        photons, watches = spans.sums(light.profile, extents), light.watches
        if f"{spans.per}_faint_pe" in batch.fields:
            per_pe = self._photons_per_pe(batch.sample_ns)[batch.rows[spans.owners]]
            photons += per_pe * spans.values(batch, "faint_pe")
        variance = np.maximum(0.0, spans.sums(light.variance_profile, extents))
        if self.run.preset == "paper":
            variance = _paper_variance(variance, photons)
        n_pe, n_pe_err = spans.values(batch, "n_pe"), spans.values(batch, "n_pe_err")
        lasting = quality.LASTING_TAILS * self._tails_ns[batch.rows] / batch.sample_ns
        start = watches["first_sample"] - 1 - 2 * batch["resolution"]
        is_hit = spans.overlap(start, watches["stop_sample"] + lasting)
        error = _error(photons, variance, n_pe, n_pe_err)
        samples = np.minimum(spans.stop, batch.lengths[spans.owners]) - spans.start
        doubts = self._doubts(batch, spans.owners, samples, n_pe, photons, error)
        flags = watches["flag_bits"][spans.owners] * is_hit | doubts
        return {"n_photons": photons, "n_photons_err": error, "flags": flags}

    def _doubts(
        self, batch: Batch, owners: Any, samples: Any, n_pe: Floats, photons: Floats, error: Floats
    ) -> Any:
        """The flags for what the settings lack: steady light, and a check of this brightness.

        A count is meant to hold all the light that arrives in so many `samples`.
        """
        rows, flags = batch.rows[owners], np.zeros(len(photons), np.int64)
        if (self._checked < _NO_LIMIT).any():
            flags |= quality.is_unchecked(photons, n_pe, *self._checked[rows].T) * int(
                Flag.UNCHECKED
            )
        if np.any(batch.fields.get("shot_noise", 0.0)):
            pe_per_ns = unexplained_noise(batch["shot_noise"][owners], self._shot_noise[rows])
            loss = pe_per_ns * self._loss_per_pe_ns()[rows]
            steady_pe = pe_per_ns * samples * batch.sample_ns
            # What a run without light shows belongs to the baseline, and no count misses it.
            measured = [n for n, noise in (self.run.noise or {}).items() if noise.is_calibrated]
            steady_pe[np.isin(batch["channel"][owners], measured)] = 0.0
            is_moved = quality.is_moved_by_steady_light(loss, steady_pe, n_pe, photons, error)
            flags |= is_moved * int(Flag.NO_BASELINE)
        return flags

    def _iterate_monte_carlo(self, batch: Batch, light: Corrected) -> None:
        """Replace the counts for which the iteration has a fixed point; keep the flags."""
        table = self._table(batch.sample_ns)
        chosen = np.flatnonzero(light.watches["flag_bits"] & _HOPELESS == 0)
        seeds = np.column_stack(
            [np.full(len(batch), self.run.seed), batch["entry"], batch["channel"]]
        )
        profile, converged = ratio_iteration(
            CellTable(table.sensors, table.pde),
            self._cells,
            batch.rows[chosen],
            batch["charge_pe"][chosen],
            batch.lengths[chosen],
            batch.sample_ns,
            seeds[chosen],
        )
        # Negative charge is noise, which no photon can stand for: it stays as the model has it.
        sensors = table.sensors[batch.rows[chosen], None]
        is_negative = batch["charge_pe"][chosen] < -sensors["steady_pe_per_ns"] * batch.sample_ns
        profile = np.where(is_negative, light.profile[chosen], profile)
        light.profile[chosen[converged]] = profile[converged]
        light.variance[:] = _paper_variance(light.variance, light.photons)
        # A running sum does not depend on how far the rows are padded; numpy's pairwise one does.
        light.photons[chosen[converged]] = profile[converged].cumsum(axis=1)[:, -1]
        failed = chosen[~converged]
        light.watches["flag_bits"][failed] |= Flag.MISFIT
        light.watches["first_sample"][failed], light.watches["stop_sample"][failed] = (
            0,
            batch.lengths[failed],
        )


def _paper_variance(variance: Floats, photons: Floats) -> Floats:
    return 2 * variance + (_STOPPING_ERROR * photons) ** 2


def _error(photons: Floats, variance: Floats, n_pe: Floats, n_pe_err: Floats) -> Floats:
    """Electronic noise is magnified as the charge is, where there is charge to speak of."""
    floor_pe = 10 * n_pe_err + 1e-300
    magnified = (np.abs(photons) + floor_pe) / (np.abs(n_pe) + floor_pe)
    return np.asarray(np.minimum(np.sqrt(variance + (magnified * n_pe_err) ** 2), 1e30))
