"""Rewrites the tables of settings, branches and flags in these pages from the code.

python docs/tables.py
"""

import json
import re
from pathlib import Path

from sipmreco._builtin import plugin
from sipmreco._builtin.readouts import Shunt
from sipmreco._chain.band import band_fields
from sipmreco._chain.energies import energy_fields
from sipmreco._chain.sums import summed_fields
from sipmreco._flags import FLAG_MEANINGS
from sipmreco._hooks.light import Light
from sipmreco._hooks.sensor import SensorSettings
from sipmreco._settings.conditions.keys import ConditionsSettings
from sipmreco._settings.energy import EnergySettings
from sipmreco._settings.run_keys import OutputSettings, RecoSettings
from sipmreco._settings.stage_order import FLAGS
from sipmreco._simulation.settings import SimulateSettings

PAGES = [
    Path(__file__).with_name(name)
    for name in ("settings.md", "output.md", "timing.md", "conditions.md")
]
MODELS = {
    "input": plugin.sipmreco_sources()["root"].Settings,
    "sipm": SensorSettings,
    "reco": RecoSettings,
    "light": Light,
    "energy": EnergySettings,
    "output": OutputSettings,
    "pedestal": plugin.sipmreco_stages()["pedestal"].Settings,
    "unfold": plugin.sipmreco_stages()["unfold"].Settings,
    "timing": plugin.sipmreco_stages()["timing"].Settings,
    "fit_known_shape": plugin.sipmreco_stages()["fit_known_shape"].Settings,
    "conditions": ConditionsSettings,
    "simulate": SimulateSettings,
    **plugin.sipmreco_readouts(),
}


def key_rows(model):
    for key, field in model.model_fields.items():
        if model is not Shunt and _is_the_shunts(model, key):
            continue
        empty = field.is_required() or field.default in (None, {}, ())
        yield f"`{key}`", "" if empty else f"`{json.dumps(field.default)}`", field.description


def _is_the_shunts(model, key):
    return model in plugin.sipmreco_readouts().values() and key in Shunt.model_fields


def table(name):
    if name == "flags":
        head = "Flag", "Value", "Meaning"
        rows = [(f"`{flag.name}`", flag.value, text) for flag, text in FLAG_MEANINGS.items()]
    elif name == "sums":
        head = "Branch", "Type", "Unit", "Meaning"
        counts = plugin.sipmreco_stages()["correct"].gives
        fields = [*counts, *energy_fields(counts, "`energy.unit`").values(), FLAGS]
        fields = summed_fields("NAME", [*fields, *band_fields(["KEY"], shares=True)]).values()
        rows = [(f"`{f.name}`", f.dtype, f.unit, f.description) for f in fields]
    elif name == "branches":
        head, stages = ("Branch", "Type", "Unit", "Meaning"), plugin.sipmreco_stages().values()
        fields = [field for stage in reversed(stages) for field in stage.gives if field.stored]
        fields = list(dict.fromkeys(fields))  # some are given by two stages
        fields += energy_fields(fields, "`energy.unit`").values()
        fields += [FLAGS, *band_fields(["KEY"], shares=True)]
        fields.sort(key=lambda field: field.per)
        rows = [
            (f"`{f.name.replace('gate_', 'NAME_')}`", f.dtype, f.unit, f.description)
            for f in fields
        ]
    else:
        head, rows = ("Key", "Default", "Meaning"), list(key_rows(MODELS[name]))
    lines = (head, ["---"] * len(head), *rows)
    return "".join(f"| {' | '.join(map(str, cells))} |\n" for cells in lines)


def updated(text):
    """The page, with a fresh table under each `<!-- table: NAME -->`."""
    marked = re.compile(r"(<!-- table: (\w+) -->\n)(?:\|.*\n)*")
    return marked.sub(lambda match: match[1] + table(match[2]), text)


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(updated(page.read_text()))
