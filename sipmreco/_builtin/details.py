"""The stage behind `output.details`: the numbers that users cut on."""

from typing import Any

import numpy as np

from sipmreco._builtin import recorded
from sipmreco._physics.timing.outline import OUTLINE, measure_outlines
from sipmreco.plugin import Batch, Field, Stage


class Details(Stage):
    """Gives the outline of the highest pulse, and counts bad samples; joins the chain by itself."""

    needs = (*recorded.NEEDS, "n_at_rails", "n_replaced")
    gives = (
        Field("peak_v", "V", "The highest sample above the baseline, as recorded", "float32"),
        Field("peak_ns", "ns", "Its time after the first sample; -1 if none", "float32"),
        Field("rise_ns", "ns", "From 10 to 90 % of the peak; -1 if not in the window", "float32"),
        Field("width_ns", "ns", "At half of the peak; -1 if not in the window", "float32"),
        Field("n_clipped", "samples", "Those at a rail of the digitizer or amplifier", "int32"),
        Field("n_mended", "samples", "Those replaced: no numbers, spikes and filler", "int32"),
    )
    fills_in = True

    def process(self, batch: Batch) -> dict[str, Any]:
        """Measure each waveform's highest pulse, between its samples."""
        if not self.run.wanted & {field.name for field in self.gives}:  # as for the band
            return {}
        signal = recorded.recorded_signal(batch)
        outlines = np.zeros(len(batch), OUTLINE)
        measure_outlines(signal.volts, signal.times_ns, signal.places, outlines)
        times = ("peak_ns", "rise_ns", "width_ns")
        return {
            "peak_v": np.minimum(outlines["peak_v"], 1e30),
            **{name: np.nan_to_num(outlines[name], nan=recorded.NO_TIME) for name in times},
            "n_clipped": batch["n_at_rails"],
            "n_mended": batch["n_replaced"],
        }
