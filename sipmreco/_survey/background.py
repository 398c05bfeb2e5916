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

FIELD, ERROR_FIELD = "shot_noise", "shot_noise_err"
_RATES_GHZ = np.geomspace(1e-3, 1e4, 57)


def measured_backgrounds(config: Config, batches: Sequence[Batch]) -> Tables:
    """A number for each `background_ghz = "measured"`; warns of light not declared."""
    noises: dict[int, float] = {}
    errors: dict[int, float] = {}
    for batch in (batch for batch in batches if FIELD in batch.fields):
        numbers, firsts = np.unique(batch["channel"], return_index=True)
        noises |= dict(zip(numbers.tolist(), batch[FIELD][firsts].tolist(), strict=True))
        if ERROR_FIELD in batch.fields:
            errors |= dict(zip(numbers.tolist(), batch[ERROR_FIELD][firsts].tolist(), strict=True))
    rows = {number: config.channels.get(number) or config.rows[-1] for number in noises}
    rates = {
        n: _measured(row, noises[n], errors.get(n, 0.0))
        for n, row in rows.items()
        if is_measured(row)
    }
    _warn({n: row for n, row in rows.items() if n not in rates}, noises)
    if not any(map(is_measured, config.rows)):
        return {}
    if not stages_that_give(config.stages, FIELD):
        raise SettingsError(f"sipm.background_ghz = '{MEASURED}' needs a stage that gives {FIELD}")
    # A channel that the survey did not meet gets the usual rate.
    usual = sorted(rates.values())[len(rates) // 2] if rates else (0.0, 0.0)
    rates = {n: usual for n, row in config.channels.items() if is_measured(row)} | rates
    tables = _as_tables(*usual) if config.default and is_measured(config.default) else {}
    own = {str(n): _as_tables(*r) for n, r in rates.items() if n in config.channels or r != usual}
    return tables | ({"channels": own} if own else {})


def _as_tables(rate_ghz: float, error_ghz: float) -> Tables:
    return {"sipm": {"background_ghz": rate_ghz, "errors": {"background_ghz": error_ghz}}}


def _measured(row: ChannelConfig, noise: float, error: float) -> tuple[float, float]:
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
    """The least background with this shot noise. More light lowers the gain, and then the noise."""
    cells, noises = cells_of(row.detector), [0.0]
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


def _warn(rows: dict[int, ChannelConfig], noises: dict[int, float]) -> None:
    seen: dict[int, float] = {}
    for number, row in rows.items():
        if noises[number]:
            cells = cells_of(row.detector)
            excess = float(unexplained_noise(noises[number], steady_state(cells).shot_noise))
            # The correction of a bright flash magnifies the loss about tenfold.
            seen |= {number: excess} if 10 * excess * loss_per_pe_ns(cells) > HARMLESS_SHARE else {}
    if seen:
        where = f" in the channels {sorted(seen)[:8]}" if len(noises) > 1 else ""
        logging.getLogger("sipmreco").warning(
            "warning: the baseline%s has the shot noise of steady light, at least %.2g GHz more "
            "than is declared; counts that it would move are flagged NO_BASELINE. Give "
            "sipm.background_ghz, as a rate or as '%s'",
            *(where, max(seen.values()), MEASURED),
        )
