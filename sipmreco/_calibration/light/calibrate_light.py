"""From the inputs to the result of `calibrate light`."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sipmreco._calibration.by_channel import Workers, sort_by_channel
from sipmreco._calibration.light import changes
from sipmreco._calibration.light.flashes import FEWEST_PHOTONS
from sipmreco._calibration.light.measurement import Measured, measure_light
from sipmreco._calibration.light.panels import change_panels, flash_panel, light_panel
from sipmreco._calibration.light.shape import Shape, fit_shape
from sipmreco._calibration.loading import Piece, read_pieces
from sipmreco._calibration.result import (
    Calibration,
    NotMeasurableError,
    Panel,
    Parameter,
    about_channel,
    drawn_panels,
)
from sipmreco._errors import SettingsError
from sipmreco._hooks.settings_base import Tables
from sipmreco._messages import Argument, Command, Message
from sipmreco._settings.charges import takes_charges

_MOST_SAMPLES = 2**27
_SOME_MISFIT = 0.03
_WORST_MISFIT = 0.15
"""Shares of the mean flash's height. A misfit of these draws a warning, and a refusal."""
_MUCH_EXTRAPOLATED = 0.1
_MOST_EXTRAPOLATED = 0.5
"""Likewise for the share of the light that lies beyond the window."""
_MANY_ODD = 0.15
_MOST_STRETCH_ERR = 0.5
_DIFFERS_SIGMAS = 5.0
_DIFFERS_SHARE = 0.03
"""A channel differs from the pool if its photons' mean time does so by both of these."""


class _Result(NamedTuple):
    """What is said and written of one channel, or of the pool."""

    light: Tables
    parameters: list[Parameter]
    record: Tables
    warnings: list[str]


def calibrate_light(
    paths: Sequence[str], tables: Tables, pool: bool = False, workers: Workers | None = None
) -> Calibration:
    """The shape of each channel's light, or with `pool` one shape for all channels."""
    if takes_charges(tables):
        raise SettingsError("the light's shape needs waveforms, and input.charge_branch gives none")
    run = sort_by_channel(read_pieces(paths, tables, max_samples=_MOST_SAMPLES))

    def attempt(_: int, pieces: list[Piece]) -> Measured | NotMeasurableError:
        try:
            return measure_light(pieces)
        except NotMeasurableError as error:
            return error.with_traceback(None)  # which would hold on to the samples

    attempts = (workers or Workers()).map(attempt, run.pieces)
    named = {number if run.is_numbered else None: one for number, one in attempts.items()}
    measured = {number: one for number, one in named.items() if isinstance(one, Measured)}
    refusals = {number: one for number, one in named.items() if not isinstance(one, Measured)}
    results = {}
    for number, one in measured.items():
        try:
            results[number] = _judged([one], one.shape)
        except NotMeasurableError as error:
            refusals[number] = error
    suspects = {*refusals, *(number for number, result in results.items() if result.warnings)}
    panels = _panels(measured, suspects)
    if not results:
        failures = {error.name: about_channel(n, error) for n, error in reversed(refusals.items())}
        return Calibration(kind="light", failures=failures, panels=panels)
    if pool and run.is_numbered:
        return _pooled({number: measured[number] for number in results}, refusals)

    warnings = [
        about_channel(n, Message("no shape, since ", error)) for n, error in refusals.items()
    ]
    warnings += [about_channel(n, text) for n, one in results.items() for text in one.warnings]
    parameters = [
        dataclasses.replace(parameter, channel=number)
        for number, result in results.items()
        for parameter in result.parameters
    ]
    if None in results:
        settings = {"light": results[None].light}
        record = results[None].record
    else:
        lights = {str(number): {"light": result.light} for number, result in results.items()}
        settings = {**run.numbering, "channels": lights}
        record = {"channels": {number: result.record for number, result in results.items()}}
    return Calibration(
        kind="light",
        parameters=parameters,
        warnings=warnings,
        settings=settings,
        record=record,
        panels=panels,
    )


def _pooled(
    measured: Mapping[int | None, Measured], refusals: Mapping[int | None, NotMeasurableError]
) -> Calibration:
    """One shape for all channels. It fails if they have not the same light."""
    best = max(measured.values(), key=lambda one: one.n_flashes * one.photons)
    # Each channel has its own idea of when light starts.
    measured = {
        number: one._replace(mean=one.mean.earlier(_early_ns(one) - _early_ns(best)))
        for number, one in measured.items()
    }
    channels = sorted(measured.values(), key=lambda one: -one.n_flashes * one.photons)
    rough = best.shape.fit.shares(best.mean.edges_ns)
    start_err_ns = float(np.median([one.start_err_ns for one in channels]))
    shape = fit_shape([one.mean for one in channels], rough, start_err_ns)
    lengths = {number: _length_over(shape, one) for number, one in measured.items()}
    differing = [
        number
        for number, (stretch, error) in lengths.items()
        if abs(stretch) > max(_DIFFERS_SIGMAS * error, _DIFFERS_SHARE)
    ]
    flashes = {number: [flash_panel(one, shape)] for number, one in measured.items()}
    panels = [light_panel(shape, best.sample_ns), *drawn_panels(flashes, differing)[:11]]
    try:
        if differing:
            reason = (
                f"the light of the channels {differing[:8]} is not that of the pool; leave out "
            )
            raise NotMeasurableError("different_lights", Message(reason, Argument("pool", True)))
        result = _judged(channels, shape)
    except NotMeasurableError as error:
        return Calibration(kind="light", failures={error.name: Message(error)}, panels=panels)
    unused = [about_channel(n, Message("not in the pool, since ", e)) for n, e in refusals.items()]
    return Calibration(
        kind="light",
        parameters=result.parameters,
        warnings=[*unused, *result.warnings],
        settings={"light": result.light},
        record={"pooled_channels": len(channels), **result.record},
        panels=panels,
    )


