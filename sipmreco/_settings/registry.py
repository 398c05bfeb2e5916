"""The installed plugins, the built-in one among them."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from importlib import metadata
from typing import Any, Generic, TypeVar

import pluggy

from sipmreco._errors import SettingsError, suggestion
from sipmreco._hooks import specs
from sipmreco._hooks.cell_model import EFFECT_KEYS
from sipmreco._hooks.detector import CircuitModel
from sipmreco._hooks.sensor import SensorSettings
from sipmreco._settings import defaults
from sipmreco.plugin import CellModel, Readout, SensorType, Source, Stage

_Offer = TypeVar("_Offer")


@dataclass(frozen=True)
class Offers(Generic[_Offer]):
    """What the plugins offer of one kind."""

    kind: str
    by_name: dict[str, _Offer]
    packages: dict[str, str]
    spellings: dict[str, str]
    renamed: dict[str, str] = field(default_factory=dict)
    """The new names of built-ins that have given way to a plugin's."""

    @property
    def hook(self) -> str:
        """The name of the hook that offers them."""
        return f"sipmreco_{self.kind.replace(' ', '_')}s"

    def name(self, spelling: object, key: str) -> str:
        """The registered name that the setting `key` means, whatever its letter case."""
        text = str(spelling).strip()
        if text.lower() not in self.spellings:
            hint = suggestion(text, self.by_name)
            raise SettingsError(f"{key}: no {self.kind} named '{text}' is installed; {hint}")
        return self.spellings[text.lower()]


@dataclass(frozen=True)
class Registry:
    """Everything that is installed."""

    sensors: Offers[SensorType]
    cell_models: Offers[type[CellModel]]
    readouts: Offers[type[Readout]]
    stages: Offers[type[Stage]]
    sources: Offers[type[Source]]
    versions: dict[str, str]


@functools.cache
def registry() -> Registry:
    """Load every plugin. One that fails, or takes a name twice, is an error."""
    manager = pluggy.PluginManager("sipmreco")
    manager.add_hookspecs(specs)
    packages = {}
    found_versions = {"sipmreco": metadata.version("sipmreco")}
    for entry in sorted(metadata.entry_points(group="sipmreco"), key=lambda e: e.value):
        package = entry.dist.name if entry.dist else entry.module
        label = f"{package}:{entry.name}"
        packages[label] = package
        found_versions[package] = entry.dist.version if entry.dist else "unknown"
        try:
            manager.register(entry.load(), name=label)
            _refuse_unknown_hooks(manager, label)
        except Exception as error:
            raise _broken(package, f"{type(error).__name__}: {error}") from error

    def gather(kind: str, is_right: Callable[[Any], bool]) -> Offers[Any]:
        offers: Offers[Any] = Offers(kind, {}, {}, {})
        for hook in getattr(manager.hook, offers.hook).get_hookimpls():
            _add(offers, packages[hook.plugin_name], hook.function, is_right)
        return offers

    cell_models = gather("cell model", _is_subclass_of(CellModel))
    for name, model in cell_models.by_name.items():
        if fault := _model_fault(name, model):
            raise _broken(cell_models.packages[name], f"the cell model {name!r} {fault}")
    return Registry(
        gather("sensor", lambda offer: isinstance(offer, SensorType)),
        cell_models,
        gather("readout", _is_subclass_of(Readout)),
        gather("stage", _is_subclass_of(Stage)),
        gather("source", _is_subclass_of(Source)),
        found_versions,
    )


def versions() -> dict[str, str]:
    """The version of sipmreco and of every plugin package."""
    return dict(registry().versions)


def _refuse_unknown_hooks(manager: pluggy.PluginManager, label: str) -> None:
    manager.check_pending()
    if not manager.get_hookcallers(manager.get_plugin(label)):
        raise TypeError("it has no function marked with @hookimpl")


def _model_fault(name: str, model: type[CellModel]) -> str | None:
    """Why a model cannot be used, if it cannot."""
    if not name.isidentifier() or name != name.lower() or name in SensorSettings.model_fields:
        return "needs a name for its table: one word in lower case, and no key of [sipm]"
    if "errors" in model.model_fields:
        return "has a key 'errors', which is the table of its constants' errors"
    for key in set(model.scanned) - model.model_fields.keys():
        return f"lists '{key}' in `scanned`, which is none of its keys"
    # Steady light also enters the fit of the trace, which knows only the circuit's working point.
    possible = EFFECT_KEYS if model is CircuitModel else set(EFFECT_KEYS) - {"background_ghz"}
    for key in set(model.describes) - set(possible):
        return f"lists '{key}' in `describes`, which takes only {', '.join(sorted(possible))}"
    return None


def _is_subclass_of(base: type) -> Callable[[Any], bool]:
    return lambda offer: (
        isinstance(offer, type)
        and issubclass(offer, base)
        and not getattr(offer, "__abstractmethods__", None)
    )


def _add(
    offers: Offers[Any], package: str, hook: Callable[[], Any], is_right: Callable[[Any], bool]
) -> None:
    try:
        offered = hook()
    except Exception as error:
        raise _broken(package, f"{type(error).__name__}: {error}") from error
    if not isinstance(offered, Mapping):
        raise _broken(package, f"{offers.hook} must return a dict of names")
    for name, offer in offered.items():
        if not isinstance(name, str) or not is_right(offer):
            raise _broken(package, f"{name!r} is not a complete {offers.kind}")
        if offers.kind == "stage" and name.lower() in defaults.OPTIONAL_STAGES:
            name = _without_clash(offers, package, name)
        for spelling in (name, *getattr(offer, "aliases", ())):
            taken = offers.spellings.get(spelling.lower())
            if taken is not None:
                raise SettingsError(
                    f"the {offers.kind} '{spelling}' is offered by both the package "
                    f"{offers.packages[taken]} and the package {package}; uninstall one"
                )
            offers.spellings[spelling.lower()] = name
            offers.packages[name] = package
        offers.by_name[name] = offer


def _without_clash(offers: Offers[Any], package: str, name: str) -> str:
    """The name under which to add a stage. Plugins had these names first, and keep them."""
    taken = offers.spellings.get(name.lower())
    if taken is None or "sipmreco" not in (package, offers.packages[taken]):
        return name
    other_name = f"sipmreco_{name.lower()}"
    offers.renamed[name.lower()] = other_name
    if package == "sipmreco":
        return other_name
    del offers.spellings[taken]
    offers.spellings[other_name] = other_name
    offers.packages[other_name] = offers.packages.pop(taken)
    offers.by_name[other_name] = offers.by_name.pop(taken)
    return name


def _broken(package: str, cause: str) -> SettingsError:
    return SettingsError(f"the plugin package {package} failed to load: {cause}")
