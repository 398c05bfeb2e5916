"""The settings that `calibrate spe` and `calibrate pulse` write."""

from sipmreco._builtin.readouts import ResistiveReadout
from sipmreco._hooks.settings_base import Tables
from sipmreco._physics.jit import Floats
from sipmreco._settings.loading import STAND_IN
from sipmreco._settings.merging import merge

_RUN_KEYS = ("entry_start", "entry_stop", "skip_bad_inputs")
"""Of `[input]`: they choose among this run's entries, and would cut the next run short."""
_LOAD_KEYS = ResistiveReadout.model_fields.keys()
"""What the sensor sees of a readout. The template stands for all the rest."""


def template_readout(template_v: Floats, sample_ns: float) -> Tables:
    """The `[readout]` with this pulse of one p.e."""
    peak_v = template_v.max()
    values = [float(f"{value:.5g}") for value in template_v / peak_v]
    return {"type": "template", "sample_ns": sample_ns, "peak_v": peak_v, "values": values}


def whole_settings(given: Tables, with_stored: Tables, found: dict[int | None, Tables]) -> Tables:
    """What `reco` needs: the tables that were `found` for each channel, over what still holds.

    The channel None stands for a run without channel numbers. `given` are the user's settings, and
    `with_stored` also have those that the input carries.
    """
    settings = _still_valid(given, with_stored)
    # The shared readout has no pulse to lend.
    settings["readout"] = {"type": "template", **settings.get("readout", {})}
    channels = {
        number: _still_valid(given.get("channels", {}).get(number, {}), tables)
        for number, tables in with_stored.get("channels", {}).items()
    }
    if not any("sipm" in tables for tables in (settings, *channels.values())):
        settings["sipm"] = dict(STAND_IN)
    for number, tables in found.items():
        if number is None:
            settings = _with_found(settings, tables, has_sensor="sipm" in settings)
        else:
            earlier = channels.get(str(number), {})
            has_sensor = "sipm" in settings or "sipm" in earlier
            channels[str(number)] = _with_found(earlier, tables, has_sensor)
    return settings | ({"channels": channels} if channels else {})


def _with_found(earlier: Tables, found: Tables, has_sensor: bool) -> Tables:
    """Without a sensor, or without the scale of one p.e., the ideal sensor stands in."""
    if "readout" not in found or (has_sensor and not found["readout"].get("relative")):
        return merge(earlier, found)
    return merge(earlier | {"sipm": dict(STAND_IN)}, found)


def _still_valid(given: Tables, with_stored: Tables) -> Tables:
    """The input, the sensor and the load. These hold beside a template."""
    inputs = given.get("input", {})
    readout = with_stored.get("readout", {})
    parts = {
        "input": {key: value for key, value in inputs.items() if key not in _RUN_KEYS},
        "sipm": with_stored.get("sipm"),
        "readout": {key: value for key, value in readout.items() if key in _LOAD_KEYS},
    }
    return {name: table for name, table in parts.items() if table}
