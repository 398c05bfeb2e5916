"""Sensors: the `[sipm]` table, and the types that fill it in."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from sipmreco._hooks.cell_model import CellModel
from sipmreco._hooks.settings_base import Settings

MAX_CELLS = 10_000_000
MEASURED = "measured"
VOLTAGE_KEYS = frozenset({"overvoltage_v", "breakdown_v"})
"""An error of one of these is one of the other."""
_MOST_MAP_VALUES = 2**16
_ALTERNATIVES = (
    ("overvoltage_v", "bias_v"),
    ("spot_sigma", "light_map"),
    ("cg_pf", "terminal_pf"),
    ("rq_kohm", "recovery_ns"),
)

PdeCurve = Callable[[NDArray[np.float64]], NDArray[np.float64]]
"""The PDE, up to a factor, at each of an array of overvoltages in V."""


@dataclass(frozen=True)
class Sourced:
    """A value, and where it is published or how it follows from published ones."""

    value: Any
    source: str


@dataclass(frozen=True)
class Estimated(Sourced):
    """A value that nobody has measured for this type; `source` says how it was estimated."""


@dataclass(frozen=True)
class SensorType:
    """A kind of SiPM: values for the keys of `[sipm]`, at the `overvoltage_v` among them."""

    description: str
    values: Mapping[str, Sourced]
    errors: Mapping[str, float] = field(default_factory=dict)
    """One standard deviation for some of the keys."""
    pde_curve: PdeCurve | None = None
    """A curve of your own, where the keys `pde_curve` and its relatives offer none that fits."""
    aliases: tuple[str, ...] = ()
    saturates: bool = True


OVERVOLTAGES_V = (0.05, 100)
TEMPERATURES_C = (-273.15, 200)
HIGHEST_BIAS_V = 1000


def secondaries_die_out(crosstalk: Any, afterpulse: Any) -> Any:
    """Whether an avalanche causes less than one more, for single sensors or arrays of them."""
    return (crosstalk < 0.5) & (crosstalk < (1 - afterpulse) * (1 - crosstalk))


class Covariance(Settings):
    """The covariance of some keys of `[sipm]`, each in the unit of its key."""

    names: tuple[str, ...]
    matrix: tuple[tuple[float, ...], ...]

    @model_validator(mode="after")
    def _is_a_covariance(self) -> Self:
        size = len(self.names)
        if len(set(self.names)) != size or [len(row) for row in self.matrix] != [size] * size:
            raise ValueError("matrix needs one row and one column for each of the names")
        if any(self.matrix[i][i] <= 0 for i in range(size)):
            raise ValueError("matrix needs a positive diagonal")
        rho = self.correlation()
        if size and (not np.allclose(rho, rho.T, atol=1e-3) or np.linalg.eigvalsh(rho)[0] < -1e-3):
            raise ValueError("matrix is not symmetric and positive semi-definite")
        return self

    def correlation(self) -> NDArray[np.float64]:
        """The matrix of correlation coefficients."""
        matrix = np.array(self.matrix).reshape(len(self.names), len(self.names))
        return np.asarray(matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal())))


_key = functools.partial(Field, None)


class SensorSettings(Settings):
    """The keys of `[sipm]`. Each overrides the type's value."""

    type: str | None = _key(
        description="See `sipmreco plugins`. `ideal` never saturates; `custom` has no values"
    )
    model: str | None = _key(
        description="The cell model, whose keys are in `[sipm.NAME]`; `circuit` by default"
    )
    overvoltage_v: float | None = _key(
        ge=OVERVOLTAGES_V[0], le=OVERVOLTAGES_V[1], description="Bias above breakdown"
    )
    bias_v: float | None = _key(gt=0, le=HIGHEST_BIAS_V, description="Instead of `overvoltage_v`")
    breakdown_v: float | None = _key(gt=0, description="At the reference temperature")
    cells: int | None = _key(ge=1, le=MAX_CELLS, description="Number of cells")
    rq_kohm: float | None = _key(ge=0.1, le=1e6, description="Quenching resistance")
    cd_ff: float | None = _key(ge=0.01, le=1e6, description="Diode capacitance of a cell")
    cq_ff: float | None = _key(
        ge=0, le=1e6, description="Capacitance across the quenching resistor"
    )
    gain: float | None = _key(
        gt=0, le=1e10, description="Electrons in a p.e. at this overvoltage; fixes cd + cq"
    )
    cg_pf: float | None = _key(ge=0, le=1e6, description="Grid capacitance")
    terminal_pf: float | None = _key(
        gt=0, le=1e6, description="The datasheet's terminal capacitance, in place of `cg_pf`"
    )
    recovery_ns: float | None = _key(
        ge=0.01,
        le=1e6,
        description="The datasheet's recharge time of a cell, in place of `rq_kohm`",
    )
    crosstalk: float | None = _key(
        ge=0, description="At this overvoltage, below 0.5; a type's own value is scaled to it"
    )
    pde: float | None = _key(
        gt=0, le=1, description="Absolute PDE at this overvoltage; a type's follows its curve"
    )
    pde_curve: Literal["paper", "exponential", "table"] | None = _key(
        description="PDE against overvoltage; by default the type's, else the paper's"
    )
    pde_coefficients: tuple[float, float, float, float, float, float] | None = _key(
        description="c0 to c5 of the paper's curve"
    )
    pde_scale_v: float | None = _key(gt=0, description="V0 of the curve 1 - exp(-V / V0)")
    pde_table: tuple[tuple[float, float], ...] | None = _key(
        min_length=1, description="Pairs of overvoltage and PDE, or a file of two such columns"
    )
    illuminated_fraction: float | None = _key(
        gt=0, le=1, description="The share of the cells that the light reaches; 1 by default"
    )
    spot_sigma: float | None = _key(
        ge=0.02, le=100, description="The sigma of a centred Gaussian spot, over the sensor's side"
    )
    light_map: tuple[tuple[float, ...], ...] | None = _key(
        description="Instead: rows of the relative light on a grid over the sensor, or their file"
    )
    in_parallel: int | None = _key(
        ge=1, le=10_000, description="Equal, equally lit sensors on one load; counts are their sum"
    )
    in_series: int | None = _key(
        ge=1, le=100, description="The same in series; voltages are those of one sensor"
    )
    background_ghz: Annotated[float, Field(ge=0, le=1e6)] | Literal["measured"] | None = _key(
        description="Steady photons and dark counts, as rested sensors would detect them; "
        'or `"measured"`'
    )
    checked_photons: float | None = _key(
        ge=0, description="From a scan: brighter light is flagged `UNCHECKED`; 0 flags all light"
    )
    checked_correction: float | None = _key(
        gt=0, description="From a scan: so is light with more photons for each p.e."
    )
    temperature_c: float | None = _key(
        ge=TEMPERATURES_C[0],
        le=TEMPERATURES_C[1],
        description="Moves `breakdown_v` and `rq_kohm` by their coefficients",
    )
    reference_temperature_c: float | None = _key(
        ge=-273.15, le=200, description="At which `breakdown_v` and `rq_kohm` hold; 25 by default"
    )
    breakdown_mv_per_k: float | None = _key(description="Temperature coefficient of breakdown")
    rq_percent_per_k: float | None = _key(description="Temperature coefficient of Rq")
    afterpulse: float | None = _key(
        ge=0, lt=0.5, description="Chance that a p.e. traps a carrier; 0 by default"
    )
    afterpulse_ns: float | None = _key(
        ge=0.01, le=1e6, description="Mean delay of a trapped carrier; 20 by default"
    )
    gain_spread: float | None = _key(
        ge=0, le=0.5, description="Relative RMS of an avalanche's charge; 0 by default"
    )
    dark_rate_khz: float | None = _key(
        ge=0, le=1e8, description="Dark counts, for the simulator only; 0 by default"
    )
    errors: dict[str, Annotated[float, Field(ge=0)]] = Field(
        {}, description="One standard deviation for any number above"
    )
    covariance: Covariance | None = _key(description="`names` and `matrix`, from a calibration")
    estimated: tuple[str, ...] | None = _key(
        description="Keys whose values are only guesses, beside those of the type or the datasheet"
    )
    exact: bool | None = _key(
        description="Set by `simulate`: the estimates are the truth, and flag nothing `UNCHECKED`"
    )

    @model_validator(mode="after")
    def _is_possible(self) -> Self:
        crosstalk = self.crosstalk or 0.0
        afterpulse = self.afterpulse or 0.0
        if crosstalk >= 0.5:
            raise ValueError(f"crosstalk = {crosstalk:g} never dies out: it must be below 0.5")
        if not secondaries_die_out(crosstalk, afterpulse):
            raise ValueError("crosstalk and afterpulse together never die out")
        for one, other in _ALTERNATIVES:
            if getattr(self, one) is not None and getattr(self, other) is not None:
                raise ValueError(f"give {one} or {other}, not both")
        if self.bias_v and self.breakdown_v and self.temperature_c is None:
            check_bias(self.bias_v, self.breakdown_v)
        if self.pde_coefficients and min(self.pde_coefficients[2:5]) <= 0:
            raise ValueError("pde_coefficients: c2, c3 and c4 must be positive")
        if self.light_map is not None:
            _check_map(self.light_map)
        if (self.cells or 1) * (self.in_parallel or 1) * (self.in_series or 1) > MAX_CELLS:
            raise ValueError(f"in_parallel and in_series give more than {MAX_CELLS} cells")
        if self.pde_table:
            volts, efficiency = np.array(self.pde_table).T
            if (np.diff(volts) <= 0).any() or (efficiency < 0).any():
                raise ValueError("pde_table needs ascending overvoltages and no negative PDE")
        return self


