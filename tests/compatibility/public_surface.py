"""Lists what is public. After adding to it, run this file to extend public.txt."""

import dataclasses
import inspect
from pathlib import Path

import typer

import sipmreco
import sipmreco.plugin
import sipmreco.testing
from sipmreco._builtin import plugin as builtin
from sipmreco._cli.app import build_app
from sipmreco._hooks import specs
from sipmreco._hooks.sensor import SensorSettings
from sipmreco._production.summary import Summary
from sipmreco._settings.conditions.keys import ConditionsSettings
from sipmreco._settings.energy import EnergySettings
from sipmreco._settings.run_keys import OutputSettings, RecoSettings
from sipmreco._settings.stage_order import INPUT_FIELDS, OPTIONAL_INPUT_FIELDS
from sipmreco._simulation.settings import SimulateSettings

PINNED = Path(__file__).with_name("public.txt")


def _names():
    things = {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in (
            sipmreco,
            sipmreco.calibrate,
            sipmreco.plot,
            sipmreco.plugin,
            sipmreco.testing,
        )
        for name in module.__all__
    }
    for name, thing in (things | {"summary": Summary}).items():
        if inspect.isfunction(thing):
            parameters = inspect.signature(thing).parameters.values()
            keywords = [p.name for p in parameters if p.kind == p.KEYWORD_ONLY]
            yield from _signatures(name, [p for p in parameters if p.name not in keywords])
            yield from (f"{name} {keyword}=" for keyword in keywords)
            continue
        yield name
        if inspect.isclass(thing) and thing is not sipmreco.Flag:
            fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
            members = {*vars(thing), *(field.name for field in fields)}
            yield from (f"{name}.{m}" for m in members if not m.startswith(("_", "model_")))
    yield from (f"flag {flag.name} = {flag.value}" for flag in sipmreco.Flag)
    yield from (f"hook {name}" for name in vars(specs) if name.startswith("sipmreco_"))


def _signatures(name, positional):
    """The whole one, and each pinned one that only lacks optional parameters at its end."""
    pinned = PINNED.read_text().splitlines()
    for count in range(len(positional) + 1):
        signature = f"{name}({', '.join(p.name for p in positional[:count])})"
        is_callable = all(p.default is not p.empty for p in positional[count:])
        if count == len(positional) or (is_callable and signature in pinned):
            yield signature


def _commands(command, words):
    yield words
    for parameter in command.params:
        yield from (f"{words} {flag}" for flag in parameter.opts if flag.startswith("-"))
    for name, below in getattr(command, "commands", {}).items():
        yield from _commands(below, f"{words} {name}")


def _settings():
    models = {"sipm": SensorSettings, "reco": RecoSettings, "output": OutputSettings}
    models |= {"conditions": ConditionsSettings, "energy": EnergySettings}
    models |= {"light": sipmreco.plugin.Light}
    models |= {"simulate": SimulateSettings, "input": builtin.sipmreco_sources()["root"].Settings}
    models |= {f"readout[{name}]": kind for name, kind in builtin.sipmreco_readouts().items()}
    models |= {name: stage.Settings for name, stage in builtin.sipmreco_stages().items()}
    for table, model in models.items():
        yield from (f"setting {table}.{key}" for key in model.model_fields)
    for name, kind in builtin.sipmreco_sensors().items():
        yield from (f"sensor {spelling}" for spelling in (name, *kind.aliases))
    given = [field for stage in builtin.sipmreco_stages().values() for field in stage.gives]
    given += OPTIONAL_INPUT_FIELDS
    yield from (f"field {field.name} {field.dtype}" for field in (*INPUT_FIELDS, *given))


def public_surface():
    commands = _commands(typer.main.get_command(build_app()), "command sipmreco")
    return {*_names(), *commands, *_settings()}


if __name__ == "__main__":
    earlier = PINNED.read_text().splitlines() if PINNED.exists() else []
    PINNED.write_text("".join(f"{line}\n" for line in sorted({*earlier, *public_surface()})))
