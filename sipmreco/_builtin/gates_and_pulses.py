"""The stage that gives gates and pulses where a plugin's unfolding does not."""

from typing import Any

import numpy as np

from sipmreco._builtin import refitting, span_charges
from sipmreco._builtin.span_charges import PulseSettings, Unfolded, count_spans, find_pulses
from sipmreco._builtin.spans import charge_extents
from sipmreco.plugin import Batch, Run, Stage


class GatesAndPulses(Stage):
    """Divides the charge of another unfolding into gates and pulses; joins the chain by itself."""

    Settings = PulseSettings
    needs = (*refitting.NEEDS, "charge_pe")
    gives = span_charges.FIELDS
    fills_in = True

    def __init__(self, settings: PulseSettings, run: Run) -> None:
        super().__init__(settings, run)
        self._refitter = refitting.Refitter(run)

    def process(self, batch: Batch) -> dict[str, Any]:
        """The fields of each gate and pulse: sums of `charge_pe`, with a fit's errors and flags."""
        refit = self._refitter.fit(batch)
        evidence = refit.evidence
        noise_pe = batch.fields.get("noise_pe", evidence.noise_v * evidence.models["noise_gain"])
        fit_variance = evidence.findings["n_pe_err"] ** 2
        stated_variance = batch.fields.get("n_pe_err", 0.0) ** 2
        extra_variance = np.maximum(refit.restoring_variance, stated_variance - fit_variance)
        charge_pe = batch["charge_pe"]
        unfolded = Unfolded(refit, charge_pe, charge_extents(batch), noise_pe, extra_variance)
        pulses = find_pulses(batch, unfolded, self.settings)
        evidence.onset[:] = pulses.first_onset
        return count_spans(self.run, batch, unfolded, pulses)
