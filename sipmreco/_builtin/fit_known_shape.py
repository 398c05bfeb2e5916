"""The stage that fits the light's known shape, and counts through the clipping with it."""

import logging
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pydantic

from sipmreco._builtin import shape_traces
from sipmreco._builtin.checked_limits import CheckedLimits
from sipmreco._builtin.correct import COUNT_FIELDS
from sipmreco._builtin.front_end import width_of
from sipmreco._builtin.known_light import MadeOnce, kinds_of, rough_photons, source_of
from sipmreco._builtin.unfold import Unfold
from sipmreco._hooks.detector import response_of, template_of
from sipmreco._hooks.light import tail_error
from sipmreco._hooks.settings_base import Tables
from sipmreco._physics.jit import Ints, Marks, Records
from sipmreco._physics.light import shape_verdict
from sipmreco._physics.light.shape_fit import FIT, fit_shapes
from sipmreco._physics.light.waveform_table import WaveformTable, waveform_table
from sipmreco.plugin import Batch, Field, Flag, Run, Settings, Stage

_RESCUED = Flag.CLIPPED | Flag.UNRESOLVED
_OF_THE_UNFOLDING = _RESCUED | Flag.MISFIT | Flag.OVERRANGE | Flag.TRUNCATED | Flag.UNCHECKED
"""These judge a count that is then replaced, or a clipped top that the fit leaves out."""
_SHAPE_BLUR = 0.25
_TEMPLATE_BLUR = 0.1
"""What is known in bins has its features in place within this share of a bin."""
_CHARGE_FIELDS = tuple(field for field in Unfold.gives if field.name in ("n_pe", "n_pe_err"))


class KnownShapeSettings(Settings):
    """The keys of `[fit_known_shape]`."""

    doubted_channels: tuple[int, ...] | None = pydantic.Field(
        None,
        description="Learnt: these also have other light, so each flash must prove its shape",
    )


