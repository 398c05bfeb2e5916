"""The table `[noise_models]`, and the keys of `[pedestal]` that held it in earlier releases."""

from collections.abc import Iterable
from typing import Any

from sipmreco._errors import SettingsError
from sipmreco._hooks.settings_base import Tables
from sipmreco._messages import Command, Message
from sipmreco._settings.validation import as_table, validate
from sipmreco.plugin import Noise

TABLE = "noise_models"


def check_noise_models(tables: Tables) -> dict[int, Noise] | None:
    """The models in the settings, by channel. None means that the table is not there."""
    if TABLE not in tables:
        return None
    models = {}
    for number, model in as_table(tables[TABLE], TABLE).items():
        if not str(number).removeprefix("-").isdecimal():
            raise SettingsError(
                Message(f"{TABLE}.{number}: ", Command("calibrate pedestal"), " writes this table")
            )
        models[int(number)] = validate(Noise, model, f"{TABLE}.{number}")
    return models


def with_stored_models(
    models: dict[int, Noise] | None, pedestals: Iterable[Any]
) -> dict[int, Noise] | None:
    """Add `pedestal.models`, and fill in each missing level from `pedestal.run_values`."""
    stored: dict[int, Noise] | None = None
    levels: dict[int, Any] = {}
    for settings in pedestals:
        if getattr(settings, "models", None) is not None:
            stored = (stored or {}) | settings.models
        levels |= getattr(settings, "run_values", None) or {}
    if stored is None and models is None:
        return None
    joined = (stored or {}) | (models or {})
    for number in joined.keys() & levels.keys():
        if joined[number].level is None:
            joined[number] = joined[number].model_copy(update={"level": levels[number]})
    return joined


def dump_model(model: Noise) -> Tables:
    """One channel's model as plain data for `[noise_models]`."""
    return model.model_dump(mode="json", exclude_defaults=True)
