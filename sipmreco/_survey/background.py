"""Steady light, from the shot noise that the survey's baselines show."""

import dataclasses
import logging
from collections.abc import Sequence

import numpy as np

from sipmreco._errors import InputError, SettingsError
from sipmreco._hooks.detector import cells_of
from sipmreco._hooks.sensor import MEASURED
from sipmreco._hooks.settings_base import Tables
from sipmreco._hooks.stage import stages_that_give
from sipmreco._physics.quality import HARMLESS_SHARE
from sipmreco._physics.sensor.steady import (
    LEAST_OVERVOLTAGE,
    loss_per_pe_ns,
    steady_state,
    unexplained_noise,
)
from sipmreco._settings.config import ChannelConfig, Config
from sipmreco.plugin import Batch

FIELD = "shot_noise"
ERROR_FIELD = "shot_noise_err"
_RATES_GHZ = np.geomspace(1e-3, 1e4, 57)


def measured_backgrounds(config: Config, batches: Sequence[Batch]) -> Tables:
    """Settings with a rate for each `background_ghz = "measured"`; warns of light not declared.

    The `batches` are the survey's, after the stage that gives the shot noise.
    """
    noises = _by_channel(batches, FIELD)
    errors = _by_channel(batches, ERROR_FIELD)
    rows = {number: config.channels.get(number) or config.rows[-1] for number in noises}
    rates = {
        number: _rate_with_error(row, noises[number], errors.get(number, 0.0))
        for number, row in rows.items()
        if is_measured(row)
    }
    _warn_of_undeclared({n: row for n, row in rows.items() if n not in rates}, noises)
    if not any(map(is_measured, config.rows)):
        return {}
    if not stages_that_give(config.stages, FIELD):
        raise SettingsError(f"sipm.background_ghz = '{MEASURED}' needs a stage that gives {FIELD}")
    # A channel that the survey did not meet gets the usual rate.
    usual = sorted(rates.values())[len(rates) // 2] if rates else (0.0, 0.0)
    rates = {n: usual for n, row in config.channels.items() if is_measured(row)} | rates
    tables = _as_tables(*usual) if config.default and is_measured(config.default) else {}
    channels = {
        str(number): _as_tables(*rate)
        for number, rate in rates.items()
        if number in config.channels or rate != usual
    }
    if channels:
        tables["channels"] = channels
    return tables


def _by_channel(batches: Sequence[Batch], field: str) -> dict[int, float]:
    """Each channel's value of a field that is the same for all its waveforms, where it is given."""
    values: dict[int, float] = {}
    for batch in batches:
        if field in batch.fields:
            numbers, firsts = np.unique(batch["channel"], return_index=True)
            values |= dict(zip(numbers.tolist(), batch[field][firsts].tolist(), strict=True))
    return values


def _as_tables(rate_ghz: float, error_ghz: float) -> Tables:
    """The settings that declare a background with its error."""
    return {"sipm": {"background_ghz": rate_ghz, "errors": {"background_ghz": error_ghz}}}


def _rate_with_error(row: ChannelConfig, noise: float, error: float) -> tuple[float, float]:
    """A channel's background and its error in GHz, from its shot `noise` and that noise's `error`.

    Raises `InputError` if the error would move the counts.
    """
    if error * loss_per_pe_ns(cells_of(row.detector)) > HARMLESS_SHARE / 2:
        raise InputError(
            f"sipm.background_ghz = '{MEASURED}': the baseline's noise does not show the rate well "
            "enough. That needs longer windows, more events or more gain; or give the rate"
        )
    rate_ghz = _rate_ghz(row, noise)
    return rate_ghz, float(f"{error * (rate_ghz / noise if noise else 1.0):.2g}")


def is_measured(row: ChannelConfig) -> bool:
    """Whether the channel's background is yet to be measured."""
    return bool(row.tables["sipm"].get("background_ghz") == MEASURED)


def _rate_ghz(row: ChannelConfig, noise: float) -> float:
    """The least background in GHz that gives a channel this shot `noise`, in p.e. squared per ns.

    Rates are tried upwards. More light lowers the gain, and then the noise, so one may be out of
    reach.
    """
    cells = cells_of(row.detector)
    noises = [0.0]
    for rate in _RATES_GHZ[noise / 10 < _RATES_GHZ] if noise else ():
        state = steady_state(dataclasses.replace(cells, background_per_ns=rate))
        if state.shot_noise < noises[-1] or state.shared < LEAST_OVERVOLTAGE:
            raise InputError(
                f"sipm.background_ghz = '{MEASURED}': the baseline is noisier than any steady "
                "light can make it with this sensor; check the scale, or give the rate"
            )
        if state.shot_noise >= noise:
            rates = [rate * _RATES_GHZ[0] / _RATES_GHZ[1] if len(noises) > 1 else 0.0, rate]
            return float(f"{np.interp(noise, [noises[-1], state.shot_noise], rates):.3g}")
        noises.append(state.shot_noise)
    return 0.0


def _warn_of_undeclared(rows: dict[int, ChannelConfig], noises: dict[int, float]) -> None:
    """Warn if the shot `noises` of these channels show undeclared light that may move a count."""
    seen: dict[int, float] = {}
    for number, row in rows.items():
        if noises[number]:
            cells = cells_of(row.detector)
            excess = float(unexplained_noise(noises[number], steady_state(cells).shot_noise))
            # The correction of a bright flash magnifies the loss about tenfold.
            if 10 * excess * loss_per_pe_ns(cells) > HARMLESS_SHARE:
                seen[number] = excess
    if seen:
        where = f" in the channels {sorted(seen)[:8]}" if len(noises) > 1 else ""
        logging.getLogger("sipmreco").warning(
            "warning: the baseline%s has the shot noise of steady light, at least %.2g GHz more "
            "than is declared; counts that it would move are flagged NO_BASELINE. Give "
            "sipm.background_ghz, as a rate or as '%s'",
            where,
            max(seen.values()),
            MEASURED,
        )