class FitKnownShape(Stage):
    """Fits the waveform that `[light]` expects, and counts through clipping; joins by itself."""

    Settings = KnownShapeSettings
    needs = (
        *shape_traces.NEEDS,
        *("n_photons_err", "n_incident", "n_pe", "n_pe_err"),
    )
    gives = (
        Field("shape_n_photons", "photons", "With `[light]`: from the fit of that shape"),
        Field("shape_n_photons_err", "photons", "With the errors of shape and pulse", "float32"),
        Field(
            "shape_chi2_ndf", "", "About 1 or less if the shape fits; -1 without a fit", "float32"
        ),
        Field("from_shape", "", "Whether `n_photons` and `n_pe` come from that fit", "bool"),
        *COUNT_FIELDS,
        *_CHARGE_FIELDS,
    )
    fills_in = True
    must_learn = False

    def __init__(self, settings: KnownShapeSettings, run: Run) -> None:
        super().__init__(settings, run)
        self._pde = np.array([detector.sensor.pde for detector in run.detectors])
        self._has_shape = np.array([light.has_shape for light in run.lights])
        self._has_pulse = np.array([tail_error(d) is not None for d in run.detectors])
        self._checked = CheckedLimits(run.detectors)
        self._kinds, self._rows = kinds_of(run)
        self._traces = shape_traces.TraceMaker(run)
        self._table = MadeOnce(self._tabulate)
        self._rough_photons = MadeOnce(
            lambda row: rough_photons(run.detectors[row], run.lights[row])
        )

    def _tabulate(self, kind: int, sample_ns: float, width: int) -> WaveformTable:
        detector = self.run.detectors[self._rows[kind]]
        light = self.run.lights[self._rows[kind]]
        template = template_of(detector)
        of_pulse_ns = _TEMPLATE_BLUR * template.sample_ns if template else 0.0
        blur_ns = math.hypot(_SHAPE_BLUR * (light.bin_ns or 0.0), of_pulse_ns)
        source = source_of(detector, light)
        response = response_of(detector, sample_ns)
        tail_err = tail_error(detector) or 0.0
        return waveform_table(source, response, tail_err, sample_ns, width, blur_ns)

    def process(self, batch: Batch) -> dict[str, Any]:
        """Fit each waveform, and take the count from the fit where the unfolding cannot give it.

        The band repeats this with other constants, and then says in `from_shape` which to take.
        """
        is_repeated = "from_shape" in batch.fields
        fits = self._fitted(batch, batch["from_shape"] if is_repeated else batch.lengths > 0)
        takes_fit = fits["is_fitted"] & (is_repeated or self._may_take(batch, fits))

        def merged(name: str, of_fits: str) -> Any:
            return np.where(takes_fit, fits[of_fits], batch[name])

        photons = merged("n_photons", "photons")
        n_pe = merged("n_pe", "n_pe")
        chi2_ndf = np.minimum(fits["chi2"] / np.maximum(fits["ndf"], 1), 1e30)
        return {
            "shape_n_photons": fits["photons"],
            "shape_n_photons_err": np.minimum(fits["photons_err"], 1e30),
            "shape_chi2_ndf": np.where(fits["is_fitted"], chi2_ndf, -1.0),
            "from_shape": takes_fit,
            "n_photons": photons,
            "n_photons_err": np.minimum(merged("n_photons_err", "photons_err"), 1e30),
            "n_incident": np.where(takes_fit, photons / self._pde[batch.rows], batch["n_incident"]),
            "n_pe": n_pe,
            "n_pe_err": merged("n_pe_err", "n_pe_err"),
            "cleared_flags": takes_fit * int(_OF_THE_UNFOLDING),
            "flags": takes_fit * self._unchecked(batch.rows, photons, n_pe, takes_fit),
        }

    def learn(self, batches: Sequence[Batch]) -> Tables:
        """Name the channels whose flashes refute their shape, unless the user has done so."""
        if self.settings.doubted_channels is not None or not batches:
            return {}
        fits = np.concatenate([self._fitted(batch, batch.lengths > 0) for batch in batches])
        channels = np.concatenate([batch["channel"] for batch in batches])
        doubted = shape_verdict.doubted_channels(fits, channels)
        if doubted:
            logging.getLogger("sipmreco").warning(
                "warning: many flashes of the channels %s do not have the shape in [light], so a "
                "clipped one keeps its flag unless it proves that shape by itself",
                doubted[:8],
            )
        return {"doubted_channels": doubted}

    def _fitted(self, batch: Batch, is_wanted: Marks) -> Records:
        """The `FIT` of each wanted waveform. All others, and those that fail, hold zeros."""
        fits = np.zeros(len(batch), FIT)
        is_wanted = is_wanted & self._has_shape[batch.rows]
        if not is_wanted.any():
            return fits
        signal_v, missing, traces, noise_sums = self._traces(batch)
        wanted = np.flatnonzero(is_wanted)
        kinds = self._kinds[batch.rows[wanted]]
        for kind in np.unique(kinds).tolist():
            chosen = wanted[kinds == kind]
            table = self._table(kind, batch.sample_ns, width_of(batch))
            fits[chosen] = fit_shapes(table, signal_v, missing, traces[chosen], noise_sums)
        return fits

    def _may_take(self, batch: Batch, fits: Records) -> Marks:
        """Whether each waveform needs the fit's count, and that can be trusted."""
        may_take = (batch["flags"] & _RESCUED != 0) & self._has_pulse[batch.rows]
        is_doubted = np.isin(batch["channel"], self.settings.doubted_channels or ())
        return np.asarray(may_take & shape_verdict.is_trusted(fits, is_doubted))

    def _unchecked(self, rows: Ints, photons: Any, n_pe: Any, takes_fit: Marks) -> Any:
        """The flag for new counts beyond a scan's limit, or that rest too much on estimates."""
        limits = np.full(len(self._pde), np.inf)
        for row in np.unique(rows[takes_fit]).tolist():
            limits[row] = self._rough_photons(row)
        is_rough = photons > limits[rows]
        return self._checked.flags(rows, photons, n_pe) | is_rough * int(Flag.UNCHECKED)
