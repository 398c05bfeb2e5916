"""The installed plugins, the built-in one among them."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import metadata
from typing import Any, Generic, TypeVar

import pluggy

from sipmreco._errors import SettingsError, suggestion
from sipmreco._hooks import specs
from sipmreco.plugin import Readout, SensorType, Source, Stage

_Offer = TypeVar("_Offer")


@dataclass(frozen=True)
class Offers(Generic[_Offer]):
    """What the plugins offer of one kind."""

    kind: str
    by_name: dict[str, _Offer]
    packages: dict[str, str]
    spellings: dict[str, str]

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
    readouts: Offers[type[Readout]]
    stages: Offers[type[Stage]]
    sources: Offers[type[Source]]
    versions: dict[str, str]


@functools.cache
def registry() -> Registry:
    """Load every plugin. One that fails, or takes a name twice, is an error."""
    manager = pluggy.PluginManager("sipmreco")
    manager.add_hookspecs(specs)
    packages, found_versions = {}, {"sipmreco": metadata.version("sipmreco")}
    for entry in sorted(metadata.entry_points(group="sipmreco"), key=lambda e: e.value):
        package = entry.dist.name if entry.dist else entry.module
        packages[label := f"{package}:{entry.name}"] = package
        found_versions[package] = entry.dist.version if entry.dist else "unknown"
        try:
            manager.register(entry.load(), name=label)
            _refuse_unknown_hooks(manager, label)
        except Exception as error:
            raise _broken(package, f"{type(error).__name__}: {error}") from error

    def gather(kind: str, is_right: Callable[[Any], bool]) -> Offers[Any]:
        offers: Offers[Any] = Offers(kind, {}, {}, {})
        for hook in getattr(manager.hook, f"sipmreco_{kind}s").get_hookimpls():
            _add(offers, packages[hook.plugin_name], hook.function, is_right)
        return offers

    return Registry(
        gather("sensor", lambda offer: isinstance(offer, SensorType)),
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
        raise _broken(package, f"sipmreco_{offers.kind}s must return a dict of names")
    for name, offer in offered.items():
        if not isinstance(name, str) or not is_right(offer):
            raise _broken(package, f"{name!r} is not a complete {offers.kind}")
        for spelling in (name, *getattr(offer, "aliases", ())):
            if (taken := offers.spellings.get(spelling.lower())) is not None:
                raise SettingsError(
                    f"the {offers.kind} '{spelling}' is offered by both the package "
                    f"{offers.packages[taken]} and the package {package}; uninstall one"
                )
            offers.spellings[spelling.lower()], offers.packages[name] = name, package
        offers.by_name[name] = offer


def _broken(package: str, cause: str) -> SettingsError:
    return SettingsError(f"the plugin package {package} failed to load: {cause}")
