"""The table `[energy]`: each channel's energy for one photon, and the unit of them all."""

from collections.abc import Iterable

from pydantic import Field

from sipmreco._errors import SettingsError
from sipmreco._hooks.settings_base import Settings, Tables

TABLE = "energy"


class EnergySettings(Settings):
    """The keys of `[energy]`."""

    per_photon: float | None = Field(
        None,
        ge=1e-30,
        le=1e20,
        description="The energy that one detected photon stands for; may differ between channels",
    )
    unit: str | None = Field(
        None,
        min_length=1,
        description="Its unit, such as `keV` or `MIP`; the same for all channels",
    )


def common_unit(scales: Iterable[EnergySettings]) -> str:
    """The unit that the channels name, or empty text if none does."""
    units = sorted({scale.unit for scale in scales if scale.unit})
    if len(units) > 1:
        raise SettingsError(
            f"energy.unit is '{units[0]}' for some channels and '{units[1]}' for others; an output "
            "has one unit"
        )
    return units[0] if units else ""


def refuse_change_of_unit(earlier: Tables, later: Tables) -> None:
    """Refuse `later` settings that would give another unit to a scale of the `earlier` ones."""
    before = _energy_tables(earlier)
    after = _energy_tables(later)
    old_units = _units(before.values())
    new_units = _units(after.values())
    if not old_units or not new_units or old_units == new_units:
        return
    for place, table in before.items():
        if "per_photon" in table and "per_photon" not in after.get(place, {}):
            raise SettingsError(
                f"{place}energy.per_photon is in '{min(old_units)}', but later settings change "
                f"energy.unit to '{min(new_units)}'; give all scales in one unit"
            )


def _energy_tables(tables: Tables) -> dict[str, Tables]:
    """The shared table and those of the channels, each by the start of its keys' names."""
    parts = {f"channels.{number}.": part for number, part in tables.get("channels", {}).items()}
    parts[""] = tables
    return {
        place: part[TABLE] for place, part in parts.items() if isinstance(part.get(TABLE), dict)
    }


def _units(tables: Iterable[Tables]) -> set[str]:
    return {str(table["unit"]).strip() for table in tables if "unit" in table}
