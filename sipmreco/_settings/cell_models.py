"""From `sipm.model` and the table `[sipm.NAME]` to a cell model."""

import pydantic

from sipmreco._errors import SettingsError, suggestion
from sipmreco._hooks.cell_model import EFFECT_KEYS
from sipmreco._hooks.settings_base import Settings, Tables
from sipmreco._settings import defaults
from sipmreco._settings.registry import registry
from sipmreco._settings.validation import MissingSettingError, as_table, dump, validate
from sipmreco.plugin import CellModel


class _ModelErrors(Settings):
    """The one key of `[sipm.NAME]` that is no field of the model."""

    errors: dict[str, pydantic.NonNegativeFloat] = {}  # noqa: RUF012 - pydantic copies it


def model_tables(sipm: Tables, name: str) -> Tables:
    """Those entries of `[sipm]` that are the tables of installed models."""
    models = registry().cell_models.by_name
    return {key: as_table(table, f"{name}.{key}") for key, table in sipm.items() if key in models}


def with_completed_model(sipm: Tables, name: str) -> Tables:
    """`[sipm]` with the chosen model's table checked and filled in, and no other model's."""
    models = registry().cell_models
    tables = model_tables(sipm, name)
    completed = {key: value for key, value in sipm.items() if key not in tables}
    if "model" not in sipm:
        for kind, table in tables.items():
            if table and kind != defaults.CELL_MODEL:
                raise MissingSettingError(f"[{name}.{kind}] needs {name}.model = '{kind}'")
    kind = models.name(sipm.get("model", defaults.CELL_MODEL), f"{name}.model")
    keys = dump(make_model(sipm | {"model": kind}, name))
    errors = _checked_errors(tables.get(kind, {}), keys, f"{name}.{kind}")
    if "model" in sipm:
        completed["model"] = kind
    if keys:
        completed[kind] = keys | ({"errors": errors} if errors else {})
    return completed


def make_model(sipm: Tables, name: str) -> CellModel:
    """The model that `[sipm]` names, with its settings."""
    kind = model_name(sipm)
    keys = {key: value for key, value in sipm.get(kind, {}).items() if key != "errors"}
    return validate(registry().cell_models.by_name[kind], keys, f"{name}.{kind}")


def model_name(sipm: Tables) -> str:
    """The name of the model in a completed `[sipm]`."""
    return str(sipm.get("model", defaults.CELL_MODEL))


def model_errors(sipm: Tables) -> dict[str, float]:
    """The errors of the model's constants in a completed `[sipm]`, each named `MODEL.KEY`."""
    kind = model_name(sipm)
    return {f"{kind}.{key}": error for key, error in sipm.get(kind, {}).get("errors", {}).items()}


def model_constants() -> list[str]:
    """`MODEL.KEY` for the keys of all installed models, as a covariance names them."""
    models = registry().cell_models.by_name
    return [f"{kind}.{key}" for kind, model in models.items() for key in model.model_fields]


def check_effects(sipm: Tables, model: CellModel, name: str) -> None:
    """Refuse an effect that the model would ignore."""
    for key in EFFECT_KEYS:
        if sipm.get(key) and key not in model.describes:
            remedy = "leave it out" if key in ("spot_sigma", "light_map") else "set it to 0"
            raise SettingsError(
                f"the cell model '{model_name(sipm)}' does not describe {name}.{key}: "
                f"{remedy}, or choose another {name}.model"
            )


def _checked_errors(table: Tables, keys: Tables, name: str) -> dict[str, float]:
    errors = validate(_ModelErrors, {"errors": table.get("errors", {})}, name).errors
    numbers = [key for key, value in keys.items() if isinstance(value, float)]
    if unknown := errors.keys() - set(numbers):
        key = min(unknown)
        raise SettingsError(f"unknown setting {name}.errors.{key}; {suggestion(key, numbers)}")
    return errors
