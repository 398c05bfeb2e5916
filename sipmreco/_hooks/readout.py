"""Readouts: the load that the sensor sees, and what the electronics then do."""

from abc import abstractmethod

from sipmreco._hooks.settings import Settings
from sipmreco._physics.sensor.response import Template
from sipmreco._physics.sensor.transfer import Transfer


class Readout(Settings):
    """A kind of readout. Its fields are the keys of `[readout]`."""

    @abstractmethod
    def load(self) -> Transfer:
        """The impedance in ohm in series with the sensor, which makes its cells sag together."""

    @abstractmethod
    def electronics(self) -> Transfer | Template:
        """Volts at the digitizer for each ampere through the load, or the measured p.e. pulse.

        Pulses are positive here; `input.polarity` says how they are recorded.
        """
