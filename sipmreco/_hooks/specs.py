"""The hooks. Each offers things by name; the settings pick and order them.

A package joins in with an entry point in the group `sipmreco` that names a module with some of
these functions, each marked with `@hookimpl`.
"""

from collections.abc import Mapping

import pluggy

from sipmreco._hooks.cell_model import CellModel
from sipmreco._hooks.readout import Readout
from sipmreco._hooks.sensor import SensorType
from sipmreco._hooks.source import Source
from sipmreco._hooks.stage import Stage

hookimpl = pluggy.HookimplMarker("sipmreco")
_hookspec = pluggy.HookspecMarker("sipmreco")


@_hookspec
def sipmreco_sensors() -> Mapping[str, SensorType]:
    """Types for `sipm.type`."""
    raise NotImplementedError


@_hookspec
def sipmreco_cell_models() -> Mapping[str, type[CellModel]]:
    """Models for `sipm.model`."""
    raise NotImplementedError


@_hookspec
def sipmreco_readouts() -> Mapping[str, type[Readout]]:
    """Types for `readout.type`."""
    raise NotImplementedError


@_hookspec
def sipmreco_stages() -> Mapping[str, type[Stage]]:
    """Stages for `reco.stages`."""
    raise NotImplementedError


@_hookspec
def sipmreco_sources() -> Mapping[str, type[Source]]:
    """Readers for `input.source`."""
    raise NotImplementedError
