"""A sensor with its readout."""

from dataclasses import dataclass, field
from typing import Any

from sipmreco._hooks.readout import Readout
from sipmreco._hooks.sensor import Sensor
from sipmreco._physics.sensor.cells import Cells
from sipmreco._physics.sensor.circuit import Circuit
from sipmreco._physics.sensor.response import Response, single_pe_response


@dataclass(frozen=True)
class Detector:
    """What one channel is made of."""

    sensor: Sensor
    readout: Readout
    _derived: dict[str, Any] = field(default_factory=dict, init=False, repr=False, compare=False)


def cells_of(detector: Detector) -> Cells:
    """The cells on their load, for the Monte Carlo and the population model."""
    sensor = detector.sensor
    circuit = Circuit(
        cells=sensor.cells,
        rq_ohm=sensor.rq_kohm * 1e3,
        cd_nf=sensor.cd_ff * 1e-6,
        cq_nf=sensor.cq_ff * 1e-6,
        cg_nf=sensor.cg_pf * 1e-3,
        load_ohm=detector.readout.load(),
    )
    return Cells(
        circuit=circuit,
        overvoltage_v=sensor.overvoltage_v,
        pde_curve=sensor.pde_curve,
        crosstalk=sensor.crosstalk,
        illuminated_fraction=sensor.illuminated_fraction,
        afterpulse=sensor.afterpulse,
        afterpulse_ns=sensor.afterpulse_ns,
        gain_spread=sensor.gain_spread,
        saturates=sensor.saturates,
    )


def response_of(detector: Detector) -> Response:
    """The pulse of one p.e. at the digitizer."""
    if "response" not in detector._derived:  # every stage asks, for every channel
        cells, electronics = cells_of(detector), detector.readout.electronics()
        detector._derived["response"] = single_pe_response(
            cells.circuit, cells.overvoltage_v, electronics
        )
    response: Response = detector._derived["response"]
    return response
