"""What a detector is made of, whatever its overvoltage. Channels that are built alike share it."""

import dataclasses
import functools
from dataclasses import dataclass, field
from typing import NamedTuple

from sipmreco._hooks.readout import Readout, common_key
from sipmreco._hooks.sensor import Sensor
from sipmreco._physics.digitizer.compression import Compression, from_pairs
from sipmreco._physics.sensor.circuit import Circuit
from sipmreco._physics.sensor.response import Response, Template, single_pe_response, smeared
from sipmreco._physics.sensor.transfer import Transfer


class _Pulse(NamedTuple):
    response: Response
    """At an overvoltage of 1 V, and before the cable."""
    cable_ns: float
    integrates: bool


@dataclass(frozen=True)
class Wiring:
    """The circuit of a sensor with its readout. The numbers are those of `Sensor`."""

    cells: int
    rq_kohm: float
    cd_ff: float
    cq_ff: float
    cg_pf: float
    in_parallel: int
    in_series: int
    readout: Readout = field(compare=False)
    readout_id: int
    """Not every readout can be hashed, so wirings are equal only with the same object."""

    @functools.cached_property
    def circuit(self) -> Circuit:
        """The cells on their load.

        Equally lit sensors act as one with all their cells. Of m in series, each carries 1 / m of
        that one's current and has 1 / m of the load's voltage, so the load seems m**2 times
        smaller.
        """
        load = self.readout.load()
        ganged = self.in_parallel * self.in_series
        return Circuit(
            cells=self.cells * ganged,
            rq_ohm=self.rq_kohm * 1e3,
            cd_nf=self.cd_ff * 1e-6,
            cq_nf=self.cq_ff * 1e-6,
            cg_nf=self.cg_pf * 1e-3 * ganged,
            load_ohm=Transfer(load.gain / self.in_series**2, load.zeros, load.poles),
        )

    @functools.cached_property
    def compression(self) -> Compression | None:
        """What the amplifier does to large signals, if anything."""
        pairs = common_key(self.readout, "linearity_table")
        if pairs:
            return from_pairs(pairs)[0]
        scale_v = common_key(self.readout, "compression_v")
        return Compression(scale_v) if scale_v else None

    @property
    def template(self) -> Template | None:
        """The measured pulse of one p.e., if that stands for the circuit's."""
        shape = self._pulse.response.shape
        return shape if isinstance(shape, Template) else None

    def response(self, overvoltage_v: float, sample_ns: float = 0.0) -> Response:
        """The pulse of one p.e. at the digitizer. Only an integrating one needs its `sample_ns`."""
        response, cable_ns, integrates = self._pulse
        if self.template is None:
            response = Response(response.shape, response.scale * overvoltage_v)
        return smeared(response, cable_ns, sample_ns * integrates)

    def with_rq(self, rq_kohm: float) -> "Wiring":
        """The same with another quenching resistance, as at another temperature."""
        return _shared(dataclasses.replace(self, rq_kohm=rq_kohm))

    @functools.cached_property
    def _pulse(self) -> _Pulse:
        shape, scale = single_pe_response(self.circuit, 1.0, self.readout.electronics())
        if not isinstance(shape, Template):  # a measured pulse has all gains in it
            pairs = common_key(self.readout, "linearity_table")
            scale *= (from_pairs(pairs)[1] if pairs else 1.0) / self.in_series
        cable_ns = common_key(self.readout, "cable_ns") or 0.0
        integrates = bool(common_key(self.readout, "integrating"))
        return _Pulse(Response(shape, scale), cable_ns, integrates)


def wiring_for(sensor: Sensor, readout: Readout) -> Wiring:
    """The wiring of this sensor with this readout."""
    capacitances = sensor.cd_ff, sensor.cq_ff, sensor.cg_pf
    ganging = sensor.in_parallel, sensor.in_series
    wiring = Wiring(sensor.cells, sensor.rq_kohm, *capacitances, *ganging, readout, id(readout))
    return _shared(wiring)


@functools.lru_cache(maxsize=4096)
def _shared(wiring: Wiring) -> Wiring:
    """One object for equal wirings, so that what follows from them is worked out once."""
    return wiring
