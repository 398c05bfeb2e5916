"""The table `[light]`, and the photons' times from which its shape may come."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from sipmreco._errors import SettingsError
from sipmreco._hooks.detector import Detector
from sipmreco._hooks.light import Light, tail_error
from sipmreco._hooks.settings_base import Tables
from sipmreco._io.text.sheet import Sheet
from sipmreco._messages import Command, Message, Setting
from sipmreco._physics.jit import Floats

TABLE = "light"
_MOST_BINS = 4096
_SHORTEST_BIN_NS = 1e-3


def has_shape(parts: Iterable[Tables]) -> bool:
    """Whether any of these settings, the shared ones or a channel's, gives the light's shape."""
    tables = [part[TABLE] for part in parts if isinstance(part.get(TABLE), dict)]
    return any(table.keys() & {"shape", "values"} for table in tables)


def notes_on_pulses(channels: Iterable[tuple[Detector, Light]]) -> list[str]:
    """Say so if a channel's light is known, but its pulse has no error to count with."""
    if not any(light.has_shape and tail_error(detector) is None for detector, light in channels):
        return []
    return [
        Message(
            "the error of the pulse is unknown, so clipped waveforms keep their flag in spite of "
            "[light]; measure it with ",
            Command("calibrate spe"),
            " or ",
            Command("calibrate pulse"),
            ", or state it with ",
            Setting("readout.tail_err", "VALUE"),
        )
    ]


def times_file(shape: str) -> str | None:
    """The FILE of a shape `times:FILE`; None for any other."""
    name, _, path = shape.partition(":")
    return path.strip() if name.strip().lower() == "times" else None


def read_photon_times(path: str | Path) -> Floats:
    """The arrival times in a text file, in ns."""
    sheet = Sheet.of_numbers(path)
    has_one_column = len(sheet.unused) == 1
    times = sheet.take(sheet.unused[0]) if has_one_column else sheet.find(("time", "t"))
    if times is None:
        raise SettingsError(f"{path}: photon times are one column, in ns")
    sheet.finish()
    return sheet.converted(times, "time", "ns")


def with_times_binned(table: Tables, folder: Path) -> Tables:
    """`[light]` with a measured shape in place of photon times, so that it needs no other file.

    A file that it names lies in `folder`.
    """
    shape = table.get("shape")
    path = times_file(shape) if isinstance(shape, str) else None
    if "values" in table or not (path or isinstance(shape, list)):
        return table
    times_ns = read_photon_times(folder / path) if path else _listed_times(shape)
    start_ns = float(times_ns.min())
    bin_ns = max(float(np.ptp(times_ns)) / _MOST_BINS, _SHORTEST_BIN_NS)
    counts = np.bincount(((times_ns - start_ns) / bin_ns).astype(np.int64))
    others = {key: value for key, value in table.items() if key != "shape"}
    return others | {"values": counts.tolist(), "bin_ns": bin_ns, "start_ns": start_ns}


def _listed_times(listed: Any) -> Floats:
    try:
        times_ns = np.array(listed, np.float64)
    except (TypeError, ValueError):
        times_ns = np.zeros(0)
    if times_ns.ndim != 1 or len(times_ns) == 0 or not np.isfinite(times_ns).all():
        raise SettingsError("light.shape as a list needs the photons' times, as finite numbers")
    return times_ns
