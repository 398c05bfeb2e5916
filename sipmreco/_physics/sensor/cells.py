"""A sensor's cells on their load."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sipmreco._physics.jit import Floats
from sipmreco._physics.sensor.circuit import Circuit
from sipmreco._physics.sensor.light_pattern import Pattern


@dataclass(frozen=True)
class Cells:
    """Everything that decides how much charge a photon releases."""

    circuit: Circuit
    overvoltage_v: float
    pde_curve: Callable[[Floats], Floats]
    crosstalk: float = 0.0
    illuminated_fraction: float = 1.0
    afterpulse: float = 0.0
    afterpulse_ns: float = 20.0
    gain_spread: float = 0.0
    saturates: bool = True
    pattern: Pattern = None
    background_per_ns: float = 0.0
    """Steady photons, which fall evenly on the lit cells."""
    ganged: int = 1
    """The number of equal sensors whose cells the circuit holds."""

    @property
    def lit_cells(self) -> int:
        """The number of cells that light can reach."""
        cells_of_one = self.circuit.cells // self.ganged
        return self.ganged * max(1, round(cells_of_one * self.illuminated_fraction))

    @property
    def kind(self) -> "Cells":
        """The same at 1 V without crosstalk: all that cells at other overvoltages may share.

        In steady light they share nothing, since the working point depends on both.
        """
        return self if self.background_per_ns else replace(self, overvoltage_v=1.0, crosstalk=0.0)

    @property
    def afterpulse_pe(self) -> float:
        """The mean p.e. that one trapped carrier releases in the cell that trapped it."""
        return float(self.afterpulse_pe_at(np.array([self.overvoltage_v]))[0])

    def afterpulse_pe_at(self, overvoltages_v: Floats) -> Floats:
        """`afterpulse_pe` at each of these overvoltages.

        That cell has only partly recharged. So this is its voltage times its PDE, both relative to
        a rested cell, averaged over the carrier's exponential delay.
        """
        if not (self.saturates and self.afterpulse):
            return np.ones(len(overvoltages_v))
        quantiles = (np.arange(256) + 0.5) / 256
        recovered = 1 - quantiles ** (self.afterpulse_ns / self.circuit.tau_q_ns)
        volts = np.outer(overvoltages_v, np.append(recovered, 1.0))
        pde = np.reshape(self.pde_curve(volts.ravel()), volts.shape)
        return np.asarray(np.mean(recovered * pde[:, :-1], axis=1) / pde[:, -1])
