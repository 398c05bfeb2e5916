"""A sensor with its readout."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from sipmreco._errors import SettingsError
from sipmreco._hooks.bound_model import BoundModel
from sipmreco._hooks.cell_model import EFFECT_KEYS, LASTING_TIME_CONSTANTS, CellModel
from sipmreco._hooks.readout import Readout
from sipmreco._hooks.sensor import Sensor
from sipmreco._hooks.wiring import Wiring, wiring_for
from sipmreco._physics.digitizer.compression import Compression
from sipmreco._physics.jit import Floats
from sipmreco._physics.sensor.cell_table import cell_table
from sipmreco._physics.sensor.cells import Cells
from sipmreco._physics.sensor.circuit import (
    ELEMENTARY_CHARGE_NC,
    common_voltage,
    load_current,
)
from sipmreco._physics.sensor.light_pattern import cumulative_light
from sipmreco._physics.sensor.montecarlo import simulate_cells
from sipmreco._physics.sensor.photon_order import in_order
from sipmreco._physics.sensor.population import expected_charge, expected_squares
from sipmreco._physics.sensor.response import (
    Response,
    Template,
    sampled,
)
from sipmreco._physics.sensor.transfer import Transfer, modes


@dataclass(frozen=True)
class Avalanche:
    """What one avalanche does to a rested sensor and its load (paper, section 3.1)."""

    load_v: Floats
    """Across the load, if that is a resistor; else its current times the resistance at DC."""
    fired_v: Floats
    """The overvoltage of the cell that has fired."""
    others_v: Floats
    """The change of every other cell's overvoltage."""
    electrons: float
    recharge_ns: float
    """The paper's tau_q."""
    decays_ns: tuple[float, ...]
    """The time constants of the current through the load, the fastest first."""


