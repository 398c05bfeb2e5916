"""Readouts that are described by their circuit."""

import math
from typing import Any, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from sipmreco._physics.sensor.transfer import polynomials
from sipmreco.plugin import Readout, Transfer


class BiasedReadout(Readout):
    """The bias line, which every readout has."""

    series_ohm: float = Field(0.0, ge=0, le=1e7, description="Resistance in the bias line")
    decoupling_nf: float | None = Field(
        None, ge=1e-3, le=1e7, description="Capacitor to ground between it and the sensor"
    )

    def with_bias_line(self, input_ohm: Transfer) -> Transfer:
        """The readout's input impedance in series with that of the bias line."""
        if self.series_ohm == 0:
            return input_ohm
        numerator, denominator = polynomials(input_ohm)
        line = np.array([self.series_ohm * (self.decoupling_nf or 0.0), 1.0])
        total = np.polyadd(np.convolve(numerator, line), self.series_ohm * denominator)
        return Transfer.from_polynomials(list(total), list(np.convolve(denominator, line)))


class ResistiveReadout(BiasedReadout):
    """A readout whose input is a resistor."""

    load_ohm: float = Field(50.0, ge=1e-2, le=1e7, description="The resistor that the sensor sees")

    def load(self) -> Transfer:
        """The resistor in series with the bias line, in ohm."""
        return self.with_bias_line(Transfer(self.load_ohm))


class _Amplified(Readout):
    """A readout with an amplifier and filters after its load."""

    gain: float = Field(1.0, ge=1e-6, le=1e9, description="Voltage gain after the load")
    bandwidth_mhz: float | None = Field(
        None, ge=1e-2, le=1e6, description="Second-order Butterworth low-pass, after the load"
    )
    coupling_ns: float | None = Field(
        None, ge=0.1, le=1e10, description="First-order high-pass time constant, after the load"
    )

    def amplifier(self) -> Transfer:
        """The transfer function of the gain, the low-pass and the AC coupling."""
        transfer = Transfer(self.gain)
        if self.bandwidth_mhz:
            corner = _per_ns(self.bandwidth_mhz)
            pole = corner * complex(-1, 1) / math.sqrt(2)
            transfer *= Transfer(corner**2, (), (pole, pole.conjugate()))
        if self.coupling_ns:
            transfer *= Transfer(1.0, (0j,), (complex(-1 / self.coupling_ns),))
        return transfer


class Shunt(_Amplified, ResistiveReadout):
    """The voltage across a resistor, as in the paper."""

    def electronics(self) -> Transfer:
        """The resistor turns the current into volts, which then pass the amplifier."""
        return Transfer(self.load_ohm) * self.amplifier()


class Transimpedance(_Amplified, BiasedReadout):
    """An operational amplifier with a resistor and a capacitor in its feedback."""

    feedback_ohm: float = Field(ge=1e-2, le=1e10, description="Feedback resistor")
    feedback_pf: float = Field(0.0, ge=0, le=1e7, description="Feedback capacitor")
    gbw_mhz: float | None = Field(
        None, ge=1e-2, le=1e7, description="Gain-bandwidth product; infinite if left out"
    )
    input_ohm: float = Field(0.0, ge=0, le=1e7, description="Resistor in series with the input")

    @model_validator(mode="after")
    def _is_not_infinitely_fast(self) -> Self:
        if not (self.feedback_pf or self.gbw_mhz or self.bandwidth_mhz or self.input_ohm):
            raise ValueError("set feedback_pf, gbw_mhz or bandwidth_mhz: no amplifier is so fast")
        return self

    def _denominator(self) -> list[float]:
        """The polynomial (1 + s Rf Cf) (1 + s / gbw), with the highest power of s first."""
        feedback = [self.feedback_ohm * self.feedback_pf * 1e-3, 1.0]
        return list(np.convolve(feedback, [self._lag_ns(), 1.0]))

    def _lag_ns(self) -> float:
        """1 over the gain-bandwidth product in rad/ns; zero for an ideal amplifier."""
        return 1 / _per_ns(self.gbw_mhz) if self.gbw_mhz else 0.0

    def load(self) -> Transfer:
        """The input resistor, and the amplifier's input impedance, which rises with frequency."""
        denominator = np.array(self._denominator())
        numerator = np.polyadd(
            [self.feedback_ohm * self._lag_ns(), 0.0], self.input_ohm * denominator
        )
        return self.with_bias_line(Transfer.from_polynomials(list(numerator), list(denominator)))

    def electronics(self) -> Transfer:
        """The feedback impedance, slowed by the amplifier's bandwidth, and then any filters."""
        return (
            Transfer.from_polynomials([self.feedback_ohm], self._denominator()) * self.amplifier()
        )


_Roots = tuple[float | tuple[float, float], ...]


class PolesZeros(_Amplified, ResistiveReadout):
    """Any linear filter, such as a shaper, behind a resistor."""

    poles_per_ns: _Roots = Field(
        (),
        max_length=10,
        description="Each p divides by 1 - s/p, so a time constant T is -1/T; "
        "[real, imaginary] is a conjugate pair",
    )
    zeros_per_ns: _Roots = Field(
        (),
        max_length=10,
        description="Each z multiplies by 1 - s/z; 0 makes the slowest pole a high-pass",
    )

    @field_validator("poles_per_ns")
    @classmethod
    def _are_stable(cls, poles: Any) -> Any:
        if any(pole.real > -1e-10 for pole in _as_complex(poles)):
            raise ValueError("the filter is unstable: every pole needs a negative real part")
        return poles

    @model_validator(mode="after")
    def _is_causal(self) -> Self:
        if len(_as_complex(self.zeros_per_ns)) > len(_as_complex(self.poles_per_ns)):
            raise ValueError("zeros_per_ns: a filter cannot have more zeros than poles")
        return self

    def electronics(self) -> Transfer:
        """The load times the filter, and then the amplifier.

        The filter has a gain of 1 at low frequencies. Each zero at 0 makes a high-pass of one of
        the slowest poles.
        """
        zeros = _as_complex(self.zeros_per_ns)
        poles = _as_complex(self.poles_per_ns)
        slowest = sorted(map(abs, poles))[: zeros.count(0)]
        gain = np.prod([-p for p in poles]) / np.prod([-z for z in zeros if z] + slowest)
        return Transfer(self.load_ohm * float(gain.real), zeros, poles) * self.amplifier()


def _as_complex(roots: _Roots) -> tuple[complex, ...]:
    """Poles or zeros from the settings, with each [real, imaginary] as a conjugate pair."""
    expanded: list[complex] = []
    for root in roots:
        real, imaginary = root if isinstance(root, tuple) else (root, 0.0)
        expanded.append(complex(real, imaginary))
        if imaginary:
            expanded.append(complex(real, -imaginary))
    return tuple(expanded)


def _per_ns(frequency_mhz: float) -> float:
    """A frequency in MHz as an angular frequency in rad/ns."""
    return 2e-3 * math.pi * frequency_mhz
