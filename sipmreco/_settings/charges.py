"""What the settings of a run over bare charges must say, and what they cannot ask for."""

from collections.abc import Iterable

from sipmreco._errors import SettingsError
from sipmreco._hooks.sensor import MEASURED
from sipmreco._hooks.settings_base import Tables
from sipmreco._io.root.input_keys import RootSettings
from sipmreco._messages import Message, Setting
from sipmreco._settings.registry import registry
from sipmreco._settings.sources import source_name
from sipmreco._settings.validation import MissingSettingError
from sipmreco.plugin import Detector, InputSettings, Light

_OF_ANY_RUN = ("copy_branches",)
"""The keys of `[output]` that need no waveform."""


def takes_charges(tables: Tables) -> bool:
    """Whether the input gives one charge for each channel, in place of a waveform."""
    kind = registry().sources.by_name[source_name(tables, "")]
    return "charge_branch" in tables.get("input", {}) and issubclass(kind.Settings, RootSettings)


def refuse_what_needs_waveforms(output: Tables, gates: Iterable[str], preset: str) -> None:
    """Refuse keys of `[output]`, gates and a preset that a charge cannot serve."""
    asked = [f"output.{key}" for key, value in output.items() if value and key not in _OF_ANY_RUN]
    asked += [f"gates.{name}" for name in gates]
    asked += [f"reco.preset = '{preset}'"] if preset != "default" else []
    if asked:
        hint = "; the gate of a charge is light.gate_ns" if asked[0].startswith("gates") else ""
        raise SettingsError(f"{asked[0]} needs waveforms, and input.charge_branch gives none{hint}")


def check_channel(
    settings: InputSettings, detector: Detector, light: Light, sipm: Tables, prefix: str
) -> None:
    """Refuse a live channel that lacks the unit of its charge, or the shape that it depends on."""
    assert isinstance(settings, RootSettings)
    if settings.charge_per_pe is None:
        raise MissingSettingError(
            Message(
                "the unit of a charge is never guessed: give ",
                Setting(f"{prefix}input.charge_per_pe", "VALUE"),
            )
        )
    if not light.has_shape and (detector.sensor.saturates or light.gate_ns):
        raise MissingSettingError(
            Message(
                "a charge tells its photons only with the shape of the light: give it as in ",
                Setting(f"{prefix}light.shape", "exponential:40"),
            )
        )
    if sipm.get("background_ghz") == MEASURED:
        raise SettingsError(f"{prefix}sipm.background_ghz: charges cannot measure it; give a rate")
