"""The tables of the fit for many channels or waveforms, most of which differ only in their gain."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sipmreco._hooks.operating_points import distinct
from sipmreco._physics.jit import Floats, Ints
from sipmreco._physics.sensor.response import Response, Shape
from sipmreco._physics.unfolding.channel_model import (
    Channel,
    Models,
    expected_ranges,
    make_models,
    with_gains,
)


class Pulses(NamedTuple):
    """The pulse of one p.e. for each row of the tables."""

    shapes: Sequence[Shape]
    shape: Ints
    """Each row's index in `shapes`."""
    scale: Floats


def pulses_of(responses: Sequence[Response]) -> Pulses:
    """These responses, with each distinct shape once."""
    shapes: dict[Shape, int] = {}
    numbers = [shapes.setdefault(response.shape, len(shapes)) for response in responses]
    return Pulses(list(shapes), np.array(numbers), np.array([one.scale for one in responses]))


def fit_tables(
    pulses: Pulses, channels: Sequence[Channel], channel: Ints, sample_ns: float, width: int
) -> Models:
    """The tables with a row for each of the `pulses`, for waveforms of up to `width` samples.

    A row takes all but its pulse from that of the `channels` whose index it has in `channel`.
    """
    noises: dict[tuple[int, tuple[float, ...]], int] = {}
    keys = [(one.block, tuple(one.reflections)) for one in channels]
    noise = np.array([noises.setdefault(key, len(noises)) for key in keys])[channel]
    firsts, table = distinct(noise, pulses.shape)
    kinds = list(noises)
    pairs = zip(pulses.shape[firsts].tolist(), noise[firsts].tolist(), strict=True)
    units = [Channel(Response(pulses.shapes[shape], 1.0), *kinds[kind]) for shape, kind in pairs]
    models = with_gains(make_models(units, sample_ns, width), table, pulses.scale)

    return models._replace(expected=expected_ranges(channels)[channel])
