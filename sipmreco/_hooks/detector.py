"""A sensor with its readout."""

from dataclasses import dataclass, field
from typing import Any

from sipmreco._hooks.readout import Readout, common_key
from sipmreco._hooks.sensor import Sensor
from sipmreco._physics.digitizer.compression import Compression, from_pairs
from sipmreco._physics.sensor.cells import Cells
from sipmreco._physics.sensor.circuit import Circuit
from sipmreco._physics.sensor.response import Response, Template, single_pe_response, smeared
from sipmreco._physics.sensor.transfer import Transfer


@dataclass(frozen=True)
class Detector:
    """What one channel is made of."""

    sensor: Sensor
    readout: Readout
    _derived: dict[str, Any] = field(default_factory=dict, init=False, repr=False, compare=False)


def cells_of(detector: Detector) -> Cells:
    """The cells on their load, for the Monte Carlo and the population model.

    Equally lit sensors act as one with all their cells. Of m in series, each carries 1 / m of
    that one's current and has 1 / m of the load's voltage, so the load seems m**2 times smaller.
    """
    sensor, load = detector.sensor, detector.readout.load()
    ganged = sensor.in_parallel * sensor.in_series
    circuit = Circuit(
        cells=sensor.cells * ganged,
        rq_ohm=sensor.rq_kohm * 1e3,
        cd_nf=sensor.cd_ff * 1e-6,
        cq_nf=sensor.cq_ff * 1e-6,
        cg_nf=sensor.cg_pf * 1e-3 * ganged,
        load_ohm=Transfer(load.gain / sensor.in_series**2, load.zeros, load.poles),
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
        pattern=sensor.light_map or sensor.spot_sigma,
        background_per_ns=sensor.background_ghz,
        ganged=ganged,
    )


def response_of(detector: Detector, sample_ns: float = 0.0) -> Response:
    """The pulse of one p.e. at the digitizer. An integrating one needs its time step."""
    readout = detector.readout
    if "response" not in detector._derived:  # every stage asks, for every channel
        cells, electronics = cells_of(detector), readout.electronics()
        shape, scale = single_pe_response(cells.circuit, cells.overvoltage_v, electronics)
        if not isinstance(shape, Template):  # a measured pulse has all gains in it
            pairs = common_key(readout, "linearity_table")
            scale *= (from_pairs(pairs)[1] if pairs else 1.0) / detector.sensor.in_series
        cable_ns, integrates = (common_key(readout, key) for key in ("cable_ns", "integrating"))
        detector._derived["response"] = Response(shape, scale), cable_ns or 0.0, bool(integrates)
    response, cable_ns, integrates = detector._derived["response"]
    return smeared(response, cable_ns, sample_ns * integrates)


def compression_of(detector: Detector) -> Compression | None:
    """What the amplifier does to large signals, if anything."""
    if pairs := common_key(detector.readout, "linearity_table"):
        return from_pairs(pairs)[0]
    scale_v = common_key(detector.readout, "compression_v")
    return Compression(scale_v) if scale_v else None