def _check_map(rows: tuple[tuple[float, ...], ...]) -> None:
    """Refuse a `light_map` that is ragged, too large, negative or dark."""
    if len(set(map(len, rows))) != 1 or not 0 < len(rows) * len(rows[0]) <= _MOST_MAP_VALUES:
        raise ValueError(f"light_map needs rows of one length, and 1 to {_MOST_MAP_VALUES} values")
    lowest = min(map(min, rows))
    if lowest < 0:
        raise ValueError(f"light_map has negative light ({lowest:g}); set what is noise to zero")
    if max(map(max, rows)) == 0:
        raise ValueError("light_map has no light: all its values are zero")


def check_bias(bias_v: float, breakdown_v: float) -> None:
    """Refuse a bias at which no cell fires."""
    if not OVERVOLTAGES_V[0] <= bias_v - breakdown_v <= OVERVOLTAGES_V[1]:
        raise ValueError(
            f"bias_v = {bias_v:g} must be above breakdown_v = {breakdown_v:g}, by 0.05 to 100 V"
        )


@dataclass(frozen=True, kw_only=True)
class Sensor:
    """One sensor as it is operated: at its overvoltage and temperature."""

    overvoltage_v: float
    cells: int
    rq_kohm: float
    cd_ff: float
    cq_ff: float
    cg_pf: float
    pde: float
    pde_curve: PdeCurve
    crosstalk: float = 0.0
    illuminated_fraction: float = 1.0
    afterpulse: float = 0.0
    afterpulse_ns: float = 20.0
    gain_spread: float = 0.0
    dark_rate_khz: float = 0.0
    saturates: bool = True
    spot_sigma: float | None = None
    light_map: tuple[tuple[float, ...], ...] | None = None
    in_parallel: int = 1
    in_series: int = 1
    """`cells`, `cg_pf` and the voltages are those of one of the ganged sensors."""
    background_ghz: float = 0.0
    checked_photons: float | None = None
    checked_correction: float | None = None
    model: CellModel | None = None
    """The cell model with its settings. None stands for the circuit."""

    @property
    def lit_cells(self) -> float:
        """The cells that the light reaches, in all ganged sensors."""
        return self.cells * self.illuminated_fraction * self.in_parallel * self.in_series
