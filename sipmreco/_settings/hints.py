"""Which table a key belongs in."""

from collections.abc import Collection

from sipmreco._errors import suggestion
from sipmreco._hooks.sensor import SensorSettings
from sipmreco._hooks.settings import Settings
from sipmreco._settings.registry import registry


def key_homes() -> dict[str, str]:
    """The table of each key. Of two with one name, the sensor's wins, and then the input's."""
    offers = registry()
    models: list[tuple[str, type[Settings]]] = [
        *((name, stage.Settings) for name, stage in offers.stages.by_name.items()),
        *(("readout", readout) for readout in offers.readouts.by_name.values()),
        *(("input", source.Settings) for source in offers.sources.by_name.values()),
        ("sipm", SensorSettings),
    ]
    return {key: table for table, model in models for key in model.model_fields}


def advice(key: str, known: Collection[str], place: str = "") -> str:
    """The end of a message about a key that is not among those `known` in the table `place`."""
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
