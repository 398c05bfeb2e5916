"""From `[sipm]` and `[readout]` to a detector that the physics can work with."""

import functools
import pickle
from typing import Any

from sipmreco._errors import SettingsError
from sipmreco._hooks.detector import cells_of, model_of, wiring_of
from sipmreco._hooks.settings_base import Tables
from sipmreco._hooks.wiring import Wiring
from sipmreco._messages import Message, Setting
from sipmreco._physics.sensor.cell_table import MAX_MODES
from sipmreco._physics.sensor.circuit import load_current
from sipmreco._physics.sensor.steady import LEAST_OVERVOLTAGE, drop_per_pe_ns, steady_state
from sipmreco._settings import defaults
from sipmreco._settings.cell_models import check_effects
from sipmreco._settings.merging import merge
from sipmreco._settings.registry import registry
from sipmreco._settings.sensors import complete_sensor, operated_sensor
from sipmreco._settings.twins import offer_twin
from sipmreco._settings.validation import as_table, dump, validate
from sipmreco.plugin import Detector, Readout

_FROM_A_FILE = ("values", "sample_ns", "volts_per_unit")


def make_readout(table: Any, name: str = "readout") -> tuple[Readout, Tables]:
    """The readout, and its table with the defaults filled in and its files read."""
    table = as_table(table, name)
    readouts = registry().readouts
    kind = readouts.name(table.pop("type", defaults.READOUT), f"{name}.type")
    readout = validate(readouts.by_name[kind], table, name)
    return readout, {"type": kind, **dump(readout)}


def with_readout_files_read(tables: Tables) -> Tables:
    """The settings that take the place of each `readout.file`, so that a record needs no file."""

    def read_in(part: Tables) -> Tables:
        if "file" not in part.get("readout", {}):
            return {}
        readout = make_readout(merge(tables.get("readout", {}), part["readout"], "readout"))[1]
        return {"readout": {k: v for k, v in readout.items() if k in _FROM_A_FILE}}

    channels = {number: read_in(part) for number, part in tables.get("channels", {}).items()}
    channels = {number: read for number, read in channels.items() if read}
    return read_in(tables) | ({"channels": channels} if channels else {})


def make_detector(tables: Tables, prefix: str = "") -> tuple[Detector, Tables]:
    """The detector, and its completed tables `sipm` and `readout`."""
    sipm = as_table(tables.get("sipm", {}), "sipm")
    readout = tables.get("readout", {})
    if "file" in as_table(readout, "readout"):  # its content may change, so it is read each time
        readout = make_readout(readout, f"{prefix}readout")[1]
    pickled = pickle.dumps(sipm), pickle.dumps(readout)
    try:
        detector, completed = _made(*pickled, "")  # so that equal channels share it
    except SettingsError:
        _made(*pickled, prefix)  # fails too, with the channel in its message
        raise
    return detector, pickle.loads(completed)


@functools.lru_cache(maxsize=4096)
def _made(pickled_sipm: bytes, pickled_readout: bytes, prefix: str) -> tuple[Detector, bytes]:
    """A run checks its settings several times. Pickled, tables can be a key and stay unshared."""
    kinds = tuple(registry().readouts.by_name.values())
    readout, readout_table = _shared_readout(pickled_readout, f"{prefix}readout", kinds)
    sensor_table = complete_sensor(pickle.loads(pickled_sipm), f"{prefix}sipm")
    detector = Detector(operated_sensor(sensor_table, f"{prefix}sipm"), readout)
    check_effects(sensor_table, model_of(detector), f"{prefix}sipm")
    _check_circuit(wiring_of(detector), detector.sensor.saturates, f"[{prefix}readout]")
    _check_background(detector, f"{prefix}sipm.background_ghz")
    completed = {"sipm": sensor_table, "readout": readout_table}
    offer_twin(detector, completed)
    return detector, pickle.dumps(completed)


@functools.lru_cache(maxsize=1024)
def _shared_readout(
    pickled_table: bytes, name: str, kinds: tuple[type[Readout], ...]
) -> tuple[Readout, Tables]:
    """One object for equal readouts, so that their channels can share a `Wiring`.

    It holds as long as the same `kinds` are installed.
    """
    return make_readout(pickle.loads(pickled_table), name)


@functools.lru_cache(maxsize=64)
def _check_circuit(wiring: Wiring, saturates: bool, name: str) -> None:
    circuit = wiring.circuit
    poles = load_current(circuit).poles
    if len(poles) >= MAX_MODES or len(circuit.load_ohm.zeros) > len(circuit.load_ohm.poles):
        raise SettingsError(f"{name}: a load has at most 3 poles, and no more zeros than poles")
    if any(pole.real >= 0 for pole in poles):
        raise SettingsError(f"{name}: this load is unstable with this sensor")
    shape = wiring.response(1.0).shape
    if getattr(shape, "is_relative", False) and saturates:
        raise SettingsError(
            f"{name}: this template is relative: it does not say how large one p.e. is, so it "
            "cannot correct saturation. Use "
            + Message(Setting("sipm.type", "ideal"))
            + ", or calibrate again with a steady source or the amplifier's gain"
        )
    if transfer := getattr(shape, "transfer", None):
        if any(pole.real >= 0 for pole in transfer.poles):
            raise SettingsError(f"{name}: the electronics are unstable")
        if len(transfer.zeros) >= len(transfer.poles) or transfer.gain == 0:
            raise SettingsError(f"{name}: the electronics need a gain and a finite bandwidth")


def _check_background(detector: Detector, name: str) -> None:
    cells = cells_of(detector)
    if cells.background_per_ns and steady_state(cells).shared < LEAST_OVERVOLTAGE:
        drop_v = cells.background_per_ns * drop_per_pe_ns(cells) * cells.overvoltage_v
        raise SettingsError(
            f"{name} = {cells.background_per_ns:g} pulls the sensor down to breakdown: at full "
            f"gain its current would drop {drop_v:.3g} V across the bias line and the load, and "
            f"the overvoltage is {cells.overvoltage_v:g} V"
        )
