"""A sipmreco cell model with a dead time, one recovery time, and no common sag.

A cell that has fired recharges as 1 - exp(-t / `recovery_ns`), and ignores all photons for the
first `dead_ns`. After that, every photon fires it and releases what it holds. Each released p.e.
sends p / (1 - p) photons of crosstalk to cells anywhere on the sensor.
"""

import math
from typing import ClassVar

import numpy as np
import pydantic
from numpy.typing import NDArray

from sipmreco.plugin import CellModel, Detector, hookimpl

Floats = NDArray[np.float64]

_STEPS_PER_RECOVERY = 10


class DeadTime(CellModel):
    """Independent cells, each with a dead time and one recovery time."""

    describes: ClassVar[tuple[str, ...]] = ("crosstalk",)
    scanned: ClassVar[tuple[str, ...]] = ("recovery_ns",)

    recovery_ns: float = pydantic.Field(ge=0.5, le=1e5, description="Time constant of the recharge")
    dead_ns: float = pydantic.Field(0.0, ge=0, le=1e5, description="A fired cell ignores photons")

    def released_pe(self, detector: Detector, photons: Floats, bin_ns: float) -> Floats:
        """The p.e. that are expected in each bin."""
        return self._released(detector, photons, bin_ns, power=1)

    def squared_pe(self, detector: Detector, photons: Floats, bin_ns: float) -> Floats:
        """The same for the squares of the avalanches' charges."""
        return self._released(detector, photons, bin_ns, power=2)

    def inverse(self, detector: Detector, charge_pe: Floats, bin_ns: float) -> Floats:
        """The photons that fire just the share of the cells that releases each bin's charge."""
        cells = _Cells(self, detector, charge_pe.shape, bin_ns)
        charge = cells.in_steps(charge_pe)
        fired = np.zeros_like(charge)
        for step in range(len(charge)):
            cells.recharge(step)
            fired[step] = np.minimum(1.0, charge[step] / (cells.stock() + 1e-300))
            cells.fire(step, fired[step])
        with np.errstate(divide="ignore"):
            hits = -np.log1p(-fired)
        return cells.in_bins(hits - cells.crosstalk_per_pe * charge)

    def _released(self, detector: Detector, photons: Floats, bin_ns: float, power: int) -> Floats:
        """The sum of the avalanches' charges in each bin, each to the first or second `power`."""
        cells = _Cells(self, detector, photons.shape, bin_ns)
        light = cells.in_steps(photons)
        released = np.zeros_like(light)
        for step in range(len(light)):
            cells.recharge(step)
            stock = cells.stock()
            fired = _fired_share(light[step], cells.crosstalk_per_pe * stock)
            released[step] = fired * (stock if power == 1 else cells.squared_stock())
            cells.fire(step, fired)
        return cells.in_bins(released)


def _fired_share(photons: Floats, crosstalk: Floats) -> Floats:
    """1 - exp(-hits), where hits = photons + crosstalk * (1 - exp(-hits)) for each cell."""
    hits = np.minimum(photons / (1 - crosstalk), photons + crosstalk)
    fired = -np.expm1(-hits)
    hits -= (hits - photons - crosstalk * fired) / (1 - crosstalk * (1 - fired))  # Newton's step
    return -np.expm1(-hits)


class _Cells:
    """The cells of many waveforms, as shares of all cells.

    Bins are cut into steps that are short against the recovery, and a step's photons all arrive in
    its middle. A live cell lacks exp(-t / recovery_ns) of a whole p.e.
    """

    def __init__(
        self, model: DeadTime, detector: Detector, shape: tuple[int, ...], bin_ns: float
    ) -> None:
        n_waveforms, n_bins = shape
        self._count = detector.sensor.lit_cells
        self._parts = math.ceil(_STEPS_PER_RECOVERY * bin_ns / model.recovery_ns)
        self.crosstalk_per_pe = detector.sensor.crosstalk / (1 - detector.sensor.crosstalk)
        step_ns = bin_ns / self._parts
        decays = np.exp(-step_ns / model.recovery_ns * np.arange(3))[:, None]
        self._decays = decays
        self._sums = np.ones((3, n_waveforms)) * [[1], [0], [0]]
        """Over the live cells: of 1, of what each lacks, and of the square of that."""
        self._fired = np.zeros((n_bins * self._parts, n_waveforms))
        # The dead time ends within a step, so the cells come back in two parts.
        dead_steps = model.dead_ns / step_ns
        delay = max(1, math.ceil(dead_steps - 0.5))
        early = min(1.0, delay - dead_steps + 0.5)
        self._returns = {
            delay: early * decays**delay,
            delay + 1: (1 - early) * decays ** (delay + 1),
        }

    def in_steps(self, per_bin: Floats) -> Floats:
        """From [waveform, bin] for the sensor to [step, waveform] for one cell."""
        return np.repeat(per_bin.T / (self._count * self._parts), self._parts, axis=0)

    def in_bins(self, per_step: Floats) -> Floats:
        """The reverse of `in_steps`."""
        return self._count * per_step.reshape(-1, self._parts, per_step.shape[1]).sum(axis=1).T

    def recharge(self, step: int) -> None:
        """Move on to `step`: live cells recharge, and those whose dead time is over join them."""
        self._sums *= self._decays
        for delay, sums in self._returns.items():
            if step >= delay:
                self._sums += sums * self._fired[step - delay]

    def stock(self) -> Floats:
        """The mean p.e. that a photon would release now."""
        return np.maximum(0.0, self._sums[0] - self._sums[1])

    def squared_stock(self) -> Floats:
        """The mean of the square of that."""
        return np.maximum(0.0, self._sums[0] - 2 * self._sums[1] + self._sums[2])

    def fire(self, step: int, share: Floats) -> None:
        """This share of the live cells fires, and is dead."""
        self._fired[step] = share * self._sums[0]
        self._sums *= 1 - share


@hookimpl
def sipmreco_cell_models() -> dict[str, type[CellModel]]:
    """Offer the model under the name `dead_time`."""
    return {"dead_time": DeadTime}
