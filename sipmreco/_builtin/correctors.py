"""From a batch's charge to its light: by the circuit's compiled solver, or by any cell model."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from sipmreco._hooks.bound_model import BoundModel
from sipmreco._hooks.detector import bound_model, cells_of, has_circuit_model, model_of
from sipmreco._hooks.operating_points import OperatingPoints, distinct, points_of
from sipmreco._physics.correction.circuit_solver import Corrected, corrected_light
from sipmreco._physics.correction.model_iteration import inverted, row_sums
from sipmreco._physics.correction.paper_iteration import ratio_iteration
from sipmreco._physics.jit import Floats, Ints
from sipmreco._physics.sensor.cell_table import CellTable, Operated, by_kind
from sipmreco._physics.sensor.cohorts import PopulationTable, population_table
from sipmreco.plugin import Batch, Detector, Flag

_HOPELESS = Flag.UNRESOLVED | Flag.OVERRANGE
_FAINT_SAMPLES = 512
_CROSSTALK_STEP = 5e-4
_STOPPING_ERROR = 0.003
"""The RMS that the paper's stopping rule leaves; its last simulation doubles the variance."""
_MOST_BINS_AT_ONCE = 2**20


class CircuitCorrector:
    """The circuit's population model, inverted in one pass for all channels."""

    def __init__(self, detectors: Sequence[Detector]) -> None:
        cells = [cells_of(detector) for detector in detectors]
        kinds, kind, overvoltage_v, crosstalk = by_kind(cells)
        self._kinds = kinds
        self._kind = kind
        # Channels with equal cells share a row of the table.
        firsts, self._rows = distinct(kind, overvoltage_v, crosstalk)
        self._cells = [cells[first] for first in firsts]
        operated = Operated(kinds, kind[firsts], overvoltage_v[firsts], crosstalk[firsts])
        table = functools.partial(population_table, operated)
        self._table = functools.lru_cache(maxsize=64)(table)

    def _table_of(self, batch: Batch) -> tuple[PopulationTable, Ints]:
        """The table for a batch, and each waveform's row in it."""
        points = points_of(batch)
        if points is None:
            return self._table(batch.sample_ns), self._rows[batch.rows]
        overvoltage_v = points.records["overvoltage_v"]
        return self._table_at(points, overvoltage_v, points.records["crosstalk"], batch.sample_ns)

    def _table_at(
        self, points: OperatingPoints, overvoltage_v: Floats, crosstalk: Floats, sample_ns: float
    ) -> tuple[PopulationTable, Ints]:
        """The same for the circuits of these `points`, with this overvoltage and crosstalk."""
        of_channel = self._kind[points.records["row"]]
        wiring = points.records["wiring"]
        firsts, kind = distinct(of_channel, wiring)
        kinds = [
            dataclasses.replace(self._kinds[number], circuit=points.wirings[index].circuit)
            for number, index in zip(of_channel[firsts], wiring[firsts], strict=True)
        ]
        firsts, rows = distinct(kind, overvoltage_v, crosstalk)
        operated = Operated(kinds, kind[firsts], overvoltage_v[firsts], crosstalk[firsts])
        return population_table(operated, sample_ns), rows

    def light(self, batch: Batch, extents: Ints, *, profile: bool, whole: bool) -> Corrected:
        """The photons for the batch's charge within `extents` [waveform, start or stop].

        With `profile`, they are also given for each sample. Only with `whole` is that profile set
        to zero beyond the extents.
        """
        return corrected_light(
            *self._table_of(batch),
            batch["charge_pe"],
            extents,
            batch["resolution"],
            batch["noise_pe"],
            batch["n_pe_err"] / (np.abs(batch["n_pe"]) + 1),
            profile=profile,
            only_within_extents=not whole,
        )

    def faint_photons_per_pe(self, sample_ns: float) -> Floats:
        """For each detector, the photons that one more p.e. of faint light stands for."""
        return _faint_photons_per_pe(self._table(sample_ns))[self._rows]

    def faint_photons_per_pe_at(self, points: OperatingPoints, sample_ns: float) -> Floats:
        """The same for each waveform. It is solved for rounded constants, which many share."""
        crosstalk = _CROSSTALK_STEP * np.floor(points.records["crosstalk"] / _CROSSTALK_STEP)
        table, rows = self._table_at(points, points.coarse_overvoltages_v(), crosstalk, sample_ns)
        return _faint_photons_per_pe(table)[rows]

    def iterate_monte_carlo(self, batch: Batch, light: Corrected, among: Ints, seed: int) -> None:
        """Count the waveforms with the indices `among` again as the paper does, and update `light`.

        Those that are unresolved or beyond the range keep the solver's count, since the iteration
        has no fixed point there. So do those in which it does not converge, which are flagged
        `MISFIT`.
        """
        table = self._table(batch.sample_ns)
        chosen = among[light.watches["flag_bits"][among] & _HOPELESS == 0]
        rows = self._rows[batch.rows[chosen]]
        seeds = np.column_stack([np.full(len(batch), seed), batch["entry"], batch["channel"]])
        profile, converged = ratio_iteration(
            CellTable(table.sensors, table.pde),
            self._cells,
            rows,
            batch["charge_pe"][chosen],
            batch.lengths[chosen],
            batch.sample_ns,
            seeds[chosen],
        )
        # Negative charge is noise, which no photon can stand for: it stays as the model has it.
        sensors = table.sensors[rows, None]
        is_negative = batch["charge_pe"][chosen] < -sensors["steady_pe_per_ns"] * batch.sample_ns
        profile = np.where(is_negative, light.profile[chosen], profile)
        light.profile[chosen[converged]] = profile[converged]
        light.variance[among] = paper_variance(light.variance[among], light.photons[among])
        light.photons[chosen[converged]] = row_sums(profile[converged])
        failed = chosen[~converged]
        light.watches["flag_bits"][failed] |= Flag.MISFIT
        light.watches["first_sample"][failed] = 0
        light.watches["stop_sample"][failed] = batch.lengths[failed]


