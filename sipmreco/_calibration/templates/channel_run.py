"""One channel's run of flashes, and the form of what is measured from it."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sipmreco._calibration.loading import Piece
from sipmreco._calibration.result import Covariance, NotMeasurableError, Panel, Parameter, Series
from sipmreco._calibration.templates.tail import PulseTemplate
from sipmreco._calibration.traces.reading import read_traces
from sipmreco._calibration.traces.summary import Summary, summarise
from sipmreco._errors import InputError
from sipmreco._hooks.settings_base import Tables
from sipmreco._io.urls import public_name
from sipmreco._physics.jit import Floats
from sipmreco._settings.sensors import complete_sensor, operated_sensor
from sipmreco.plugin import Sensor


@dataclasses.dataclass(frozen=True)
class ChannelRun:
    """The summary of one channel's waveforms, and what the settings say of the channel."""

    summary: Summary
    sipm: Tables
    readout: Tables
    """As the user gave it, without what a simulated input carries."""

    @property
    def sample_ns(self) -> float:
        return self.summary.traces.batch.sample_ns

    @property
    def volts_per_count(self) -> float:
        return float(self.summary.traces.batch["volts_per_count"][0])

    @property
    def polarity(self) -> str:
        return "positive" if self.summary.traces.sign > 0 else "negative"

    @property
    def sensor(self) -> Sensor | None:
        """None where no sensor is named."""
        return operated_sensor(complete_sensor(self.sipm)) if self.sipm else None


class ChannelResult(NamedTuple):
    """What one channel's run gave."""

    template_v: Floats
    """The pulse of one p.e."""
    parameters: list[Parameter]
    record: Tables
    warnings: list[str]
    readout: Tables
    """The keys of `[readout]` beside the template."""
    covariance: Covariance | None = None


def open_run(pieces: Sequence[Piece], readout: Tables, panels: list[Panel]) -> ChannelRun:
    """Mend and summarise one channel's waveforms. Their mean is drawn into `panels`."""
    traces = read_traces(pieces).sound()
    batch = traces.batch
    if np.ptp(batch["volts_per_count"]) > 0:
        raise InputError(
            f"{public_name(pieces[0].path)}: the scale changes within the run; calibrate its parts "
            "apart"
        )
    mean = batch["samples"].mean(axis=0)
    series = Series("", batch.sample_ns * np.arange(len(mean)), mean, style="line")
    panels[:] = [Panel("time / ns", "mean of all waveforms / counts", [series])]

    taken = "positive" if traces.sign > 0 else "negative"
    if traces.seen_polarity not in (None, taken):
        reason = f"input.polarity is {taken}, but the pulses are {traces.seen_polarity}; change it"
        raise NotMeasurableError("wrong_polarity", reason)
    return ChannelRun(summarise(traces), pieces[0].tables.get("sipm", {}), readout)


def size_parameters(
    run: ChannelRun, template: PulseTemplate, n_pe: float, relative_error: float
) -> list[Parameter]:
    """The area and the height of one p.e., from the pulse of `n_pe`, which may have an error."""
    area = template.area / n_pe
    area_error = math.hypot(template.area_error / n_pe, relative_error * area)
    height = template.values.max() / n_pe
    height_error = math.hypot(template.height_error / n_pe, relative_error * height)
    volts = run.volts_per_count
    v_ns = volts * run.sample_ns
    return [
        Parameter("gain_counts", area, area_error, "counts x samples"),
        Parameter("gain_v_ns", area * v_ns, area_error * v_ns, "V ns"),
        Parameter("peak_v", height * volts, height_error * volts, "V"),
    ]


def template_panel(template: PulseTemplate, sample_ns: float, label: str) -> Panel:
    """The template over the mean pulse that it was made from."""
    measured = template.measured
    values = np.append(0.0, template.values[: math.ceil(1.5 * len(measured))])
    series = [
        Series("mean pulse", sample_ns * (np.arange(len(measured)) - template.first), measured),
        Series("template", sample_ns * (np.arange(len(values)) - 1), values, style="line"),
    ]
    return Panel("time / ns", label, series)
