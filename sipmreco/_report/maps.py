"""Maps with a tile for each channel, as numbers for the page's SVG."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import matplotlib
import numpy as np
from matplotlib.colors import LogNorm, Normalize, to_hex
from scipy.spatial import KDTree

from sipmreco._physics.jit import Floats
from sipmreco._plots.style import BLUE, ORANGE, PURPLE, RED
from sipmreco._report.channel_sums import ratio
from sipmreco._report.findings import KINDS, Finding, rounded
from sipmreco._report.peers import median_of_known
from sipmreco._report.reading import Reading

KIND_COLOURS = dict(zip(KINDS, ("#22252a", PURPLE, RED, BLUE, ORANGE), strict=True))
_GOOD_COLOUR = "#e3e8e3"
_UNKNOWN_COLOUR = "#a9adb3"
_TILE = 10.0
"""The side of a tile, in the units of the SVG."""
_MOST_TILES_ACROSS = 150
_MOST_LABELLED_ACROSS = 16
_MOST_MAPPED_CHANNELS = 20_000
"""A browser gets slow with more."""


class Tile(NamedTuple):
    """One channel on one map."""

    x: float
    y: float
    width: float
    channel: int
    colour: str
    text_colour: str
    hint: str

    @property
    def font_size(self) -> float:
        """So that the channel's number fits."""
        return round(min(3.6, 1.35 * self.width / len(str(self.channel))), 1)


@dataclass(frozen=True)
class ChannelMap:
    """One quantity over the channels."""

    title: str
    tiles: list[Tile]
    scale_colours: list[str]
    """From the lowest value to the highest; empty for the map of faults."""
    scale_labels: list[str]


class Floor:
    """Where each channel's tile lies: by position, with y upwards, and else in rows by number."""

    def __init__(self, positions: Floats) -> None:
        is_placed = ~np.isnan(positions[:, 0])
        self.n_placed = int(is_placed.sum())
        corners = np.zeros((len(positions), 2))
        widths = np.ones(len(positions))
        n_columns = 2 ** math.ceil(math.log2(len(positions)) / 2)
        first_row = 0.0
        if self.n_placed:
            corners[is_placed], widths[is_placed] = _by_position(positions[is_placed])
            n_columns = max(n_columns, int(corners[:, 0].max()) + 1)
            first_row = corners[:, 1].max() + 1.5
        rows, columns = np.divmod(np.arange(len(positions) - self.n_placed), n_columns)
        corners[~is_placed] = np.column_stack([columns, first_row + rows])
        self.corners = np.round(_TILE * corners, 1)
        self.widths = np.round(_TILE * widths, 1)
        self.width = float((self.corners[:, 0] + self.widths).max())
        self.height = float(self.corners[:, 1].max() + _TILE)
        self.has_labels = max(self.width, self.height) <= _TILE * _MOST_LABELLED_ACROSS


def _by_position(positions: Floats) -> tuple[Floats, Floats]:
    """Corners and widths, in tiles. Channels at one place share its tile, side by side."""
    places, place_of, n_sharing = np.unique(
        positions, axis=0, return_inverse=True, return_counts=True
    )
    pitch = 1.0
    if len(places) > 1:
        nearest = KDTree(places).query(places, [2], p=np.inf)[0]
        pitch = max(nearest.min(), np.ptp(places, axis=0).max() / _MOST_TILES_ACROSS)
    x, y = positions.T
    corners = np.column_stack([x - x.min(), y.max() - y]) / pitch
    order = np.argsort(place_of, kind="stable")
    rank = np.empty(len(positions))
    rank[order] = np.arange(len(positions)) - np.searchsorted(place_of[order], place_of[order])
    widths = 1 / n_sharing[place_of]
    corners[:, 0] += rank * widths
    return corners, widths


def channel_maps(reading: Reading, floor: Floor, findings: Sequence[Finding]) -> list[ChannelMap]:
    """The faults, and each quantity that is known."""
    if not _has_maps(reading):
        return []
    maps = [_fault_map(reading, floor, findings)]
    for title, values, colours, scale in _quantities(reading):
        if not np.isnan(values).all():
            maps.append(_value_map(reading, floor, title, values, colours, scale))
    return maps


def correction_maps(reading: Reading, floor: Floor) -> list[ChannelMap]:
    """The photons for each p.e. in all of a channel's light, if any channel has light."""
    correction = reading.sums.correction
    if not _has_maps(reading) or np.isnan(correction).all():
        return []
    scale = Normalize(np.nanmin(correction, initial=1), np.nanmax(correction, initial=1.2))
    title = "Photons for each p.e., in all of a channel's light"
    return [_value_map(reading, floor, title, correction, "viridis", scale)]


