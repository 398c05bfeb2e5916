"""`calibrate pulse`: what a run of bright flashes gives, as parameters and settings."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from sipmreco._calibration.pulse.aligned_flashes import (
    FEWEST_FLASHES,
    Flashes,
    gather_flashes,
    rise_times,
)
from sipmreco._calibration.pulse.pickup import without_pickup
from sipmreco._calibration.pulse.scale import Scale, find_scale
from sipmreco._calibration.result import Calibration, NotMeasurableError, Panel, Parameter, Series
from sipmreco._calibration.templates.channels import (
    ChannelResult,
    ChannelRun,
    calibrate_channels,
    size_parameters,
    template_panel,
)
from sipmreco._calibration.templates.check import check_template
from sipmreco._calibration.templates.tail import PulseTemplate, make_template
from sipmreco._calibration.traces import are_clipped
from sipmreco._errors import SettingsError
from sipmreco._hooks.settings_base import Tables
from sipmreco._messages import Argument, Message
from sipmreco._settings.merging import merge

_ROUGH_SCALE = 0.15
_SOME_CELLS, _MANY_CELLS = 0.05, 0.3
_SLOW_RISE, _FASTEST_RISE_SAMPLES = 0.15, 3
"""A rise is slow if it takes this share of the pulse's width, and more than these samples."""
_LONGEST_FOOT = 0.1
"""Below a tenth of its height a pulse lasts at most this share of its rise time."""
_ONE_SHAPE = 0.015
"""Flashes that vary less in shape, in units of their photon statistics, are as short as one p.e."""


def calibrate_pulse(
    paths: Sequence[str], tables: Tables, gain: float | None = None, relative: bool = False
) -> Calibration:
    """A template for each channel. `gain` is the voltage gain behind the load."""
    if gain is not None and relative:
        raise SettingsError(
            Message("give ", Argument("gain"), " or ", Argument("relative", True), ", not both")
        )
    tables = tables if gain is None else merge(tables, {"readout": {"gain": gain}})
    return calibrate_channels("pulse", paths, tables, functools.partial(_measure, relative))


def _measure(relative: bool, run: ChannelRun, panels: list[Panel]) -> ChannelResult:
    if len(run.samples) < FEWEST_FLASHES:
        reason = f"{len(run.samples)} usable waveforms are too few; record some thousands"
        raise NotMeasurableError("few_events", reason)
    flash, _ = run.flash(run.samples, panels)
    samples, periods = without_pickup(run.samples, flash)
    flash, polarity = run.flash(samples, panels)
    is_clipped = are_clipped(run.samples, flash.sign, run.adc_range)
    flashes = gather_flashes(samples * flash.sign, flash, is_clipped)
    if (sharpest := flashes.sharpest()) is None:
        template = make_template(pulses := flashes.pulses())
    else:  # light can only widen a pulse, so these are nearest to one p.e.
        template = _without_foot(make_template(pulses := flashes.pulses(sharpest)))
    panels[:] = [template_panel(template, run.sample_ns, "mean flash / counts")]
    panels += _size_panels(flashes)
    scale = find_scale(run, flashes, template, relative)
    one_pe, gate = template.values / scale.n_pe, (flash.start - flash.width, flash.stop)
    check = check_template(
        run.samples * flash.sign,
        run.sample_ns,
        one_pe,
        flashes.sizes * scale.n_pe,
        flashes.is_clean,
        gate,
    )
    warnings = [
        *template.doubts(),
        *scale.warnings,
        *_doubts(run, scale),
    ]
    warnings += check.doubts(flashes.noise)  # dark counts raise the noise, and the counts as well
    rise = float(np.ptp(rise_times(flashes.mean)))
    if _is_long(flashes, rise, scale):
        warnings.append(
            f"the pulse rises in {rise * run.sample_ns:.3g} ns, so the flash may be too long to "
            "stand for one p.e. The template then counts light of this duration or longer, but "
            "cannot correct its saturation well; use a shorter flash"
        )
    parameters = size_parameters(run, template, scale.n_pe, scale.relative_error)
    settings: Tables = {"readout": {"relative": True}}
    if not scale.is_relative:
        settings = {"readout": {"errors": {"peak_v": parameters[-1].error}}}
        parameters.append(
            Parameter("mean_pe", scale.n_pe, scale.n_pe * scale.relative_error, "p.e.")
        )
    record = {
        "polarity": polarity,
        "waveforms": len(samples),
        "template_pulses": len(pulses.each),
        "rise_ns": rise * run.sample_ns,
        "pickup_mhz": [1e3 / (period * run.sample_ns) for period in periods],
        "scale_from": scale.origin,
    }
    return ChannelResult(polarity, one_pe, parameters, record | check.record(), warnings, settings)


def _doubts(run: ChannelRun, scale: Scale) -> list[str]:
    doubts, sensor = [], run.sensor
    if scale.relative_error > _ROUGH_SCALE:
        doubts.append(f"the scale is known only to {scale.relative_error:.0%}; record more flashes")
    if sensor and sensor.saturates and not scale.is_relative:
        share = scale.n_pe / sensor.lit_cells
        doubt = f"a flash fires {share:.0%} of the cells, which is not the linear range; dim it"
        if share > _MANY_CELLS:
            raise NotMeasurableError("saturated", doubt)
        doubts += [doubt] * (share > _SOME_CELLS)
    return doubts


def _without_foot(template: PulseTemplate) -> PulseTemplate:
    """Where flashes differ in shape, early light gives their mean a foot, which each one lacks."""
    low, high = rise_times(template.values)
    onset = low - _LONGEST_FOOT * (high - low) - 1
    first, values = max(0, math.floor(onset) + 1), template.values.copy()
    foot = np.arange(first, math.ceil(low))
    values[foot] = np.minimum(values[foot], 0.1 * values.max() * (foot - onset) / (low - onset))
    return dataclasses.replace(template, values=values[first:], first=template.first + first)


def _is_long(flashes: Flashes, rise: float, scale: Scale) -> bool:
    """Slow electronics give every flash one shape. Photons that spread in time do not."""
    outline = flashes.outline
    if rise <= max(_FASTEST_RISE_SAMPLES, _SLOW_RISE * outline.width):
        return False
    variances = np.mean(flashes.residuals() ** 2, axis=0)
    lobe = variances[outline.start : outline.stop]
    noise = float(np.median(np.delete(variances, np.s_[outline.start : outline.stop])))
    error = noise * math.sqrt(2 * len(lobe) / flashes.is_clean.sum())
    excess = (np.sum(lobe - noise) + 3 * error) * scale.n_pe / np.sum(flashes.mean**2)
    return bool(scale.is_relative or excess > _ONE_SHAPE)


def _size_panels(flashes: Flashes) -> list[Panel]:
    """The spectrum, and its course through the run, show whether the source is steady."""
    sizes, label = flashes.sizes[flashes.is_clean], "charge / that of the mean flash"
    counts, edges = np.histogram(sizes, min(100, round(math.sqrt(len(sizes)))))
    spectrum = Series("", (edges[:-1] + edges[1:]) / 2, counts, style="steps")
    parts = np.array_split(np.arange(len(sizes)), min(40, len(sizes) // 10))
    middles, means = (
        [float(values[part].mean()) for part in parts] for values in (np.arange(len(sizes)), sizes)
    )
    errors = [sizes[part].std() / math.sqrt(len(part)) for part in parts]
    return [
        Panel(label, "flashes", [spectrum]),
        Panel("flash", label, [Series("", middles, means, errors)]),
    ]
