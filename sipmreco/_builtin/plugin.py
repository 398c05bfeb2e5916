"""Registers the built-ins, through the same entry point and hooks as any other package."""

from sipmreco._builtin.correct import Correct
from sipmreco._builtin.correct_charge import CorrectCharge
from sipmreco._builtin.details import Details
from sipmreco._builtin.fit_known_shape import FitKnownShape
from sipmreco._builtin.gates_and_pulses import GatesAndPulses
from sipmreco._builtin.pedestal import Pedestal
from sipmreco._builtin.readouts import PolesZeros, Shunt, Transimpedance
from sipmreco._builtin.root_source import RootSource
from sipmreco._builtin.sensors import SENSOR_TYPES
from sipmreco._builtin.template import MeasuredTemplate
from sipmreco._builtin.timing.stage import Timing
from sipmreco._builtin.unfold import Unfold
from sipmreco._hooks.detector import CircuitModel
from sipmreco.plugin import CellModel, Readout, SensorType, Source, Stage, hookimpl


@hookimpl
def sipmreco_sensors() -> dict[str, SensorType]:
    """The built-in types for `sipm.type`."""
    return SENSOR_TYPES


@hookimpl
def sipmreco_cell_models() -> dict[str, type[CellModel]]:
    """The built-in model for `sipm.model`."""
    return {"circuit": CircuitModel}


@hookimpl
def sipmreco_readouts() -> dict[str, type[Readout]]:
    """The built-in types for `readout.type`."""
    return {
        "shunt": Shunt,
        "transimpedance": Transimpedance,
        "poles_zeros": PolesZeros,
        "template": MeasuredTemplate,
    }


@hookimpl
def sipmreco_stages() -> dict[str, type[Stage]]:
    """The built-in stages for `reco.stages`."""
    return {
        "pedestal": Pedestal,
        "unfold": Unfold,
        "gates_and_pulses": GatesAndPulses,
        "correct": Correct,
        "fit_known_shape": FitKnownShape,
        "correct_charge": CorrectCharge,
        "details": Details,
        "timing": Timing,
    }


@hookimpl
def sipmreco_sources() -> dict[str, type[Source]]:
    """The built-in reader for `input.source`."""
    return {"root": RootSource}