def _faint_photons_per_pe(table: PopulationTable) -> Floats:
    """For each sensor of the `table`, the photons that a second p.e. of slow light adds."""
    rows = np.repeat(np.arange(len(table.sensors)), 2)
    total_pe = np.tile([1.0, 2.0], len(table.sensors))
    charge_pe = np.outer(total_pe, np.full(_FAINT_SAMPLES, 1 / _FAINT_SAMPLES))
    extents = np.tile([0, _FAINT_SAMPLES], (len(rows), 1))
    ones = np.ones(len(rows))
    light = corrected_light(table, rows, charge_pe, extents, ones, ones, ones)
    return np.asarray(light.photons[1::2] - light.photons[::2])


def paper_variance(variance: Floats, photons: Floats) -> Floats:
    """The variance of a count that the Monte Carlo has iterated, from that of the solver's."""
    return 2 * variance + (_STOPPING_ERROR * photons) ** 2


def model_correctors(detectors: Sequence[Detector]) -> list["ModelCorrector"]:
    """A corrector for each group of equal detectors whose cell model is not the circuit."""
    groups: dict[tuple[str, ...], list[int]] = {}
    for row, detector in enumerate(detectors):
        if not has_circuit_model(detector):
            parts = model_of(detector), detector.readout
            key = repr(detector), *(part.model_dump_json() for part in parts)
            groups.setdefault(key, []).append(row)
    return [ModelCorrector(detectors[rows[0]], rows) for rows in groups.values()]


class ModelCorrector:
    """The ratio iteration, for the detectors with the given `rows`, which are all alike."""

    def __init__(self, detector: Detector, rows: Sequence[int]) -> None:
        self.model: BoundModel = bound_model(detector)
        self.rows = rows

    def fill_in(self, batch: Batch, extents: Ints, light: Corrected) -> None:
        """Write the results for the waveforms of these detectors into `light`."""
        chosen = np.flatnonzero(np.isin(batch.rows, self.rows) & (extents[:, 1] > extents[:, 0]))
        light.profile[chosen] = 0.0
        light.variance_profile[chosen] = 0.0
        chosen = chosen[np.isfinite(batch["charge_pe"][chosen]).all(axis=1)]
        size = max(1, _MOST_BINS_AT_ONCE // max(1, batch["charge_pe"].shape[1]))
        for first in range(0, len(chosen), size):
            self._fill_in_some(batch, chosen[first : first + size], extents, light)

    def _fill_in_some(self, batch: Batch, chosen: Ints, extents: Ints, light: Corrected) -> None:
        """Correct the waveforms with the indices `chosen`, and write their results into `light`.

        The model sees each from its first charge on, until its afterpulses have ended.
        """
        start, stop = extents[chosen].T
        lasting = math.ceil(self.model.lasting_ns / batch.sample_ns)
        lengths = np.minimum(stop + lasting, batch.lengths[chosen]) - start
        samples = start[:, None] + np.arange(lengths.max())
        has_charge = samples < stop[:, None]
        samples = np.minimum(samples, stop[:, None] - 1)
        found = inverted(
            self.model,
            self.model.traits,
            batch["charge_pe"][chosen[:, None], samples] * has_charge,
            lengths,
            batch.sample_ns,
            batch["resolution"][chosen],
            batch["noise_pe"][chosen],
        )
        light.photons[chosen] = row_sums(found.photons)
        light.variance[chosen] = row_sums(found.variance)
        is_flagged = found.flags != 0
        light.watches["flag_bits"][chosen] = np.bitwise_or.reduce(found.flags, axis=1)
        light.watches["first_sample"][chosen] = start + np.argmax(is_flagged, axis=1)
        light.watches["stop_sample"][chosen] = np.max((samples + 1) * is_flagged, axis=1)
        if light.profile.shape[1] == 0:
            return
        # Afterpulses that did not come are taken from the last sample with charge.
        np.add.at(light.profile, (chosen[:, None], samples), found.photons)
        np.add.at(light.variance_profile, (chosen[:, None], samples), found.variance)
