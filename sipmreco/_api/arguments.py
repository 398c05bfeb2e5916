"""Settings and inputs as Python programs pass them."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from sipmreco._hooks.settings_base import Tables
from sipmreco._settings.loading import Layer, load_tables

Name = str | os.PathLike[str]


class GivesSettings(ABC):
    """A result that can be passed wherever settings are."""

    @property
    @abstractmethod
    def settings(self) -> Tables:
        """The settings, as nested dicts."""


SettingsLike = Layer | GivesSettings | Sequence[Layer | GivesSettings] | None
"""A TOML file's name, a dict such as `{"sipm.type": "ideal"}`, the result of a calibration, or a
list of these, in which later ones win."""


def tables_of(settings: SettingsLike, *later: Mapping[str, Any]) -> Tables:
    """Read and merge what a function was given as `settings`. The `later` tables win."""
    layers = [*(settings if isinstance(settings, list | tuple) else [settings]), *later]
    return load_tables(
        one.settings if isinstance(one, GivesSettings) else one for one in layers if one is not None
    )


def names_in(given: Name | Iterable[Name]) -> list[str]:
    """One name or several, as a list."""
    several = [given] if isinstance(given, str | os.PathLike) else given
    return [os.fspath(name) for name in several]


def file_names(given: Any) -> list[str] | None:
    """The names, if `given` is a name or several of them, and not an array."""
    several = given if isinstance(given, list | tuple) else [given]
    if all(isinstance(name, str | os.PathLike) for name in several):
        return [os.fspath(name) for name in several]
    return None
