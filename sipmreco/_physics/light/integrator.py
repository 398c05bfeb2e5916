"""What an integrating ADC records of the charge that the cells release."""

import math
from dataclasses import dataclass

import numpy as np

from sipmreco._physics.digitizer.compression import Compression
from sipmreco._physics.jit import Floats
from sipmreco._physics.light.flashes import NO_TILT, Bins, Tilt, convolved, pulse_v
from sipmreco._physics.sensor.response import Response, duration_ns

_PULSE_STEPS = 2**14
_UNDERSHOOT = 0.03
"""A pulse that gives back more than this share of its area has its positive lobe as its charge."""


@dataclass(frozen=True)
class Integrator:
    """The pulse of one p.e., an amplifier, and a gate."""

    response: Response
    compression: Compression | None = None
    steady_v: float = 0.0
    """What steady light adds at the amplifier's input."""
    gate_ns: float = math.inf
    """When the gate closes, after the light starts."""
    pe_gate_ns: float = math.inf
    """The unit of the charge is the area of one p.e.'s pulse up to this time."""
    tilt: Tilt = NO_TILT

    def weights(self, bins: Bins) -> Floats:
        """What a p.e. in each bin adds to the recorded charge, while the amplifier is linear."""
        if math.isinf(self.gate_ns):
            return np.full(bins.number, self._whole_area() / self._unit_area())
        open_ns = self.gate_ns - bins.edges_ns[:-1] - bins.bin_ns / 2
        return self._areas(open_ns) / self._unit_area()

    def recorded_pe(self, charge_pe: Floats, bins: Bins) -> Floats:
        """The recorded charge of each flash, from the p.e. that it releases [flash, bin]."""
        linear_pe = np.asarray(charge_pe @ self.weights(bins))
        if self.compression is None:
            return linear_pe
        return linear_pe - self._lost_area(charge_pe, bins, self.compression) / self._unit_area()

    def _areas(self, times_ns: Floats) -> Floats:
        """The area of the pulse up to each time, in V ns."""
        reach_ns = min(float(times_ns.max()), duration_ns(self.response.shape))
        step_ns = max(reach_ns, 1e-6) / _PULSE_STEPS
        summed = step_ns * np.cumsum(pulse_v(self.response, step_ns, _PULSE_STEPS, self.tilt))
        ends_ns = step_ns * np.arange(_PULSE_STEPS + 1)
        return np.asarray(np.interp(times_ns, ends_ns, np.append(0.0, summed)))

    def _whole_area(self) -> float:
        areas = self._areas(np.linspace(0, duration_ns(self.response.shape), _PULSE_STEPS))
        has_undershoot = areas[-1] < (1 - _UNDERSHOOT) * areas.max()
        return float(areas.max() if has_undershoot else areas[-1])

    def _unit_area(self) -> float:
        if math.isinf(self.pe_gate_ns):
            return self._whole_area()
        return float(self._areas(np.array([self.pe_gate_ns]))[0])

    def _lost_area(self, charge_pe: Floats, bins: Bins, compression: Compression) -> Floats:
        """What the amplifier takes from each flash's waveform within the gate, in V ns."""
        whole_ns = bins.number * bins.bin_ns + duration_ns(self.response.shape)
        length_ns = min(whole_ns, self.gate_ns - bins.start_ns)
        joined = math.ceil(length_ns / bins.bin_ns / _PULSE_STEPS)
        step_ns = joined * bins.bin_ns
        count = math.ceil(length_ns / step_ns)
        coarse_pe = np.add.reduceat(charge_pe, np.arange(0, bins.number, joined), axis=1)
        volts = convolved(coarse_pe, pulse_v(self.response, step_ns, count, self.tilt))
        baseline_v = compression.applied(np.array(self.steady_v))
        lost_v = volts - (compression.applied(volts + self.steady_v) - baseline_v)
        # Each of these volts holds for half a step on either side of the step's end.
        inside = np.clip(length_ns / step_ns - 0.5 - np.arange(count), 0.0, 1.0)
        return np.asarray(lost_v @ inside * step_ns)
