"""The equivalent circuit of a SiPM (paper, section 3.1), on any load.

Units: ns, ohm, nF, nC and V. With a resistor as the load these transfer functions give the
paper's V1, V2 and V3.
"""

import functools
from dataclasses import dataclass

import numpy as np

from sipmreco._physics.sensor.transfer import Transfer, polynomials

ELEMENTARY_CHARGE_NC = 1.602176634e-10
FF_V_PER_ELECTRON = ELEMENTARY_CHARGE_NC * 1e6


@dataclass(frozen=True)
class Circuit:
    """Identical cells in parallel, with the impedance that the outside presents to them."""

    cells: int
    rq_ohm: float
    cd_nf: float
    cq_nf: float
    cg_nf: float
    load_ohm: Transfer

    @property
    def tau_q_ns(self) -> float:
        """The time constant with which a cell recharges while its terminals are held."""
        return self.rq_ohm * (self.cd_nf + self.cq_nf)

    def avalanche_nc(self, overvoltage_v: float) -> float:
        """The charge of one p.e. at this overvoltage, in nC."""
        return overvoltage_v * (self.cd_nf + self.cq_nf)


@functools.lru_cache(maxsize=4096)
def load_current(circuit: Circuit) -> Transfer:
    """The transfer function from the current of the avalanches to the current through the load."""
    load_numerator, load_denominator = polynomials(circuit.load_ohm)
    quench = np.array([circuit.rq_ohm * circuit.cq_nf, 1.0])
    recharge = np.array([circuit.tau_q_ns, 1.0])
    # The sensor's admittance is s * capacitance / recharge.
    capacitance = circuit.cells * circuit.cd_nf * quench + circuit.cg_nf * recharge
    denominator = np.polyadd(
        np.convolve(recharge, load_denominator), np.convolve(load_numerator, [*capacitance, 0.0])
    )
    return Transfer.from_polynomials(list(np.convolve(quench, load_denominator)), list(denominator))


@functools.lru_cache(maxsize=4096)
def common_voltage(circuit: Circuit) -> Transfer:
    """The transfer function from the avalanches' current to the change of every cell's overvoltage.

    That change is the paper's V2 - V3: the part of the load's voltage that falls across the diodes.
    """
    divider = Transfer.from_polynomials(
        [-circuit.rq_ohm * circuit.cq_nf, -1.0], [circuit.tau_q_ns, 1.0]
    )
    return load_current(circuit) * circuit.load_ohm * divider
