"""The base of every settings table."""

from typing import Any

from pydantic import BaseModel, ConfigDict

Tables = dict[str, Any]
"""Settings as plain data, nested as in a TOML file."""


class Settings(BaseModel):
    """One table of settings. Unknown keys and numbers that are not finite are refused.

    Give each key a unit in its name, and a `description`.
    """

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        str_strip_whitespace=True,
        coerce_numbers_to_str=True,
        defer_build=True,
    )
