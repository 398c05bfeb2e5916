"""Which table a key belongs in."""

from collections.abc import Collection

from sipmreco._errors import suggestion
from sipmreco._hooks.light import Light
from sipmreco._hooks.sensor import SensorSettings
from sipmreco._hooks.settings_base import Settings
from sipmreco._settings import energy, light
from sipmreco._settings.registry import registry

_DATASHEET_WORDS = {
    "terminal_pf": (
        *("ct", "ct_pf", "c_t", "c_t_pf", "cterm_pf", "c_pf", "capacitance", "capacitance_pf"),
        *("terminal_capacitance", "terminal_capacitance_pf", "anode_capacitance_pf"),
    ),
    "recovery_ns": ("recharge_ns", "recharge_time", "recharge_time_ns", "tau_ns", "tau_rec_ns"),
    "cells": ("pixels", "n_pixels", "npix", "microcells", "n_cells"),
    "breakdown_v": ("vbr", "vbr_v", "vbd", "vbd_v", "v_br", "v_bd", "breakdown_voltage"),
    "bias_v": ("vop", "vop_v", "vbias", "v_bias", "bias_voltage", "hv"),
    "overvoltage_v": ("vov", "vover", "v_ov", "ov", "over_voltage"),
    "temperature_c": ("temp",),
    "crosstalk": ("xtalk", "cross_talk", "pxt"),
    "x_mm": ("x", "pos_x", "x_pos", "position_x", "x_position"),
    "y_mm": ("y", "pos_y", "y_pos", "position_y", "y_position"),
}
"""Other names of keys. The key that looks most like one of these may mean something else."""
SYNONYMS = {word: key for key, words in _DATASHEET_WORDS.items() for word in words}


def key_homes() -> dict[str, str]:
    """The table of each key. Of two with one name, the sensor's wins, and then the input's."""
    offers = registry()
    # A stage that joins the chain by itself yields to those that users list.
    stages = sorted(offers.stages.by_name.items(), key=lambda item: not item[1].fills_in)
    models: list[tuple[str, type[Settings]]] = [
        (light.TABLE, Light),
        (energy.TABLE, energy.EnergySettings),
        *((name, stage.Settings) for name, stage in stages),
        *(("readout", readout) for readout in offers.readouts.by_name.values()),
        *(("input", source.Settings) for source in offers.sources.by_name.values()),
        ("sipm", SensorSettings),
    ]
    return {key: table for table, model in models for key in model.model_fields}


def advice(key: str, known: Collection[str], place: str = "") -> str:
    """The end of a message about a key that is not among those `known` in the table `place`."""
    meant = SYNONYMS.get(key)
    if meant and meant in known:
        return f"did you mean '{meant}'?"
    home = key_homes().get(key)
    if home == "readout" == place.rpartition(".")[2]:
        kinds = [
            name for name, kind in registry().readouts.by_name.items() if key in kind.model_fields
        ]
        return f"it needs readout.type = {' or '.join(map(repr, kinds))}"
    if with_unit := [name for name in known if name.startswith(f"{key}_")]:
        return f"did you mean {' or '.join(map(repr, with_unit))}?"
    if home and home != place:
        channel = place.split(".")[:2] if place.startswith("channels.") else []
        table = ".".join([*channel, home])
        return f"it belongs in [{table}], as {table}.{key}"
    return suggestion(key, known)
