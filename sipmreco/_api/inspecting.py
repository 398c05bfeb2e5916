"""`sipmreco.inspect`."""

import tomllib

from sipmreco._api.arguments import GivesSettings, Name, SettingsLike, file_names, tables_of
from sipmreco._api.messages import speaks_python
from sipmreco._errors import SettingsError
from sipmreco._hooks.settings_base import Tables
from sipmreco._inspection.inputs import inspect_input
from sipmreco._io.inputs import expand_inputs


class Inspection(GivesSettings):
    """What `inspect` has found. Print it, or pass it as settings."""

    def __init__(self, report: str) -> None:
        self._report = report

    @property
    def settings(self) -> Tables:
        """The settings to start from, as nested dicts. Those of an output are its resolved ones."""
        return tomllib.loads(self._report)

    def __repr__(self) -> str:
        return self._report


@speaks_python
def inspect(name: Name, settings: SettingsLike = None) -> Inspection:
    """Find what a file holds, which calibration it suits, and the settings to start from.

    Args:
        name: A file or URL. Of a pattern or an `@list`, the first file is taken.
        settings: What is known already, such as `input.tree` or `input.branch`.

    Returns:
        An `Inspection`, which prints as the report of `sipmreco inspect`.
    """
    names = file_names(name)
    if not names:
        raise SettingsError(f"inspect takes the name of a file, not a {type(name).__name__}")
    return Inspection(inspect_input(expand_inputs(names)[0], tables_of(settings)))