@dataclass(frozen=True)
class Detector:
    """What one channel is made of."""

    sensor: Sensor
    readout: Readout
    _derived: dict[str, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    def single_pe_v(self, sample_ns: float, n_samples: int) -> Floats:
        """The samples, in volts at the digitizer, of one p.e. that arrives just before the first.

        They are the mean over its arrival at any time within one `sample_ns` before that sample.

        Args:
            sample_ns: The time from one sample to the next.
            n_samples: The length of the result.
        """
        shape, scale = response_of(self, sample_ns)
        return scale * sampled(shape, sample_ns, n_samples)

    def released_pe(self, photons: ArrayLike, sample_ns: float) -> Floats:
        """The p.e. that the cell model expects in each bin of time, in the shape of `photons`.

        Args:
            photons: Those that arrive in each bin, as [bin] or [waveform, bin].
            sample_ns: The length of a bin.
        """
        light = np.atleast_2d(np.asarray(photons, np.float64))
        if light.ndim != 2 or not (np.isfinite(light) & (light >= 0)).all() or not sample_ns > 0:
            raise SettingsError("released_pe needs [waveform][step] of photons, and a time step")
        return bound_model(self).released_pe(light, sample_ns).reshape(np.shape(photons))

    def avalanche(self, times_ns: ArrayLike) -> Avalanche:
        """The voltages after one cell of the rested sensor has fired.

        Args:
            times_ns: The times since the avalanche. The voltages have their shape.
        """
        circuit = cells_of(self).circuit
        times = np.asarray(times_ns, np.float64)
        overvoltage_v = self.sensor.overvoltage_v
        current = load_current(circuit)
        charge_nc = circuit.avalanche_nc(overvoltage_v)

        def response(transfer: Transfer) -> Floats:
            """What a system gives at the `times` for the charge of one avalanche."""
            poles, residues, _ = modes(transfer)
            return np.asarray(charge_nc * (np.exp(times[..., None] * poles) @ residues).real)

        others_v = response(common_voltage(circuit))
        return Avalanche(
            load_v=circuit.load_ohm.gain * response(current),
            fired_v=others_v - overvoltage_v * np.expm1(-times / circuit.tau_q_ns),
            others_v=others_v,
            electrons=charge_nc / ELEMENTARY_CHARGE_NC,
            recharge_ns=circuit.tau_q_ns,
            decays_ns=tuple(sorted(-1 / pole.real for pole in current.poles)),
        )


class CircuitModel(CellModel):
    """The paper's circuit: cells recharge through Rq, and sag together across the load."""

    describes: ClassVar[tuple[str, ...]] = EFFECT_KEYS

    def released_pe(self, detector: Detector, photons: Floats, bin_ns: float) -> Floats:
        """The mean of the Monte Carlo, from the population model."""
        return expected_charge(cells_of(detector), photons, bin_ns)

    def squared_pe(self, detector: Detector, photons: Floats, bin_ns: float) -> Floats:
        """The same for the squares of the avalanches' charges."""
        return expected_squares(cells_of(detector), photons, bin_ns)

    def simulated_pe(
        self,
        detector: Detector,
        light_ns: Floats,
        dark_ns: Floats,
        bin_ns: float,
        n_bins: int,
        random: np.random.Generator,
    ) -> Floats:
        """The paper's Monte Carlo, which follows each photon and each cell."""
        if "monte_carlo" not in detector._derived:  # every waveform asks
            cells = cells_of(detector)
            detector._derived["monte_carlo"] = cells, cell_table([cells])
        cells, table = detector._derived["monte_carlo"]
        cumulative = cumulative_light(cells.pattern, cells.lit_cells // cells.ganged)
        n_even = len(dark_ns) if len(cumulative) else 0
        times_ns = np.append(light_ns, dark_ns) if len(dark_ns) else light_ns
        photons = in_order(times_ns, n_even)._replace(cumulative=cumulative)
        state = random.integers(2**63, size=1, dtype=np.uint64)
        charge_pe = np.zeros(n_bins)
        simulate_cells(table.records, table.pde, 0, photons, state, bin_ns, charge_pe)
        return charge_pe

    def lasting_ns(self, detector: Detector) -> float:
        """Afterpulses last, and so does the lack of the background that a flash takes away."""
        cells = cells_of(detector)
        recovery_ns = -1 / max(pole.real for pole in load_current(cells.circuit).poles)
        afterpulse_ns = cells.afterpulse_ns if cells.afterpulse else 0.0
        slowest_ns = max(afterpulse_ns, recovery_ns if cells.background_per_ns else 0.0)
        return min(LASTING_TIME_CONSTANTS * slowest_ns, 1e3 * cells.circuit.tau_q_ns)


def model_of(detector: Detector) -> CellModel:
    """The detector's cell model."""
    return CircuitModel() if detector.sensor.model is None else detector.sensor.model


def has_circuit_model(detector: Detector) -> bool:
    """Whether the compiled solver can stand for the detector's cell model."""
    return type(model_of(detector)) is CircuitModel


def bound_model(detector: Detector) -> BoundModel:
    """The detector's cell model, ready to be called."""
    cells = cells_of(detector)
    return BoundModel(model_of(detector), detector, cells.lit_cells, cells.circuit.tau_q_ns)


def wiring_of(detector: Detector) -> Wiring:
    """The detector's circuit and pulse, at any overvoltage."""
    if "wiring" not in detector._derived:  # every stage asks, for every channel
        detector._derived["wiring"] = wiring_for(detector.sensor, detector.readout)
    wiring: Wiring = detector._derived["wiring"]
    return wiring


def cells_of(detector: Detector) -> Cells:
    """The cells on their load, for the Monte Carlo and the population model."""
    sensor = detector.sensor
    if "cells" not in detector._derived:
        detector._derived["cells"] = Cells(
            circuit=wiring_of(detector).circuit,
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
            ganged=sensor.in_parallel * sensor.in_series,
        )
    cells: Cells = detector._derived["cells"]
    return cells


def response_of(detector: Detector, sample_ns: float = 0.0) -> Response:
    """The pulse of one p.e. at the digitizer. Only an integrating one needs its `sample_ns`."""
    return wiring_of(detector).response(detector.sensor.overvoltage_v, sample_ns)


def template_of(detector: Detector) -> Template | None:
    """The measured pulse of one p.e., if that stands for the circuit's."""
    return wiring_of(detector).template


def compression_of(detector: Detector) -> Compression | None:
    """What the amplifier does to large signals, if anything."""
    return wiring_of(detector).compression
