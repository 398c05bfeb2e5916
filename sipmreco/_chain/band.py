"""The band that the errors of the sensor's constants give (paper, section 5.2)."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from sipmreco._chain.error_axes import Axis, independent_axes, single_axes
from sipmreco._chain.links import Link, make_links
from sipmreco._physics.jit import Floats, Ints
from sipmreco._settings.config import Config
from sipmreco._settings.sensor_errors import moved_detector
from sipmreco.plugin import Batch, Field, Flag

NO_LIMIT = 1e30
"""The upper end of a band that has none. No branch holds an infinity."""
LIGHT_ERROR = "light_err_photons"
"""A field with a further error of the count, which joins the band where a stage gives it."""
_LOWER_BOUNDS = Flag.UNRESOLVED | Flag.OVERRANGE
"""If constants within their errors give one of these, no brightness is ruled out."""


def band_fields(keys: Sequence[str], shares: bool) -> list[Field]:
    """The output branches of the band."""
    shift = "Half the change of `n_photons` from one error below to one above"
    return [
        Field("n_photons_up", "photons", "The upper end of the systematic band"),
        Field("n_photons_down", "photons", "Its lower end"),
        *(Field(_shift_name(key), "photons", shift, "float32") for key in keys if shares),
    ]


class Band:
    """Counts a batch again with the constants moved along each axis of their errors."""

    def __init__(self, config: Config) -> None:
        stages = config.stages.values()
        gives = [{field.name for field in stage.gives} for stage in stages]
        last = max(index for index, names in enumerate(gives) if "n_photons" in names)
        before = [index + 1 for index in range(last) if "signal_v" in gives[index]]
        self.first_stage = max(before, default=0)
        """Only the stages between the signal and the count are repeated, from this one on."""
        names = list(config.stages)[self.first_stage : last + 1]
        keys = config.varied
        independent = [independent_axes(row.detector, row.tables, keys) for row in config.rows]
        self._independent = [_Variation(config, names, a) for a in zip(*independent, strict=True)]
        self._shares: dict[str, _Variation] = {}
        if config.reco.shares:
            single = zip(*(single_axes(row.tables, keys) for row in config.rows), strict=True)
            for key, axes, variation in zip(keys, single, self._independent, strict=True):
                is_same = axes == variation.axes
                self._shares[key] = variation if is_same else _Variation(config, names, axes)

    def fields(self, signals: Batch, counted: Batch) -> dict[str, Floats]:
        """The band of the batch `counted`, from that batch as `first_stage` has got it."""
        central = counted["n_photons"]
        light_variance = counted.fields.get(LIGHT_ERROR, 0.0) ** 2
        if "from_shape" in counted.fields:  # other constants must not switch to the other count
            chosen = {"from_shape": counted["from_shape"]}
            signals = dataclasses.replace(signals, fields={**signals.fields, **chosen})
        variations = dict.fromkeys([*self._independent, *self._shares.values()])
        effects = {variation: variation.effect(signals, central) for variation in variations}
        shifts, bends, flags = zip(*(effects[one] for one in self._independent), strict=True)
        ends = {}
        for name, side in (("n_photons_up", 1), ("n_photons_down", -1)):
            towards_end = np.maximum(0.0, np.abs(shifts) + side * np.array(bends))
            ends[name] = central + side * np.sqrt(sum(towards_end**2) + light_variance)
        ends["n_photons_down"] = np.maximum(ends["n_photons_down"], np.minimum(central, 0.0))
        ends["n_photons_up"][np.bitwise_or.reduce(flags) & _LOWER_BOUNDS != 0] = NO_LIMIT
        return ends | {_shift_name(key): effects[one][0] for key, one in self._shares.items()}


class _Variation:
    """The named stages with the constants moved up and down an axis, which each channel has."""

    def __init__(self, config: Config, names: Sequence[str], axes: tuple[Axis, ...]) -> None:
        self.axes = axes
        self._lengths = np.array([axis.up + axis.down for axis in axes])
        self._chains: list[list[Link]] = []
        for sign in (1, -1):
            detectors = [
                moved_detector(row.detector, row.tables, axis.move(sign))
                for row, axis in zip(config.rows, axes, strict=True)
            ]
            self._chains.append(make_links(config, names, ["n_photons"], detectors))

    def effect(self, signals: Batch, central: Floats) -> tuple[Floats, Floats, Ints]:
        """The count's change for one sigma, what both moves add to it alike, and their flags."""
        above, below = (_through(chain, signals) for chain in self._chains)
        lengths = self._lengths[signals.rows]
        shift = (above["n_photons"] - below["n_photons"]) / lengths
        bend = (above["n_photons"] + below["n_photons"]) / 2 - central
        # Shortened moves give the slope alone.
        return shift, np.where(lengths == 2, bend, 0.0), above["flags"] | below["flags"]


def _through(chain: list[Link], batch: Batch) -> Batch:
    for link in chain:
        batch = link(batch)
    return batch


def _shift_name(key: str) -> str:
    """A cell model's constant is named `MODEL.KEY`, and ROOT reads a dot as a member."""
    return f"n_photons_shift_{key.replace('.', '_')}"
