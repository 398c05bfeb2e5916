"""Everything that a plugin needs. See docs/plugins.md.

A plugin marks its hook functions with `hookimpl`. They offer a `SensorType`, or a subclass of
`CellModel`, `Readout`, `Stage` or `Source`. `sipmreco.testing` checks each kind.
"""

from sipmreco._errors import InputError, SettingsError, TransientError
from sipmreco._flags import Flag
from sipmreco._hooks.cell_model import CellModel
from sipmreco._hooks.detector import Avalanche, Detector
from sipmreco._hooks.light import Light
from sipmreco._hooks.noise import Noise
from sipmreco._hooks.readout import Readout
from sipmreco._hooks.sensor import Estimated, Sensor, SensorType, Sourced
from sipmreco._hooks.settings_base import Settings
from sipmreco._hooks.source import InputSettings, Source, Waveforms
from sipmreco._hooks.specs import hookimpl
from sipmreco._hooks.stage import Batch, Field, Run, Stage
from sipmreco._physics.sensor.response import Template
from sipmreco._physics.sensor.transfer import Transfer

__all__ = [
    "Avalanche",
    "Batch",
    "CellModel",
    "Detector",
    "Estimated",
    "Field",
    "Flag",
    "InputError",
    "InputSettings",
    "Light",
    "Noise",
    "Readout",
    "Run",
    "Sensor",
    "SensorType",
    "Settings",
    "SettingsError",
    "Source",
    "Sourced",
    "Stage",
    "Template",
    "Transfer",
    "TransientError",
    "Waveforms",
    "hookimpl",
]
