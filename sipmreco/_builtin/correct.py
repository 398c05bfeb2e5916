"""The correction stage: from the ideal SiPM's light to the real one's."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from sipmreco._builtin.checked_limits import CheckedLimits
from sipmreco._builtin.correctors import CircuitCorrector, model_correctors, paper_variance
from sipmreco._builtin.rough_counts import Counts, RoughCounts
from sipmreco._builtin.spans import Spans, charge_extents, gate_spans, pulse_spans
from sipmreco._hooks.detector import cells_of, has_circuit_model, response_of
from sipmreco._hooks.operating_points import points_of
from sipmreco._io.columns import from_lists
from sipmreco._physics import quality
from sipmreco._physics.correction.circuit_solver import Corrected
from sipmreco._physics.jit import Floats, Ints
from sipmreco._physics.sensor.cells import Cells
from sipmreco._physics.sensor.response import outline
from sipmreco._physics.sensor.steady import loss_per_pe_ns, steady_state, unexplained_noise
from sipmreco.plugin import Batch, Field, Flag, Run, Settings, Stage

COUNT_FIELDS = (
    Field("n_photons", "photons", "Those that a rested sensor would detect, without crosstalk"),
    Field("n_photons_err", "photons", "Its statistical error at a fixed true count", "float32"),
    Field("n_incident", "photons", "`n_photons` divided by the absolute PDE"),
)


class Correct(Stage):
    """Ratio correction for saturation and crosstalk; the paper preset iterates the Monte Carlo."""

    needs = ("charge_pe", "n_pe", "n_pe_err", "noise_pe", "resolution", "entry", "channel")
    gives = (
        *COUNT_FIELDS,
        Field(
            "profile",
            "photons",
            "Arrivals in the step that ends with each sample",
            "float32",
            per_sample=True,
            stored=False,
        ),
        Field(
            "linear_profile",
            "photons",
            "The same with its noise, which keeps sums and means unbiased",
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
        cells = [cells_of(detector) for detector in run.detectors]
        self._shot_noise = np.array(list(map(_shot_noise, cells)))
        self._loss_per_pe_ns = functools.cache(lambda: np.array(list(map(loss_per_pe_ns, cells))))
        self._checked = CheckedLimits(run.detectors)
        self._is_circuit = np.array([has_circuit_model(detector) for detector in run.detectors])
        self._circuit = CircuitCorrector(run.detectors)
        self._other_models = model_correctors(run.detectors)
        self._faint_of_rows = functools.lru_cache(maxsize=64)(self._faint_photons_per_pe)
        self._rough_counts = RoughCounts(run.detectors, self._solved)

    def _faint_photons_per_pe(self, sample_ns: float) -> Floats:
        """For each detector, the photons that one more p.e. of faint light stands for."""
        per_pe = self._circuit.faint_photons_per_pe(sample_ns)
        for corrector in self._other_models:
            per_pe[corrector.rows] = 1 / corrector.model.traits.faint_yield
        return per_pe

    def _photons_per_pe(self, batch: Batch) -> Floats:
        """The same for each waveform."""
        points = points_of(batch)
        if points is None:
            return self._faint_of_rows(batch.sample_ns)[batch.rows]
        return self._circuit.faint_photons_per_pe_at(points, batch.sample_ns)

    @functools.cached_property
    def _tails_of_rows_ns(self) -> Floats:
        return np.array([outline(response_of(d).shape, 1.0).tail for d in self.run.detectors])

    def _tails_ns(self, batch: Batch) -> Floats:
        """The decay time of each waveform's pulse."""
        points = points_of(batch)
        return points.outlines(1.0)["tail"] if points else self._tails_of_rows_ns[batch.rows]

    def _losses_per_pe_ns(self, batch: Batch) -> Floats:
        """For each waveform, what steady light would cost its flashes."""
        points = points_of(batch)
        if points is None:
            return self._loss_per_pe_ns()[batch.rows]
        detectors, index = points.nearby_detectors()
        return np.array([loss_per_pe_ns(cells_of(detector)) for detector in detectors])[index]

    def _light(self, batch: Batch, extents: Ints, has_spans: bool) -> Corrected:
        """Each waveform's photons for its charge within `extents`, by its channel's cell model.

        With `has_spans`, the photons in each sample are given too, for the gates and pulses.
        """
        is_paper = self.run.preset == "paper"
        is_circuit = self._is_circuit[batch.rows]
        whole = is_paper or bool(self.run.wanted & {"profile", "linear_profile"})
        circuit_extents = extents * is_circuit[:, None]
        light = self._circuit.light(batch, circuit_extents, profile=whole or has_spans, whole=whole)
        if is_paper:
            self._circuit.iterate_monte_carlo(
                batch, light, np.flatnonzero(is_circuit), self.run.seed
            )
        for corrector in self._other_models:
            corrector.fill_in(batch, extents, light)
        return light

    def _solved(self, batch: Batch, extents: Ints, has_profile: bool) -> Corrected:
        """The same without the Monte Carlo, and with a profile only within the extents."""
        circuit_extents = extents * self._is_circuit[batch.rows, None]
        light = self._circuit.light(batch, circuit_extents, profile=has_profile, whole=False)
        for corrector in self._other_models:
            corrector.fill_in(batch, extents, light)
        return light

    def process(self, batch: Batch) -> dict[str, Any]:
        """Turn each waveform's charge into photons, and likewise that of its gates and pulses."""
        all_spans = list(self._spans(batch))
        extents = charge_extents(batch)
        light = self._light(batch, extents, bool(all_spans))
        error = _error(light.photons, light.variance, batch["n_pe"], batch["n_pe_err"])
        doubts = self._doubts(
            batch, slice(None), batch.lengths, batch["n_pe"], light.photons, error
        )
        doubts |= self._roughness(batch, extents, None, batch["n_pe"], light.photons, error)
        points = points_of(batch)
        pde = points.records["pde"] if points else self._pde[batch.rows]
        fields = {
            "n_photons": light.photons,
            "n_photons_err": error,
            "n_incident": light.photons / pde,
            "flags": light.watches["flag_bits"] | doubts,
        }
        for spans in all_spans:
            fields |= spans.fields(**self._count(batch, light, extents, spans))
        if "linear_profile" in self.run.wanted:
            fields["linear_profile"] = light.profile
        if "profile" in self.run.wanted:
            fields["profile"] = self._profile(batch, extents, light)
        return fields

    def _profile(self, batch: Batch, extents: Ints, light: Corrected) -> Floats:
        """The counted photons, shared out as `arrivals_pe` is, if the unfolding gives that."""
        if "arrivals_pe" not in batch.fields or self.run.preset == "paper":
            return light.profile
        fields = {**batch.fields, "charge_pe": batch["arrivals_pe"]}
        profile = self._light(dataclasses.replace(batch, fields=fields), extents, False).profile
        # A running sum does not depend on how far the rows are padded; numpy's pairwise one does.
        missing = light.photons - profile.cumsum(axis=1)[:, -1]
        sizes = np.abs(profile)
        shares = sizes / (sizes.cumsum(axis=1)[:, -1:] + 1e-300)
        return np.asarray(profile + missing[:, None] * shares)

    def _spans(self, batch: Batch) -> Iterator[Spans]:
        """The batch's gates, and then its pulses, as far as their photons are wanted."""
        if "gate_n_photons" in self.run.wanted and self.run.gates:
            yield gate_spans(self.run, batch)
        if "pulse_n_photons" in self.run.wanted:
            yield pulse_spans(*from_lists(batch["pulse_start"]), batch.lengths)

    def _count(self, batch: Batch, light: Corrected, extents: Ints, spans: Spans) -> dict[str, Any]:
        """The photons, their error and the flags of each gate or pulse, from `light`."""
        photons = spans.sums(light.profile, extents)
        if f"{spans.per}_faint_pe" in batch.fields:
            per_pe = self._photons_per_pe(batch)[spans.owners]
            photons += per_pe * spans.values(batch, "faint_pe")
        variance = np.maximum(0.0, spans.sums(light.variance_profile, extents))
        if self.run.preset == "paper":
            is_iterated = self._is_circuit[batch.rows[spans.owners]]
            variance = np.where(is_iterated, paper_variance(variance, photons), variance)
        n_pe = spans.values(batch, "n_pe")
        n_pe_err = spans.values(batch, "n_pe_err")
        watches = light.watches
        lasting = quality.LASTING_TAILS * self._tails_ns(batch) / batch.sample_ns
        start = watches["first_sample"] - 1 - 2 * batch["resolution"]
        is_hit = spans.overlap(start, watches["stop_sample"] + lasting)
        error = _error(photons, variance, n_pe, n_pe_err)
        samples = np.minimum(spans.stop, batch.lengths[spans.owners]) - spans.start
        doubts = self._doubts(batch, spans.owners, samples, n_pe, photons, error)
        doubts |= self._roughness(batch, extents, spans, n_pe, photons, error)
        flags = watches["flag_bits"][spans.owners] * is_hit | doubts
        return {"n_photons": photons, "n_photons_err": error, "flags": flags}

    def _roughness(
        self,
        batch: Batch,
        extents: Ints,
        spans: Spans | None,
        n_pe: Floats,
        photons: Floats,
        error: Floats,
    ) -> Any:
        """The flag for a correction that rests too much on estimated constants."""
        if not self._rough_counts.has_estimates.any():
            return 0
        owners = slice(None) if spans is None else spans.owners
        counts = Counts(photons, error, n_pe * self._photons_per_pe(batch)[owners], spans)
        judge = self._rough_counts
        rows = batch.rows
        if points := points_of(batch):
            detectors, rows = points.nearby_detectors()
            judge = RoughCounts(detectors, self._solved)
        return judge.find(batch, rows, extents, counts) * int(Flag.UNCHECKED)

    def _doubts(
        self, batch: Batch, owners: Any, samples: Any, n_pe: Floats, photons: Floats, error: Floats
    ) -> Any:
        """The flags for what the settings lack: steady light, and a check of this brightness.

        A count is meant to hold all the light that arrives in so many `samples`.
        """
        rows = batch.rows[owners]
        flags = np.zeros(len(photons), np.int64)
        flags |= self._checked.flags(rows, photons, n_pe)
        if np.any(batch.fields.get("shot_noise", 0.0)):
            pe_per_ns = unexplained_noise(batch["shot_noise"][owners], self._shot_noise[rows])
            loss = pe_per_ns * self._losses_per_pe_ns(batch)[owners]
            steady_pe = pe_per_ns * samples * batch.sample_ns
            # What a run without light shows belongs to the baseline, and no count misses it.
            measured = [n for n, noise in (self.run.noise or {}).items() if noise.is_calibrated]
            steady_pe[np.isin(batch["channel"][owners], measured)] = 0.0
            is_moved = quality.is_moved_by_steady_light(loss, steady_pe, n_pe, photons, error)
            flags |= is_moved * int(Flag.NO_BASELINE)
        return flags


def _shot_noise(cells: Cells) -> float:
    """That of the declared steady light. No more would matter to cells that never saturate."""
    if not cells.saturates:
        return np.inf
    return steady_state(cells).shot_noise if cells.background_per_ns else 0.0


def _error(photons: Floats, variance: Floats, n_pe: Floats, n_pe_err: Floats) -> Floats:
    """The error of the `photons`, from the correction's `variance` and the charge's error.

    The latter is magnified as the charge `n_pe` is, where there is charge to speak of.
    """
    floor_pe = 10 * n_pe_err + 1e-300
    magnified = (np.abs(photons) + floor_pe) / (np.abs(n_pe) + floor_pe)
    return np.asarray(np.minimum(np.sqrt(variance + (magnified * n_pe_err) ** 2), 1e30))
