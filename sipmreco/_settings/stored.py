"""The settings that an input carries, and how the user's own are laid over them."""

import logging
from collections.abc import Sequence

from sipmreco._errors import SettingsError, blaming
from sipmreco._hooks.settings_base import Tables
from sipmreco._hooks.source import BOARD_STRIDE
from sipmreco._io.urls import public_name
from sipmreco._settings import defaults
from sipmreco._settings.loading import load_tables
from sipmreco._settings.merging import merge
from sipmreco._settings.registry import registry
from sipmreco._settings.sensors import complete_sensor, operated_sensor
from sipmreco._settings.sources import open_source
from sipmreco.plugin import SensorType

_CIRCUIT_KEYS = ("cells", "overvoltage_v", "rq_kohm", "cd_ff", "cq_ff", "cg_pf")
_STORED_TABLES = ("input", "sipm", "readout", "channels")


def over_stored(stored: Tables, tables: Tables) -> Tables:
    """The user's settings over those that an input carries."""
    stored = load_tables([{name: stored[name] for name in _STORED_TABLES if name in stored}])
    stored_sipm = stored.get("sipm", {})
    chosen = tables.get("sipm", {})
    if stored_sipm and "type" in chosen and _sensor_type(stored_sipm) is not _sensor_type(chosen):
        for part in (*stored.get("channels", {}).values(), stored):
            sipm = merge(stored_sipm, part.pop("sipm", {}), "sipm")
            if not _sensor_type(chosen).saturates:  # it has no pulse of its own
                sensor = operated_sensor(complete_sensor(sipm))
                part["sipm"] = {key: getattr(sensor, key) for key in _CIRCUIT_KEYS}
                part["sipm"] |= {
                    key: sipm[key] for key in ("in_parallel", "in_series") if key in sipm
                }
    return merge(stored, tables)


def _sensor_type(sipm: Tables) -> SensorType:
    sensors = registry().sensors
    return sensors.by_name[sensors.name(sipm.get("type", defaults.SENSOR), "sipm.type")]


def with_stored_settings(tables: Tables, paths: Sequence[str]) -> Tables:
    """The user's settings over those that the inputs carry, with the numbering of their boards.

    Inputs that carry different settings cannot share one run, and are refused.
    """
    first = tables
    boards = set[int]()
    for path in paths:
        with blaming(path), open_source(path, tables) as source:
            stored = source.stored_settings()
            boards |= set() if "board_stride" in tables.get("input", {}) else source.boards()
        merged = over_stored(stored, tables)
        if path == paths[0]:
            first = merged
        differing = [name for name in _STORED_TABLES if merged.get(name) != first.get(name)]
        if stored and differing:
            raise SettingsError(
                f"{public_name(path)} carries other settings than {public_name(paths[0])}, in "
                f"[{differing[0]}]; reconstruct them apart"
            )
    if len(boards) > 1:
        logging.getLogger("sipmreco").info(
            "%d boards: a channel's number is %d times its board, plus its number there",
            len(boards),
            BOARD_STRIDE,
        )
    return merge(first, numbering_of(boards))


def numbering_of(boards: set[int]) -> Tables:
    """The settings that tell the channels of these boards apart."""
    return {"input": {"board_stride": BOARD_STRIDE}} if len(boards) > 1 else {}
