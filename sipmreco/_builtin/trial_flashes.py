"""What the errors of the estimates do to the saturation correction, tried on a few flashes.

The constants act through how far the cells are drained. So their errors together move the
correction as some error in the charge would, whose size depends on the length of the flash.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sipmreco._builtin.correctors import CircuitCorrector, model_correctors
from sipmreco._builtin.spans import charge_extents
from sipmreco._hooks.detector import bound_model, cells_of, has_circuit_model, template_of
from sipmreco._hooks.twin import Twin
from sipmreco._physics.jit import Floats, Ints
from sipmreco._physics.sensor.circuit import load_current
from sipmreco.plugin import Batch, Detector, Flag

LARGEST_MOVE = 0.1
"""A correction that one sigma of the estimates moves by more than this share is `UNCHECKED`."""
_LENGTHS = (192, 64, 32, 16, 4)
"""Of the trial flashes, in bins."""
N_POINTS = len(_LENGTHS) + 1
_BINS_PER_RECOVERY = 24
_BINS = 320
_NEAR_BINS = 12
_FAR_OVER_NEAR = 6
_LOSSES = np.geomspace(0.05, 1.0, 9)
"""The brightnesses that are tried, as the share of photons lost if that grew in proportion."""
_STEP = 0.03
HOPELESS = Flag.UNRESOLVED | Flag.OVERRANGE


class Equivalent(NamedTuple):
    """For the sharpness zero, and for each trial flash from the longest to the shortest."""

    sharpness: Floats
    charge_error: Floats
    """The relative error in the charge that moves the correction as far as the estimates do."""
    near_ns: float
    """The time scale of `sharpness`."""


def charges_before(charge_pe: Floats, near_bins: Ints) -> Iterator[Floats]:
    """For each [waveform, bin], the charge just before it, and then that of a longer time.

    Saturation comes from pairs of earlier and later charge. The share of the near pairs is the
    light's *sharpness*: 1 for instant flashes, however many, and small for steady light.
    """
    to_middle = np.cumsum(charge_pe, axis=1)
    to_middle -= charge_pe / 2
    for lags in (near_bins, _FAR_OVER_NEAR * near_bins):
        before_pe = to_middle.copy()
        for lag in np.unique(lags):
            is_alike = lags == lag
            rows = slice(None) if is_alike.all() else is_alike
            before_pe[rows, lag:] -= to_middle[rows, :-lag]
        yield before_pe


@functools.lru_cache(maxsize=1024)
def equivalent_of(twin: Twin) -> Equivalent:
    """Taken at the brightness at which the estimates move the correction by `LARGEST_MOVE`."""
    detector = twin.detector
    bin_ns = _recovery_ns(detector) / _BINS_PER_RECOVERY
    shapes = _flashes(detector, bin_ns)
    others = [other for pair in twin.moved for other in pair]
    seen = [shapes, (1 - _STEP) * shapes]
    seen += [_unfolded_by(other, detector, shapes, bin_ns) for other in others]
    charge_pe = np.array(seen)[:, :, None] * _LOSSES[:, None]
    corrections = _corrections([detector, detector, *others], charge_pe, bin_ns)
    central, dimmer = corrections[:2]

    # A count that the moved constants cannot explain has moved by its whole size.
    changes = np.nan_to_num(corrections[2:] / central - 1, nan=1.0)
    changes = changes.reshape(len(twin.moved), 2, *central.shape)
    up = np.linalg.norm(changes.max(axis=1).clip(min=0), axis=0)
    down = np.linalg.norm(changes.min(axis=1).clip(max=0), axis=0)
    moves = np.maximum.accumulate(np.maximum(up, down), axis=1)
    # The inverse of the correction falls nearly in proportion to the charge.
    slopes = (central / dimmer - 1) / _STEP
    errors = []
    for move, slope in zip(moves, slopes, strict=True):
        is_known = slope > 0
        error = (move / (1 + move))[is_known] / slope[is_known]
        errors.append(np.interp(LARGEST_MOVE, move[is_known], error) if len(error) else 0.0)
    befores_pe = charges_before(shapes, np.full(len(shapes), _NEAR_BINS))
    near, far = (np.sum(shapes * before_pe, axis=1) for before_pe in befores_pe)
    sharpness = near / far
    # Light that follows a brighter flash is less sharp than steady light, and the trend goes on.
    trend = max(0.0, errors[0] - errors[2]) / (sharpness[2] - sharpness[0])
    errors.insert(0, errors[0] + trend * sharpness[0])
    return Equivalent(np.append(0.0, sharpness), np.array(errors), _NEAR_BINS * bin_ns)


def _flashes(detector: Detector, bin_ns: float) -> Floats:
    """The charge in each [flash, bin], for the loss of 1 in `_LOSSES`."""
    lengths = np.array(_LENGTHS)[:, None]
    shapes = (np.arange(_BINS) < lengths) / lengths
    dim_pe = _LOSSES[0] * detector.sensor.lit_cells * (1 + lengths / _BINS_PER_RECOVERY) * shapes
    losses = 1 - 1 / _corrections([detector], dim_pe[None], bin_ns)[0]
    return np.asarray(dim_pe / np.nan_to_num(losses, nan=1.0).clip(1e-3)[:, None])


def _recovery_ns(detector: Detector) -> float:
    """The time in which the sensor forgets a flash."""
    circuit = cells_of(detector).circuit
    if not has_circuit_model(detector):
        return max(bound_model(detector).traits.recovery_ns, circuit.tau_q_ns)
    slowest_ns = -1 / max(pole.real for pole in load_current(circuit).poles)
    return float(np.clip(slowest_ns, circuit.tau_q_ns, 8 * circuit.tau_q_ns))


def _unfolded_by(other: Detector, detector: Detector, charge_pe: Floats, bin_ns: float) -> Floats:
    """The charge that `other` finds in the trace which `detector` makes of `charge_pe`."""
    if template_of(detector):
        return charge_pe
    # The bilinear transform keeps the filter causal, and free of ringing.
    delay = np.exp(-2j * np.pi * np.fft.rfftfreq(2 * _BINS + 1))
    s = 2 / bin_ns * (1 - delay) / (1 + delay)
    ratio = _avalanche_spectrum(detector, s) / _avalanche_spectrum(other, s)
    spectrum = np.fft.rfft(charge_pe, 2 * _BINS + 1) * ratio
    return np.asarray(np.fft.irfft(spectrum, 2 * _BINS + 1)[:, :_BINS])


def _avalanche_spectrum(detector: Detector, s: np.ndarray) -> np.ndarray:
    circuit = cells_of(detector).circuit
    current = load_current(circuit)
    above = np.prod(s[:, None] - np.array(current.zeros), axis=1)
    below = np.prod(s[:, None] - np.array(current.poles), axis=1)
    charge_nc = circuit.avalanche_nc(detector.sensor.overvoltage_v)
    return np.asarray(charge_nc * current.gain * above / below)


def _corrections(detectors: Sequence[Detector], charge_pe: Floats, bin_ns: float) -> Floats:
    """For `charge_pe` of [detector, ..., bin], the photons over those without saturation.

    They are NaN for charge that cannot be corrected.
    """
    shape = charge_pe.shape[:-1]
    charge_pe = charge_pe.reshape(-1, _BINS)
    rows = np.repeat(np.arange(len(detectors)), len(charge_pe) // len(detectors))
    n_pe = charge_pe.sum(axis=1)
    nothing = np.zeros(len(rows))
    fields = {"charge_pe": charge_pe, "n_pe": n_pe, "n_pe_err": nothing, "noise_pe": nothing}
    batch = Batch(fields | {"resolution": nothing + 1}, bin_ns, np.full(len(rows), _BINS), rows)
    extents = charge_extents(batch)
    circuit = CircuitCorrector(detectors)
    light = circuit.light(batch, extents, profile=False, whole=False)
    photons_per_pe = circuit.faint_photons_per_pe(bin_ns)
    for corrector in model_correctors(detectors):
        corrector.fill_in(batch, extents, light)
        photons_per_pe[corrector.rows] = 1 / corrector.model.traits.faint_yield
    corrections = light.photons / (n_pe * photons_per_pe[rows])
    corrections[light.watches["flag_bits"] & HOPELESS != 0] = np.nan
    return np.asarray(corrections.reshape(shape))
