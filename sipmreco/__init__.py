"""Count photons with silicon photomultipliers, far into saturation.

The calibrations are in `sipmreco.calibrate`, and the pictures in `sipmreco.plot`. Plugins import
from `sipmreco.plugin`, and their tests from `sipmreco.testing`. All else is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from sipmreco._errors import InputError, SettingsError, SipmrecoError, TransientError
from sipmreco._flags import Flag

if TYPE_CHECKING:
    from sipmreco import calibrate, plot
    from sipmreco._api.batch import JobFolder, jobs, merge
    from sipmreco._api.charges import correct_charge, export
    from sipmreco._api.functions import (
        detector,
        reconstruct_files,
        response,
        simulate,
        simulate_file,
    )
    from sipmreco._api.inspecting import Inspection, inspect
    from sipmreco._api.reconstructing import Reconstructor, reconstruct
    from sipmreco._report.report import Report, report

    __version__: str

__all__ = [
    "Flag",
    "InputError",
    "Inspection",
    "JobFolder",
    "Reconstructor",
    "Report",
    "SettingsError",
    "SipmrecoError",
    "TransientError",
    "calibrate",
    "correct_charge",
    "detector",
    "export",
    "inspect",
    "jobs",
    "merge",
    "plot",
    "reconstruct",
    "reconstruct_files",
    "report",
    "response",
    "simulate",
    "simulate_file",
]

_API_MODULES = {
    "correct_charge": "charges",
    "export": "charges",
    "Inspection": "inspecting",
    "inspect": "inspecting",
    "JobFolder": "batch",
    "jobs": "batch",
    "merge": "batch",
    "Reconstructor": "reconstructing",
    "reconstruct": "reconstructing",
}
"""The module of `_api` for each name that is not in `functions`."""


def __getattr__(name: str) -> Any:
    # numba and uproot take a second to import, which `sipmreco --help` should not wait for.
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("sipmreco")
    if name in ("calibrate", "plot"):
        return importlib.import_module(f"sipmreco.{name}")
    if name in ("Report", "report"):
        return getattr(importlib.import_module("sipmreco._report.report"), name)
    if name in __all__:
        module = _API_MODULES.get(name, "functions")
        return getattr(importlib.import_module(f"sipmreco._api.{module}"), name)
    raise AttributeError(f"module 'sipmreco' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
