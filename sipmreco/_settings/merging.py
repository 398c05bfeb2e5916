"""Laying one set of settings over another, key by key."""

from sipmreco._errors import SettingsError
from sipmreco._hooks.settings_base import Tables
from sipmreco._settings import datasheet, defaults, error_merging
from sipmreco._settings.registry import registry

# A later layer that gives the key on the left chooses it over the earlier ones on the right.
_REPLACES: dict[str, dict[str, tuple[str, ...]]] = {
    "sipm": {
        "overvoltage_v": ("bias_v",),
        "bias_v": ("overvoltage_v",),
        "spot_sigma": ("light_map",),
        "light_map": ("spot_sigma",),
        "terminal_pf": ("cg_pf",),
        "cg_pf": ("terminal_pf",),
        "recovery_ns": ("rq_kohm",),
        "rq_kohm": ("recovery_ns",),
        "gain": ("cq_ff",),
        "cq_ff": ("gain",),
        "pde_coefficients": ("pde_curve", "pde_scale_v", "pde_table"),
        "pde_scale_v": ("pde_curve", "pde_coefficients", "pde_table"),
        "pde_table": ("pde_curve", "pde_coefficients", "pde_scale_v"),
    },
    "errors": {"overvoltage_v": ("breakdown_v",), "breakdown_v": ("overvoltage_v",)},
    "readout": {
        "compression_v": ("linearity_table",),
        "linearity_table": ("compression_v",),
        "file": ("values",),
        "values": ("file",),
        "peak_v": ("volts_per_unit", "relative"),
        "volts_per_unit": ("peak_v", "relative"),
    },
    "input": {
        "branch": ("charge_branch",),
        "charge_branch": (
            "branch",
            "time_branch",
            "flat_channels",
            "event_branch",
            "rows_per_event",
        ),
        "time_branch": ("sample_ns",),
        "event_branch": ("rows_per_event",),
        "rows_per_event": ("event_branch",),
    },
    "light": {
        "shape": ("values", "bin_ns", "start_ns", "variations"),
        "values": ("shape", "start_ns", "variations"),
    },
    "conditions": {"rows": ("learnt",)},
    "pedestal": {"value": ("window",), "window": ("value",)},
}
_CHANGE_THE_GAIN = {"overvoltage_v", "bias_v", "breakdown_v", "temperature_c", "cd_ff"}
_LOAD_KEYS = ("load_ohm", "series_ohm", "decoupling_nf")


def merge(earlier: Tables, later: Tables, name: str = "") -> Tables:
    """`later` over `earlier`, key by key through nested tables."""
    if name == "sipm":
        earlier = error_merging.without_outdated_errors({name: earlier}, {name: later})[name]
    elif "sipm" in earlier or "sipm" in later:  # a covariance also holds keys of the readout
        earlier = error_merging.without_outdated_errors(earlier, later)
    replaces = _REPLACES.get(name, {})
    replaced = {old for key in replaces.keys() & later.keys() for old in replaces[key]}
    if name == "readout" and changes_type(earlier, later, defaults.READOUT):
        # Another kind of readout has other keys, but the sensor still sees the same load.
        replaced = set(earlier) - _load_keys_of(later["type"])
        replaced = replaced if "type" in earlier or "values" in later else set()
    if name == "sipm" and {"cd_ff", "cq_ff"} <= earlier.keys() and later.keys() & _CHANGE_THE_GAIN:
        replaced.add("gain")  # the capacitances still hold, and say it all
    if name == "readout" and "volts_per_unit" in later and "peak_v" in earlier.get("errors", ()):
        earlier = earlier | {
            "errors": {k: v for k, v in earlier["errors"].items() if k != "peak_v"}
        }
    if name == "sipm":
        earlier = error_merging.without_outdated_estimates(earlier, later, replaced)
    if name == "sipm" and _ends_exactness(earlier, later):
        earlier = earlier | {"exact": False}
    if not name and _ends_exactness(earlier.get("sipm"), later.get("sipm")):
        earlier = _without_exact_channels(earlier)
    kept = {key: value for key, value in earlier.items() if key not in replaced}
    merged = kept | later
    if name != "noise_models":  # a channel's noise holds only as a whole
        for key, value in later.items():
            if isinstance(value, dict) and isinstance(kept.get(key), dict):
                merged[key] = merge(kept[key], value, key)
    if name == "sipm":
        merged |= error_merging.joined_covariance(earlier, later)
        merged |= error_merging.joined_estimates(earlier, later)
    return merged


def changes_type(earlier: Tables, later: Tables, default: str = "") -> bool:
    """Whether `later` names another `type` than `earlier`."""
    old = str(earlier.get("type", default)).strip().lower()
    return "type" in later and str(later["type"]).strip().lower() != old


def _ends_exactness(earlier: object, later: object) -> bool:
    """Whether a later `[sipm]` puts other estimates in the place of a simulation's true ones."""
    if not (isinstance(earlier, dict) and isinstance(later, dict) and earlier.get("exact")):
        return False
    if "exact" in later:
        return not later["exact"]
    keys = later.keys() & {*datasheet.KEYS, "estimated"}
    return any(later[key] != earlier.get(key) for key in keys) or changes_type(earlier, later)


def _without_exact_channels(tables: Tables) -> Tables:
    """The tables in which every channel follows the shared `sipm.exact`."""
    if not tables.get("channels"):
        return tables
    channels = dict(tables["channels"])
    for number, of_channel in tables["channels"].items():
        if "sipm" in of_channel:
            sipm = {key: value for key, value in of_channel["sipm"].items() if key != "exact"}
            channels[number] = of_channel | {"sipm": sipm}
    return tables | {"channels": channels}


def _load_keys_of(readout: object) -> set[str]:
    readouts = registry().readouts
    try:
        return (
            readouts.by_name[readouts.name(readout, "readout.type")].model_fields.keys()
            & _LOAD_KEYS
        )
    except SettingsError:  # the check of the whole settings names it
        return set(_LOAD_KEYS)
