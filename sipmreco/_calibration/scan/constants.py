"""The constants that a scan may fit, each as a coordinate in which the count is nearly linear."""

import enum
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from sipmreco._calibration.scan.hot_spots import HOT_SHARES, spot_name
from sipmreco._errors import SettingsError
from sipmreco._hooks.detector import model_of
from sipmreco._hooks.readout import common_key
from sipmreco._hooks.settings_base import Tables
from sipmreco._physics.sensor.circuit import FF_V_PER_ELECTRON
from sipmreco._settings.cell_models import model_name
from sipmreco._settings.sensor_errors import errors_of
from sipmreco.plugin import Detector, Template


class Role(enum.Enum):
    """When a constant is fitted."""

    MAIN = enum.auto()
    """Always, and the scan must determine it."""
    UNCERTAIN = enum.auto()
    """Always, within the error that the settings give it."""
    EFFECT = enum.auto()
    """Where the data demand it."""
    HOT_SPOT = enum.auto()
    """The same, together with the other hot spots."""
    DOUBT = enum.auto()
    """Never. It is only freed to see how far the count could move."""


class Constant(NamedTuple):
    """One coordinate of a fit's point. A cell model's constant is named `MODEL.KEY`."""

    name: str
    unit: str
    role: Role
    value_at: Callable[[float], float]
    """The constant in its unit, for a coordinate. The numbers below are all in that coordinate."""
    step: float
    lowest: float
    highest: float
    prior_width: float
    spread: float = math.inf
    """How far the sensors of one batch usually differ. Infinity is for what they do not share."""
    start: float = 0.0
    table: str = "sipm"


PDE_TILT = "pde_tilt"
"""By this share, the PDE near breakdown is higher than its curve says."""
PDE_BOW = "pde_bow"
"""By this share, it is higher halfway between breakdown and the operating voltage."""
_SPOT_SCALE = math.sqrt(360)
"""A wide spot gives the cells a relative variance of 1 / (360 sigma**4)."""
_UNITS = {"ns": "ns", "v": "V", "kohm": "kohm", "ohm": "ohm", "ff": "fF", "pf": "pF"}
_OTHER_KEYS = {
    "cg_pf": (0.0, math.inf),
    "afterpulse": (0.0, 0.49),
    "pde_scale_v": (0.01, math.inf),
    "background_ghz": (0.0, math.inf),
}
"""These are fitted as they are, between these limits, if they have an error."""


def constants_of(detector: Detector, tables: Tables, highest_v: float) -> list[Constant]:
    """All that may be fitted of a detector. The first constant sets the size of a p.e.

    `tables` are its completed settings, and `highest_v` is the scan's highest signal.
    """
    errors = errors_of(tables)
    return [
        *_sizes(detector, errors),
        _resistor(tables["sipm"]["rq_kohm"], errors),
        *_effects(detector, errors, highest_v),
        *_model_constants(detector, model_name(tables["sipm"])),
        *_capacitances(detector, errors),
        *_other_uncertain(tables["sipm"], errors),
        *_pde_shapes(tables["sipm"]),
    ]


def _times_exp(value: float) -> Callable[[float], float]:
    return lambda coordinate: value * math.exp(coordinate)


def _sizes(detector: Detector, errors: Tables) -> Iterator[Constant]:
    """The overvoltage; and before it a template's height, if that has an error."""
    readout = detector.readout
    has_template = isinstance(readout.electronics(), Template)
    limits = math.log(0.4), math.log(1.7)
    peak_v = getattr(readout, "peak_v", None) if "peak_v" in errors else None
    if peak_v:
        yield Constant("peak_v", "V", Role.MAIN, _times_exp(peak_v), 0.004, *limits, 0.2)._replace(
            table="readout"
        )
    volts = detector.sensor.overvoltage_v
    error_v = errors.get("overvoltage_v") or errors.get("breakdown_v")
    if peak_v and not error_v:
        return
    # A template fixes the charge of a p.e., which leaves the overvoltage only the PDE curve.
    role = Role.UNCERTAIN if has_template else Role.MAIN
    width = max(0.03, error_v / volts) if error_v else 0.05 if has_template else 0.2
    yield Constant(
        "overvoltage_v", "V", role, _times_exp(volts), 0.004, *limits, width, 0.1 / volts
    )


def _resistor(rq_kohm: float, errors: Tables) -> Constant:
    width = min(0.6, max(0.1, errors.get("rq_kohm", math.inf) / rq_kohm))
    limits = math.log(0.3), math.log(3.0)
    return Constant("rq_kohm", "kohm", Role.MAIN, _times_exp(rq_kohm), 0.01, *limits, width, 0.025)


