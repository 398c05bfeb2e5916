"""`calibrate pulse`: what a run of bright flashes gives, as parameters and settings."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from sipmreco._calibration.by_channel import Workers
from sipmreco._calibration.pulse.aligned_flashes import FEWEST_FLASHES, Flashes, gather_flashes
from sipmreco._calibration.pulse.scale import Scale, find_scale
from sipmreco._calibration.result import Calibration, NotMeasurableError, Panel, Parameter, Series
from sipmreco._calibration.templates.all_channels import as_calibration, measure_channels
from sipmreco._calibration.templates.channel_run import (
    ChannelResult,
    ChannelRun,
    size_parameters,
    template_panel,
)
from sipmreco._calibration.templates.check import check_template
from sipmreco._calibration.templates.tail import PulseTemplate, make_template
from sipmreco._calibration.traces.alignment import rise_times
from sipmreco._errors import SettingsError
from sipmreco._hooks.settings_base import Tables
from sipmreco._messages import Argument, Message
from sipmreco._settings.merging import merge

_ROUGH_SCALE = 0.15
_SOME_CELLS = 0.05
_MANY_CELLS = 0.3
"""Flashes that fire these shares of the cells draw a warning, and a refusal."""
_SLOW_RISE = 0.15
_FASTEST_RISE_SAMPLES = 3
"""A rise is slow if it takes this share of the pulse's width, and more than these samples."""
_LONGEST_FOOT = 0.1
"""Below a tenth of its height a pulse lasts at most this share of its rise time."""
_ONE_SHAPE = 0.015
"""Flashes that vary less in shape, in units of their photon statistics, are as short as one p.e."""


def calibrate_pulse(
    paths: Sequence[str],
    tables: Tables,
    gain: float | None = None,
    relative: bool = False,
    workers: Workers | None = None,
) -> Calibration:
    """A template for each channel. `gain` is the voltage gain behind the load."""
    if gain is not None and relative:
        raise SettingsError(
            Message("give ", Argument("gain"), " or ", Argument("relative", True), ", not both")
        )
    if gain is not None:
        tables = merge(tables, {"readout": {"gain": gain}})
    measure = functools.partial(_measure, relative)
    attempts, with_stored = measure_channels(paths, tables, measure, workers or Workers())
    return as_calibration("pulse", attempts, tables, with_stored)


def _measure(relative: bool, run: ChannelRun, panels: list[Panel]) -> ChannelResult:
    """Average one channel's flashes, find their scale, and try the template on the run."""
    summary = run.summary
    if len(summary.traces) < FEWEST_FLASHES:
        reason = f"{len(summary.traces)} usable waveforms are too few; record some thousands"
        raise NotMeasurableError("few_events", reason)
    flashes = gather_flashes(summary)
    sharpest = flashes.sharpest()
    if sharpest is None:
        pulses = flashes.pulses()
        template = make_template(pulses)
    else:  # light can only widen a pulse, so these are nearest to one p.e.
        pulses = flashes.pulses(sharpest)
        template = _without_foot(make_template(pulses))
    panels[:] = [template_panel(template, run.sample_ns, "mean flash / counts")]
    panels += _size_panels(flashes)

    scale = find_scale(run, flashes, template, relative)
    one_pe = template.values / scale.n_pe
    check = check_template(
        summary.traces.signals,
        run.sample_ns,
        one_pe,
        expected_pe=flashes.sizes * scale.n_pe,
        is_judged=flashes.is_clean,
        gate=(summary.flash.start - summary.flash.width, summary.flash.stop),
    )
    warnings = [*template.doubts(), *scale.warnings, *_doubts(run, scale)]
    warnings += check.doubts(flashes.noise)
    rise = float(np.ptp(rise_times(flashes.mean)))
    if _is_long(flashes, rise, scale):
        warnings.append(
            f"the pulse rises in {rise * run.sample_ns:.3g} ns, so the flash may be too long to "
            "stand for one p.e. The template then counts light of this duration or longer, but "
            "cannot correct its saturation well; use a shorter flash"
        )

    parameters = size_parameters(run, template, scale.n_pe, scale.relative_error)
    readout: Tables = {"relative": True}
    if not scale.is_relative:
        readout = {"errors": {"peak_v": parameters[-1].error}}
        error_pe = scale.n_pe * scale.relative_error
        parameters.append(Parameter("mean_pe", scale.n_pe, error_pe, "p.e."))
    # The mean flash holds the afterpulses, which a sensor that declares them would add again.
    afterpulse = run.sensor.afterpulse if run.sensor else 0.0
    readout["tail_err"] = min(1.0, math.hypot(template.tail_err, afterpulse))
    record = {
        "tail_err": readout["tail_err"],
        "polarity": run.polarity,
        "waveforms": len(summary.traces),
        "template_pulses": len(pulses.each),
        "rise_ns": rise * run.sample_ns,
        "pickup_mhz": [summary.pickup_mhz] if summary.pickup_mhz else [],
        "scale_from": scale.origin,
        **check.record(),
    }
    return ChannelResult(one_pe * run.volts_per_count, parameters, record, warnings, readout)


