"""The settings that a simulated file carries in its `meta` tree."""

import tomllib

from sipmreco._errors import InputError
from sipmreco._hooks.settings_base import Tables
from sipmreco._io.root.catalogue import Catalogue
from sipmreco._io.root.opening import reading

SIMULATION_FORMAT_VERSION = 1
_MUST_AGREE = ("input", "sipm", "readout", "channels")


def stored_settings(catalogue: Catalogue) -> Tables:
    """The settings of a simulation, or of several joined by `hadd`; none for other files."""
    if "meta" not in catalogue.trees:
        return {}
    meta = catalogue.table("meta")
    path = catalogue.path
    names = ("format_version", "kind", "settings")
    if not set(names) <= {column.name for column in meta.columns}:
        return {}
    versions, kinds, texts = (meta.column(name).read(0, meta.n_entries).values for name in names)
    if "simulation" not in kinds.tolist():
        return {}
    with reading(path, "'meta'"):
        if versions.max() > SIMULATION_FORMAT_VERSION:
            raise InputError(
                f"{path}: has format version {versions.max()}, but this sipmreco reads only up "
                f"to {SIMULATION_FORMAT_VERSION}; install a newer one"
            )
        # Earlier releases did not mark their sensors as exact.
        first, *others = (with_exact_sensors(tomllib.loads(text)) for text in dict.fromkeys(texts))
    for table in _MUST_AGREE:
        if any(other.get(table) != first.get(table) for other in others):
            raise InputError(
                f"{path}: joins simulations that differ in [{table}]; reconstruct them one by one"
            )
    return first


def with_exact_sensors(tables: Tables) -> Tables:
    """The settings of a simulation, whose constants are the truth even where they are estimates."""

    def exact(part: Tables) -> Tables:
        return part | {"sipm": part["sipm"] | {"exact": True}} if "sipm" in part else part

    channels = {number: exact(part) for number, part in tables.get("channels", {}).items()}
    return exact(tables) | ({"channels": channels} if channels else {})