def _early_ns(channel: Measured) -> float:
    """When a tenth of the channel's light has arrived."""
    edges_ns = channel.mean.edges_ns
    return float(np.interp(0.1, np.cumsum(channel.shape.fit.shares(edges_ns)), edges_ns[1:]))


def _length_over(shape: Shape, channel: Measured) -> tuple[float, float]:
    """By what share a channel's light lasts longer than the `shape`, and the error."""
    mean = channel.mean
    shares = shape.fit.shares(mean.edges_ns)
    arrived = np.append(0.0, np.cumsum(shares))
    since_ns = mean.edges_ns - shape.start_ns
    longer = np.diff(np.interp(since_ns / 1.01, since_ns, arrived))
    slopes = (mean.residuals(shares) - mean.residuals(longer)) / 0.01
    information = slopes @ slopes + 1e-300
    misfit = max(1.0, channel.shape.fit.chi2 / channel.shape.fit.ndf)
    return float(slopes @ mean.residuals(shares) / information), math.sqrt(misfit / information)


def _judged(channels: Sequence[Measured], shape: Shape) -> _Result:
    """The result for these channels. Raises `NotMeasurableError` if the shape is far too poor."""
    sample_ns = channels[0].sample_ns
    parameters = shape.parameters(sample_ns)
    warnings = _doubts(channels, shape)
    record = {
        "flashes": sum(one.n_flashes for one in channels),
        "photons": float(np.mean([one.photons for one in channels])),
        "left_out_share": float(np.mean([one.odd_share for one in channels])),
        **shape.record(),
    }
    groups = [group for one in channels for group in one.groups]
    with_brightness = changes.with_brightness([one.groups for one in channels])
    between_flashes = changes.between_flashes(groups)
    stretch_err = 0.0
    for key, name, change in (
        ("changes_with_brightness", "stretch_per_decade", with_brightness),
        ("changes_between_flashes", "stretch_rms", between_flashes),
    ):
        record[key] = "cannot tell" if change is None else "yes" if change.is_seen else "no"
        if change:
            parameters.append(Parameter(name, change.value, change.error))
            stretch_err = math.hypot(stretch_err, change.size * change.is_seen)
    if with_brightness and with_brightness.is_seen:
        warnings.append(
            Message(
                f"the light's length changes with brightness, by {with_brightness.size:.1%} in "
                "this run. If the source's does not, the settings are wrong: see ",
                Command("calibrate scan"),
            )
        )
    if between_flashes and between_flashes.is_seen:
        warnings.append(
            f"the light's length changes from flash to flash, by {between_flashes.value:.1%} "
            "beyond photon statistics; the source may give several kinds of light"
        )
    light = shape.settings(sample_ns)
    light["stretch_err"] = float(f"{min(stretch_err, _MOST_STRETCH_ERR):.2g}")
    return _Result(light, parameters, record, warnings)


def _doubts(channels: Sequence[Measured], shape: Shape) -> list[str]:
    """What to warn of in the shape itself. Raises `NotMeasurableError` for what is far worse."""
    misfits = []
    beyond = []
    for mean in (one.mean for one in channels):
        shares = shape.fit.shares(mean.edges_ns)
        fitted_v, level_v = mean.fitted_v(shares)
        off_v = np.abs(mean.volts - level_v - fitted_v) - 3 * mean.errors_v
        misfits.append(off_v.max() / max(mean.volts.max() - level_v, 1e-300))
        beyond.append(1 - shares.sum())
    doubts = []
    if max(misfits) > _SOME_MISFIT:
        doubts.append(
            f"no light gives the mean flash with this pulse: it is off by {max(misfits):.0%} of "
            "its height. Check [readout], and look for pickup"
        )
        if max(misfits) > _WORST_MISFIT:
            raise NotMeasurableError("misfit", doubts[-1])
    if min(beyond) > _MUCH_EXTRAPOLATED:
        doubts.append(f"{min(beyond):.0%} of the light lies beyond the window; record a longer one")
        if min(beyond) > _MOST_EXTRAPOLATED:
            raise NotMeasurableError("cut_tail", doubts[-1])
    odd_share = max(one.odd_share for one in channels)
    if odd_share > _MANY_ODD:
        doubts.append(
            f"{odd_share:.0%} of the dim flashes were left out: they have pile-up, or another shape"
        )
    photons = max(one.photons for one in channels)
    if any(one.is_relative for one in channels):
        doubts.append(
            "the pulse is itself a mean flash (readout.relative), so the shape is only what the "
            "light has beyond that; measure the pulse on single p.e. or with a laser"
        )
    elif photons < 2 * FEWEST_PHOTONS:
        doubts.append(
            f"the flashes have only {photons:.2g} photons, so dark counts pass for slow light, and "
            "the start is blurred; record some of 100 or more"
        )
    if not all(one.is_dim for one in channels):
        doubts.append(
            f"the dimmest flashes lose {max(one.loss for one in channels):.0%} to saturation, so "
            "the shape rests on the sensor's constants; record dimmer ones"
        )
    return doubts


def _panels(measured: Mapping[int | None, Measured], suspects: set[int | None]) -> list[Panel]:
    """Four panels for each of a few channels, and else one."""
    panels = {number: [flash_panel(one, one.shape)] for number, one in measured.items()}
    if len(measured) <= 3:
        for number, one in measured.items():
            panels[number] += [light_panel(one.shape, one.sample_ns), *change_panels(one)]
    return drawn_panels(panels, suspects)