def _has_maps(reading: Reading) -> bool:
    return 1 < len(reading.channels) <= _MOST_MAPPED_CHANNELS


def relative_light(reading: Reading) -> Floats:
    """Each channel's light over what the others' lets one expect, in the run that shows it best."""
    shares = np.array([one.relative_light for one in reading.judgements])
    errors = np.array([one.relative_light_err for one in reading.judgements])
    best_runs = np.argmin(np.where(np.isnan(shares), np.inf, errors), axis=0)
    return np.asarray(shares[best_runs, np.arange(len(reading.channels))])


def _quantities(reading: Reading) -> Iterator[tuple[str, Floats, str, Normalize]]:
    sums = reading.sums
    light = np.where(sums.n_counted > 0, sums.light, np.nan)
    yield f"Mean light ({reading.light_unit})", light, "viridis", _scale_for(light)
    yield "Light over expected", relative_light(reading), "RdBu_r", Normalize(0, 2)
    yield "Noise (counts)", sums.noise, "viridis", _scale_for(sums.noise)
    pedestal = ratio(sums.pedestal, sums.n_counted)
    yield "Pedestal (counts)", pedestal, "viridis", _pedestal_scale(pedestal)
    flagged = 100 * ratio(sums.n_flagged, sums.n_waveforms)
    yield "Flagged (%)", flagged, "YlOrRd", Normalize(0, max(10, np.nanmax(flagged)))


def _scale_for(values: Floats) -> Normalize:
    """From zero, or logarithmic where a few channels would leave all others one colour."""
    highest = np.nanmax(values, initial=1e-30)
    usual = median_of_known(values)
    if not highest > 8 * usual > 0:
        return Normalize(0, highest)
    lowest = np.percentile(values[values > 0], 10, method="higher") / 2
    return LogNorm(lowest, highest)


def _pedestal_scale(pedestal: Floats) -> Normalize:
    if np.isnan(pedestal).all():
        return Normalize()
    lowest = math.floor(np.nanmin(pedestal)) if np.nanmax(np.abs(pedestal)) > 10 else None
    highest = None if lowest is None else math.ceil(np.nanmax(pedestal))
    return Normalize(lowest, highest)


def _value_map(
    reading: Reading, floor: Floor, title: str, values: Floats, colours: str, scale: Normalize
) -> ChannelMap:
    is_known = ~np.isnan(values)
    scale.autoscale_None(values[is_known])
    lowest, highest = scale.inverse(np.array([0.0, 1.0]))
    colour_map = matplotlib.colormaps[colours]
    shades = colour_map(scale(np.clip(np.nan_to_num(values), lowest, highest)))
    fills = [
        to_hex(shade) if known else _UNKNOWN_COLOUR
        for shade, known in zip(shades, is_known, strict=True)
    ]
    hints = ["unknown" if math.isnan(value) else f"{value:.5g}" for value in values]
    marks = scale.inverse(np.array([0.0, 0.5, 1.0]))
    is_narrow = highest - lowest < 0.1 * abs(highest)  # as pedestals are
    labels = [f"{mark:.6g}" if is_narrow else rounded(mark) for mark in marks]
    gradient = [to_hex(shade) for shade in colour_map(np.linspace(0, 1, 11))]
    return ChannelMap(title, _tiles(reading, floor, fills, hints), gradient, labels)


def _fault_map(reading: Reading, floor: Floor, findings: Sequence[Finding]) -> ChannelMap:
    worst = {finding.channel: finding.kind for finding in reversed(findings)}
    kinds = [worst.get(number) for number in reading.channels.tolist()]
    fills = [KIND_COLOURS[kind] if kind else _GOOD_COLOUR for kind in kinds]
    hints: list[str] = [kind or "no fault found" for kind in kinds]
    return ChannelMap("Faults", _tiles(reading, floor, fills, hints), [], [])


def _tiles(reading: Reading, floor: Floor, fills: list[str], hints: list[str]) -> list[Tile]:
    places = zip(floor.corners.tolist(), floor.widths.tolist(), strict=True)
    return [
        Tile(x, y, width, number, fill, _readable_on(fill), hint)
        for ((x, y), width), number, fill, hint in zip(
            places, reading.channels.tolist(), fills, hints, strict=True
        )
    ]


def _readable_on(fill: str) -> str:
    red, green, blue = bytes.fromhex(fill[1:])
    return "#000" if 0.299 * red + 0.587 * green + 0.114 * blue > 140 else "#fff"