def _doubts(run: ChannelRun, scale: Scale) -> list[str]:
    """What to warn of in the scale. Flashes that saturate the sensor are refused instead."""
    doubts = []
    if scale.relative_error > _ROUGH_SCALE:
        doubts.append(f"the scale is known only to {scale.relative_error:.0%}; record more flashes")
    sensor = run.sensor
    if sensor and sensor.saturates and not scale.is_relative:
        share = scale.n_pe / sensor.lit_cells
        doubt = f"a flash fires {share:.0%} of the cells, which is not the linear range; dim it"
        if share > _MANY_CELLS:
            raise NotMeasurableError("saturated", doubt)
        if share > _SOME_CELLS:
            doubts.append(doubt)
    return doubts


def _without_foot(template: PulseTemplate) -> PulseTemplate:
    """The template with a short, straight rise up to a tenth of its height.

    Where flashes differ in shape, early light gives their mean a foot, which each one lacks.
    """
    low, high = rise_times(template.values)
    onset = low - _LONGEST_FOOT * (high - low) - 1
    first = max(0, math.floor(onset) + 1)
    foot = np.arange(first, math.ceil(low))
    values = template.values.copy()
    values[foot] = np.minimum(values[foot], 0.1 * values.max() * (foot - onset) / (low - onset))
    return dataclasses.replace(template, values=values[first:], first=template.first + first)


def _is_long(flashes: Flashes, rise: float, scale: Scale) -> bool:
    """Whether a slow `rise`, in samples, may be that of the light and not of the electronics.

    Slow electronics give every flash one shape. Photons that spread in time do not: they make the
    residuals scatter more within the flash than beside it.
    """
    outline = flashes.outline
    if rise <= max(_FASTEST_RISE_SAMPLES, _SLOW_RISE * outline.width):
        return False
    variances = np.mean(flashes.residuals() ** 2, axis=0)
    within = variances[outline.start : outline.stop]
    beside = float(np.median(np.delete(variances, np.s_[outline.start : outline.stop])))
    error = beside * math.sqrt(2 * len(within) / flashes.is_clean.sum())
    most_excess = np.sum(within - beside) + 3 * error
    of_photon_statistics = np.sum(flashes.mean**2) / scale.n_pe
    return bool(scale.is_relative or most_excess > _ONE_SHAPE * of_photon_statistics)


def _size_panels(flashes: Flashes) -> list[Panel]:
    """The spectrum, and its course through the run, show whether the source is steady."""
    sizes = flashes.sizes[flashes.is_clean]
    counts, edges = np.histogram(sizes, min(100, round(math.sqrt(len(sizes)))))
    spectrum = Series("", (edges[:-1] + edges[1:]) / 2, counts, style="steps")
    parts = np.array_split(np.arange(len(sizes)), min(40, math.ceil(len(sizes) / 10)))
    middles = [part.mean() for part in parts]
    means = [sizes[part].mean() for part in parts]
    errors = [sizes[part].std() / math.sqrt(len(part)) for part in parts]
    label = "charge / that of the mean flash"
    return [
        Panel(label, "flashes", [spectrum]),
        Panel("flash", label, [Series("", middles, means, errors)]),
    ]
