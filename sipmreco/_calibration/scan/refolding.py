"""The charge that the unfolding would find with a slightly different pulse, without a new fit.

With the spectra H of the pulse and Q of the charge, the signal is H Q. A new pulse H' leaves the
residual (H - H') Q, and so changes the charge by that residual over H'.
"""

import dataclasses

import numpy as np
import scipy.fft

from sipmreco._hooks.detector import compression_of
from sipmreco._physics.digitizer.compression import UNDONE, amplifier_table, undo_compression
from sipmreco._physics.jit import Floats
from sipmreco.plugin import Batch, Detector

_DAMPING = 8.0
"""All is damped by so many e-folds over the transform, so that no tail wraps around."""
_WEAKEST_SHARE = 1e-3
"""Frequencies at which the pulse has less than this share of its strongest are left alone."""


class Refolder:
    """One batch, which has been unfolded with `detector`."""

    def __init__(self, batch: Batch, detector: Detector) -> None:
        self._batch = batch
        self._detector = detector
        self._width = batch["charge_pe"].shape[1]
        self._length = scipy.fft.next_fast_len(2 * self._width, real=True)
        self._damping = np.exp(-_DAMPING * np.arange(self._length) / self._length)
        self._pulse = self._pulse_spectrum(detector)
        self._charge = self._spectrum(batch["charge_pe"])
        self._is_inside = np.arange(self._width) < batch.lengths[:, None]

    def refolded(self, detector: Detector) -> Batch:
        """The batch as it would be with the pulse and the amplifier of another `detector`."""
        batch = self._batch
        pulse = self._pulse_spectrum(detector)
        has_new_amplifier = compression_of(detector) != compression_of(self._detector)
        if np.array_equal(pulse, self._pulse) and not has_new_amplifier:
            return batch
        power = np.abs(pulse) ** 2
        inverse = pulse.conj() / (power + _WEAKEST_SHARE**2 * power.max())
        change = self._charge * ((self._pulse - pulse) * inverse)
        if has_new_amplifier:
            more_v = self._uncompressed_v(detector) - self._uncompressed_v(self._detector)
            change += self._spectrum(more_v) * inverse
        more_pe = scipy.fft.irfft(change, self._length)[:, : self._width]
        more_pe = more_pe / self._damping[: self._width] * self._is_inside

        shrinking = float(np.sqrt(np.sum(np.abs(self._pulse) ** 2) / power.sum()))
        fields = {
            "charge_pe": batch["charge_pe"] + more_pe,
            "n_pe": batch["n_pe"] + more_pe.sum(axis=1),
            "n_pe_err": shrinking * batch["n_pe_err"],
            "noise_pe": shrinking * batch["noise_pe"],
        }
        return dataclasses.replace(batch, fields={**batch.fields, **fields})

    def _spectrum(self, values: Floats) -> Floats:
        damped = values * self._damping[: values.shape[-1]]
        return np.asarray(scipy.fft.rfft(damped.astype(np.float32), self._length))

    def _pulse_spectrum(self, detector: Detector) -> Floats:
        return self._spectrum(detector.single_pe_v(self._batch.sample_ns, self._length))

    def _uncompressed_v(self, detector: Detector) -> Floats:
        signal_v = np.array(self._batch["signal_v"])
        if compression := compression_of(detector):
            count = len(signal_v)
            table = amplifier_table([compression], np.zeros(1))
            rows = np.zeros_like(self._batch.rows)
            undo_compression(table, rows, self._batch.lengths, signal_v, np.zeros(count, UNDONE))
        return signal_v