def _effects(detector: Detector, errors: Tables, highest_v: float) -> Iterator[Constant]:
    """What the set-up may have without anyone knowing. A declared map or table stays as it is."""
    sensor = detector.sensor
    readout = detector.readout
    describes = model_of(detector).describes

    def effect(
        name: str, unit: str, value_at: Callable[[float], float], *numbers: float
    ) -> Constant:
        step, highest, prior_width, start = numbers
        if name in errors:
            role = Role.UNCERTAIN
            spread = math.inf
        else:  # channels that are built alike have it alike, to about a percent of a bright count
            role = Role.EFFECT
            spread = step
        return Constant(name, unit, role, value_at, step, 0.0, highest, prior_width, spread, start)

    if "spot_sigma" in describes and not sensor.light_map:
        # The coordinate is about the logarithm of 1 + the relative variance of the cells' light.
        start = math.log1p((_SPOT_SCALE * (sensor.spot_sigma or math.inf) ** 2) ** -2)
        yield effect("spot_sigma", "", _spot_sigma, 0.03, 6.0, 1.0, start)
    # The coordinate is the share of the cells that lie in the dark.
    dark = 1 - sensor.illuminated_fraction
    width = errors.get("illuminated_fraction", 0.2)
    yield effect("illuminated_fraction", "", lambda dark: 1 - dark, 0.01, 0.9, width, dark)
    if not isinstance(readout.electronics(), Template):  # a template holds its cable
        start = math.sqrt(common_key(readout, "cable_ns") or 0.0)
        cable = effect("cable_ns", "ns", lambda root: root**2, 0.01, 1.5, 0.3, start)
        yield cable._replace(table="readout")
    if not common_key(readout, "linearity_table"):
        # The coordinate is the share of the gain that is lost at the scan's highest voltage.
        def compression_v(lost: float) -> float:
            return highest_v / math.sqrt(max(lost, 1e-12))

        start = (highest_v / (common_key(readout, "compression_v") or math.inf)) ** 2
        compression = effect("compression_v", "V", compression_v, 0.006, 0.85, 0.3, start)
        yield compression._replace(table="readout")
    if "crosstalk" in describes:
        width = errors.get("crosstalk", 0.03)
        crosstalk = effect("crosstalk", "", float, 0.004, 0.45, width, sensor.crosstalk)
        yield crosstalk._replace(spread=0.004)
    if "light_map" in describes and not sensor.light_map:
        for share in HOT_SHARES:
            name = spot_name(share)
            yield Constant(name, "", Role.HOT_SPOT, float, 0.025, 0.0, 30.0, 0.5, spread=0.005)


def _spot_sigma(coordinate: float) -> float:
    return float(min(100.0, (_SPOT_SCALE * math.sqrt(math.expm1(max(coordinate, 1e-12)))) ** -0.5))


def _model_constants(detector: Detector, name: str) -> Iterator[Constant]:
    """Each may move by a factor of three, as far as the limits of its key allow."""
    model = model_of(detector)
    for key in model.scanned:
        value = getattr(model, key)
        if not isinstance(value, float) or value <= 0:
            raise SettingsError(f"a scan starts from a rough sipm.{name}.{key} above zero")
        lowest = value / 3
        highest = value * 3
        for limit in type(model).model_fields[key].metadata:
            lowest = max(lowest, 1.000001 * getattr(limit, "ge", getattr(limit, "gt", 0.0)))
            highest = min(highest, 0.999999 * getattr(limit, "le", getattr(limit, "lt", math.inf)))
        unit = _UNITS.get(key.rpartition("_")[2], "")
        limits = math.log(lowest / value), math.log(highest / value)
        yield Constant(
            f"{name}.{key}", unit, Role.MAIN, _times_exp(value), 0.01, *limits, 0.6, 0.03
        )


def _capacitances(detector: Detector, errors: Tables) -> Iterator[Constant]:
    """The gain stands for Cd + Cq at the starting voltage, and Cd moves as a share of that sum."""
    sensor = detector.sensor
    cell_ff = sensor.cd_ff + sensor.cq_ff
    gain = cell_ff * sensor.overvoltage_v / FF_V_PER_ELECTRON
    if "gain" in errors:
        width = errors["gain"] / gain
        yield Constant("gain", "", Role.UNCERTAIN, _times_exp(gain), 0.004, -0.7, 0.7, width, 0.01)
    share = sensor.cd_ff / cell_ff
    role = Role.UNCERTAIN if "cd_ff" in errors else Role.DOUBT
    width = errors.get("cd_ff", 0.015 * sensor.cd_ff) / cell_ff
    limits = min(0.3, share / 2), max(0.995, share)
    yield Constant("cd_ff", "fF", role, cell_ff.__mul__, 0.004, *limits, width, 0.003, start=share)


def _pde_shapes(sipm: Tables) -> Iterator[Constant]:
    """How the PDE curve may be wrong. One that was borrowed from another sensor may be far off.

    The widths for such a curve span those of 1 - exp(-V / V0), with V0 from 1.5 to 6 V.
    """
    is_borrowed = "pde_curve" not in sipm or "pde_curve" in sipm.get("estimated", ())
    width = 0.3 if is_borrowed else 0.1
    yield Constant(PDE_TILT, "", Role.DOUBT, float, 0.03, -0.9, 0.9, width, spread=0.01)
    if is_borrowed:
        yield Constant(PDE_BOW, "", Role.DOUBT, float, 0.02, -0.45, 0.45, 0.15, spread=0.01)


def _other_uncertain(sipm: Tables, errors: Tables) -> Iterator[Constant]:
    """Each in units of its error."""
    for key, (lowest, highest) in _OTHER_KEYS.items():
        value = sipm.get(key)
        if key in errors and isinstance(value, int | float):
            error = errors[key]
            unit = _UNITS.get(key.rpartition("_")[2], "")
            limits = lowest / error, highest / error
            yield Constant(
                key, unit, Role.UNCERTAIN, error.__mul__, 0.05, *limits, 1.0, 0.1, value / error
            )
