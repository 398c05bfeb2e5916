"""The unfolding stage: the light that an ideal SiPM would have seen."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sipmreco._hooks.detector import response_of
from sipmreco._physics.unfolding.charge import NO_TIME, TRACE, unfold
from sipmreco._physics.unfolding.equalizer import width_class
from sipmreco._physics.unfolding.unfolding_table import UnfoldingTable, unfolding_table
from sipmreco.plugin import Batch, Field, Flag, Run, Settings, Stage


class Unfold(Stage):
    """Bayesian unfolding of the single-p.e. response; the paper preset starts from a flat prior."""

    needs = (
        *("signal_v", "pedestal", "noise", "pedestal_err_v", "slow_noise_v"),
        *("light_start", "light_stop", "rail", "polarity", "volts_per_count"),
    )
    gives = (
        Field("n_pe", "p.e.", "Released charge, uncorrected"),
        Field("time_ns", "ns", "Onset of the light after the first sample; -1 if none", "float32"),
        Field("chi2_ndf", "", "Quality of the unfolding; about 1 or less is good", "float32"),
        Field("charge_pe", "p.e.", "Released in each sample", per_sample=True, stored=False),
        Field("n_pe_err", "p.e.", "From electronic noise and the pedestal", stored=False),
        Field("noise_pe", "p.e.", "Noise on the running sum of the charge", stored=False),
        Field("resolution", "samples", "Width of an unfolded instant flash", stored=False),
    )

    def __init__(self, settings: Settings, run: Run) -> None:
        super().__init__(settings, run)
        sensors = [detector.sensor for detector in run.detectors]
        self._cells = np.array(
            [s.cells * s.illuminated_fraction if s.saturates else np.inf for s in sensors]
        )
        self._table = functools.lru_cache(maxsize=64)(self._make_table)

    def _make_table(self, sample_ns: float, width: int) -> UnfoldingTable:
        return unfolding_table([response_of(d) for d in self.run.detectors], sample_ns, width)

    def process(self, batch: Batch) -> dict[str, NDArray[Any]]:
        signal_v, scale = batch["signal_v"], batch["volts_per_count"]
        traces = np.empty(len(batch), TRACE)
        traces["row"], traces["length"] = batch.rows, batch.lengths
        traces["noise_v"], traces["cells"] = batch["noise"] * scale, self._cells[batch.rows]
        for name in ("slow_noise_v", "pedestal_err_v", "light_start", "light_stop"):
            traces[name] = batch[name]
        rail_v = (batch["rail"] - batch["pedestal"]) * batch["polarity"] * scale
        traces["rail_v"] = np.where(np.isnan(rail_v), np.inf, rail_v * (1 - 1e-9))
        table = self._table(batch.sample_ns, width_class(signal_v.shape[1]))
        charge_pe, results = unfold(table, signal_v, traces, flat_prior=self.run.preset == "paper")

        broken = ~np.isfinite(results["n_pe"] + results["n_pe_err"] + results["chi2_ndf"])
        if broken.any():
            charge_pe[broken], results[broken], results["flags"][broken] = 0.0, 0, Flag.MISFIT
        has_time = (results["onset"] >= 0) & (batch.lengths > 0) & ~broken
        return {
            "charge_pe": charge_pe,
            "time_ns": np.where(has_time, results["onset"] * batch.sample_ns, NO_TIME),
            "chi2_ndf": np.minimum(results["chi2_ndf"], 1e30),
            **{name: results[name] for name in ("n_pe", "n_pe_err", "noise_pe", "resolution")},
            "flags": results["flags"],
        }
