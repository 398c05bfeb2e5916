"""What is installed, as text."""

import contextlib
import inspect
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

from sipmreco._errors import SettingsError, suggestion
from sipmreco._hooks.sensor import SensorSettings
from sipmreco._settings.registry import Offers, registry
from sipmreco._settings.sensors import complete_sensor, estimated_keys
from sipmreco.plugin import CellModel, Estimated, Readout, SensorType, Settings, Source, Stage

_WIDTH = 100


def list_plugins() -> str:
    """Every sensor, cell model, readout, stage and source, with its package."""
    lines = []
    for key, offers in _kinds().items():
        rows = []
        for name, offer in offers.by_name.items():
            rows.append((name, offers.packages[name], _summary(offer)))
            estimated = _estimated(offer) if isinstance(offer, SensorType) else None
            if estimated:
                rows.append(("", "", f"estimated: {', '.join(estimated)}"))
        lines += [f"{offers.kind.capitalize()}s ({key})", *_aligned(rows), ""]
    lines += ["Packages", *_aligned(sorted(registry().versions.items())), ""]
    return "\n".join([*lines, "`sipmreco plugins NAME` shows the numbers or the keys of one."])


def describe_plugin(spelling: str) -> str:
    """A sensor's numbers and their origin, or the keys of anything else of that name."""
    found = []
    for offers in _kinds().values():
        if name := offers.spellings.get(spelling.strip().lower()):
            offer = offers.by_name[name]
            package = offers.packages[name]
            title = f"{name}: a {offers.kind} from {package} {registry().versions[package]}"
            found.append("\n".join([title, _summary(offer), "", *_details(name, offer)]).rstrip())
    if not found:
        known = [name for offers in _kinds().values() for name in offers.by_name]
        raise SettingsError(
            f"nothing named '{spelling}' is installed; {suggestion(spelling, known)}"
        )
    return "\n\n".join(found)


def _kinds() -> dict[str, Offers[Any]]:
    """The offers, by the setting that picks among them."""
    installed = registry()
    return {
        "sipm.type, --sipm": installed.sensors,
        "sipm.model": installed.cell_models,
        "readout.type, --readout": installed.readouts,
        "reco.stages": installed.stages,
        "input.source": installed.sources,
    }


def _summary(offer: Any) -> str:
    if isinstance(offer, SensorType):
        return offer.description
    return " ".join(inspect.cleandoc(offer.__doc__ or "").partition("\n\n")[0].split())


def _estimated(sensor: SensorType) -> list[str]:
    return [key for key, value in sensor.values.items() if isinstance(value, Estimated)]


def _details(name: str, offer: Any) -> list[str]:
    if isinstance(offer, SensorType):
        return _numbers(name, offer) if offer.values else _keys("sipm", SensorSettings)
    if issubclass(offer, CellModel):
        describes = f"Takes from [sipm]: {', '.join(offer.describes) or 'no effects'}"
        scanned = [f"A scan also fits {', '.join(offer.scanned)}"] if offer.scanned else []
        return [describes, *scanned, "", *_keys(f"sipm.{name}", offer)]
    if issubclass(offer, Readout):
        return _keys("readout", offer)
    if issubclass(offer, Source):
        endings = ", ".join(offer.suffixes) or "none"
        return [f"File endings: {endings}", "", *_keys("input", offer.Settings)]
    return [*_fields(offer), "", *_keys(name, offer.Settings)]


def _numbers(name: str, sensor: SensorType) -> list[str]:
    rows = []
    for key in (key for key in SensorSettings.model_fields if key in sensor.values):
        entry = sensor.values[key]
        error = f" +- {sensor.errors[key]:g}" if key in sensor.errors else ""
        label = "estimated" if isinstance(entry, Estimated) else "source"
        origin = f"{label}: {getattr(entry, 'source', 'none is given')}"
        rows.append((key, _shown(getattr(entry, "value", entry)) + error, origin))
    with contextlib.suppress(SettingsError):  # a type may leave keys for its user to give
        values = complete_sensor({"type": name})
        for key in (key for key in estimated_keys(values) if key not in sensor.values):
            error = f" +- {values['errors'][key]:.2g}" if key in values["errors"] else ""
            rows.append(
                (key, f"{values[key]:.3g}{error}", "estimated: from the datasheet's values")
            )
    if sensor.pde_curve and "pde_curve" not in sensor.values:
        rows.append(("pde_curve", "its own", _summary(sensor.pde_curve)))
    aliases = ["", f"Also named {', '.join(sensor.aliases)}"] if sensor.aliases else []
    return ["Values for [sipm]; your own override them", *_aligned(rows), *aliases]


def _fields(stage: type[Stage]) -> list[str]:
    lines = textwrap.wrap(f"Needs {', '.join(stage.needs) or 'nothing'}", _WIDTH)
    for stored, title in ((True, "Writes"), (False, "Gives to later stages")):
        fields = [field for field in stage.gives if field.stored == stored]
        if rows := [(f.name + "[sample]" * f.per_sample, f.unit, f.description) for f in fields]:
            lines += ["", title, *_aligned(rows)]
    return lines


def _keys(table: str, model: type[Settings]) -> list[str]:
    rows = []
    for key, field in model.model_fields.items():
        default = None if field.is_required() else field.get_default(call_default_factory=True)
        shown = "required" if field.is_required() else _shown(default)
        rows.append((key, shown, field.description or ""))
    return [f"Keys of [{table}], with their defaults", *_aligned(rows)] if rows else ["No keys"]


def _shown(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_shown, value))}]"
    if isinstance(value, float):
        return f"{value:g}"
    return "-" if value is None else str(value)


def _aligned(rows: Iterable[Sequence[str]]) -> list[str]:
    """Indented columns; the last one wraps."""
    rows = list(rows)
    widths = [min(32, max(map(len, column))) for column in zip(*rows, strict=True)]
    lines = []
    for *cells, text in rows:
        start = "  " + "".join(f"{c:<{w}}  " for c, w in zip(cells, widths, strict=False))
        first, *rest = textwrap.wrap(text, max(72, _WIDTH - len(start))) or [""]
        lines += [(start + first).rstrip(), *(" " * len(start) + line for line in rest)]
    return lines
