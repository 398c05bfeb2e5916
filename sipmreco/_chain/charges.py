"""Batches of bare charges, which a source gives as waveforms of one sample."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sipmreco._chain.batching import Batcher, SettingsRows, channel_numbers, entry_numbers
from sipmreco._io.root.input_keys import RootSettings
from sipmreco._physics.jit import Floats, Ints, Marks
from sipmreco._settings.config import Config
from sipmreco.plugin import Batch, Flag, Waveforms

BATCH_CHARGES = 2**14
"""Few enough to stay in the processor's cache, enough that Python's share is small."""
_LARGEST_PE = 1e20
_BELOW_PEDESTAL_SIGMAS = 6.0


class ChargesInPe(Waveforms):
    """Charges that need no pedestal and no unit, and to which no raw limit applies."""


class ChargeBatcher:
    """Turns raw charges into p.e., and flags those that are none."""

    def __init__(self, config: Config) -> None:
        self._rows = SettingsRows(config)
        inputs = [row.input for row in config.rows if isinstance(row.input, RootSettings)]
        self._per_pe = np.array([settings.charge_per_pe or 1.0 for settings in inputs])
        self._pedestal = np.array([settings.charge_pedestal or 0.0 for settings in inputs])
        noise = np.array([settings.charge_noise or 0.0 for settings in inputs])
        self._noise_pe = noise / np.abs(self._per_pe)
        self._dead = np.array([settings.dead for settings in inputs])
        self._missing = np.array([settings.missing_value for settings in inputs], np.float64)
        rails = [settings.adc_range or (-np.inf, np.inf) for settings in inputs]
        self._lowest, self._highest = np.array(rails, np.float64).T

    def batches(
        self, waveforms: Waveforms, first_entry: int, among: Ints | None = None
    ) -> Iterator[tuple[Ints, Batch]]:
        """As `Batcher.batches`."""
        channels = channel_numbers(waveforms)
        entries = entry_numbers(waveforms, first_entry)
        if among is None:
            among = np.arange(len(waveforms))
        measured: tuple[NDArray[Any], NDArray[np.uint32], Marks | bool]
        for first in range(0, len(among), BATCH_CHARGES):
            chosen = among[first : first + BATCH_CHARGES]
            known = {"entry": entries[chosen], "channel": channels[chosen]}
            rows = self._rows(known["channel"])
            if not len(waveforms.samples):  # they stand in where the conditions give no constants
                measured = np.zeros(len(rows)), np.full(len(rows), Flag.EMPTY, np.uint32), False
            elif isinstance(waveforms, ChargesInPe):
                measured = waveforms.samples[chosen], np.zeros(len(rows), np.uint32), True
            else:
                measured = self._in_pe(waveforms.samples[chosen], rows)
            n_pe, flags, is_recorded = measured
            yield chosen, self._batch(n_pe, flags, is_recorded, rows, known)

    def _in_pe(self, raw: NDArray[Any], rows: Ints) -> tuple[Floats, NDArray[np.uint32], Marks]:
        """Raw charges in p.e., their flags, and whether each was recorded and not suppressed."""
        is_recorded = raw != self._missing[rows]
        with np.errstate(over="ignore"):
            n_pe = (raw - self._pedestal[rows]) / self._per_pe[rows]
        is_at_rail = (raw <= self._lowest[rows]) | (raw >= self._highest[rows])
        flags = (is_at_rail & is_recorded & np.isfinite(raw)) * np.uint32(Flag.CLIPPED)
        return np.where(is_recorded, n_pe, 0.0), flags, is_recorded

    def _batch(
        self,
        n_pe: NDArray[Any],
        flags: NDArray[np.uint32],
        is_recorded: Marks | bool,
        rows: Ints,
        known: dict[str, Ints],
    ) -> Batch:
        """The charges as a batch. Those that are no number, or of dead channels, are empty."""
        n_pe = n_pe.astype(np.float64, copy=False)
        is_number = np.abs(n_pe) < _LARGEST_PE
        flags[~is_number] = Flag.EMPTY | Flag.BAD_SAMPLES
        is_there = is_number & is_recorded
        if self._dead.any():
            flags[self._dead[rows]] = Flag.EMPTY
            is_there &= ~self._dead[rows]
        n_pe[~is_there] = 0.0
        noise_pe = np.zeros(len(rows))
        if self._noise_pe.any():
            noise_pe = self._noise_pe[rows] * is_there
            is_too_low = (n_pe < -_BELOW_PEDESTAL_SIGMAS * noise_pe) & (noise_pe > 0)
            flags[is_too_low] |= np.uint32(Flag.NO_BASELINE)
        fields = {"n_pe": n_pe, "n_pe_err": noise_pe, "flags": flags}
        return Batch(fields | known, 1.0, is_there.astype(np.int64), rows)


def make_batcher(config: Config) -> Batcher | ChargeBatcher:
    """What makes batches of this run's input."""
    return ChargeBatcher(config) if config.takes_charges else Batcher(config)
