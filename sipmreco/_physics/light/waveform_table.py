"""The waveform that a flash of known shape is expected to give, at any brightness and time.

Times are in samples after the light starts. A table holds running sums over time for one photon,
so that the mean over any stretch is one difference, and varies slowly with the brightness.
"""

import math
from typing import NamedTuple

import numpy as np

from sipmreco._physics.jit import Floats, Ints, subroutine
from sipmreco._physics.light.flashes import (
    NO_TILT,
    Bins,
    Source,
    Tilt,
    brightness_scale,
    convolved,
    flash_charge,
    pulse_v,
    tail_ns,
    tilts_of,
    whole_span_ns,
)
from sipmreco._physics.light.shapes import LightShape, Stretched
from sipmreco._physics.sensor.response import Response, duration_ns

VOLTS = 0
CHARGE = 1
SCATTER = 2
LONGER = 3
CABLE = 4
FIRST_ERROR = 5
"""The layers of a table: the waveform, the released charge, the variance of that charge, how the
waveform changes as the light lasts longer, and how as a cable takes over from slow light. The rest
are its changes by one sigma of each error of the shape and of the pulse."""

_BRIGHTNESS_STEP = 0.35
_LONGEST_BIN_NS = 0.2
_MOST_BINS = 2**15
_WINDOWS_FOLLOWED = 1.25
_NODES_PER_E_FOLD = 96
"""Nodes lie a bin apart near the light's onset, and further apart in proportion to the time."""
_ONSET_SHARE = 1e-3
_TRIED_STRETCH = 0.02
_TRIED_CABLE = 0.02
"""A cable is measured by the share of a pulse that it delays by more than the decay time."""


class WaveformTable(NamedTuple):
    """For one kind of channel, at one time step."""

    sums: Floats
    """[layer, node, brightness]: for one photon, from the first node on, with time in samples."""
    nodes: Floats
    """Their times."""
    node_before: Ints
    """For each bin after the first node, the last node that is not later."""
    bin_length: float
    linear_photons: float
    """See `Brightness`."""
    most_photons: float
    pulse_sums: Floats
    """The running sum of the running sum of one p.e.'s samples, from zero on."""
    blur: float
    """How far the time of any feature may be off, since shape and pulse are known only in bins."""


def waveform_table(
    source: Source,
    response: Response,
    tail_err: float,
    sample_ns: float,
    width: int,
    blur_ns: float,
) -> WaveformTable:
    """The table for waveforms of up to `width` samples. `blur_ns` is what shape and pulse add."""
    model = source.model
    longer = Stretched(source.shape, 1 + _TRIED_STRETCH)
    first_ns, last_ns = whole_span_ns([source.shape, longer, *source.varied_shapes])
    charge_ns = last_ns - first_ns + model.lasting_ns
    length_ns = min(charge_ns + duration_ns(response.shape), _WINDOWS_FOLLOWED * width * sample_ns)
    bin_ns = max(min(sample_ns / 2, _LONGEST_BIN_NS), length_ns / _MOST_BINS)
    n_bins = math.ceil(length_ns / bin_ns) + 1
    bins = Bins(first_ns, bin_ns, min(n_bins, math.ceil(charge_ns / bin_ns) + 1))
    scale = brightness_scale(model, last_ns - first_ns)
    brightness = _BRIGHTNESS_STEP * np.arange(scale.highest // _BRIGHTNESS_STEP + 3, dtype=float)
    photons = scale.photons(np.maximum(brightness, 0.01))[:, None]
    shares = bins.shares(source.shape)
    kept = _kept_bins(n_bins, int(np.searchsorted(np.cumsum(shares), _ONSET_SHARE)))

    def released(shape: LightShape) -> Floats:
        return flash_charge(model, photons * bins.shares(shape), bin_ns) / photons

    def summed(per_bin: Floats) -> Floats:
        running = np.pad(per_bin.cumsum(axis=1), ((0, 0), (1, 0)))
        return np.asarray(running[:, np.minimum(kept, per_bin.shape[1])].T)

    def summed_volts(charge_pe: Floats, tilt: Tilt = NO_TILT) -> Floats:
        volts = convolved(charge_pe, pulse_v(response, bin_ns, n_bins, tilt))
        # The first node lies half a bin before the first edge, at which the waveform is zero.
        return summed(np.pad(volts, ((0, 0), (1, 0))) * (bin_ns / sample_ns))

    def summed_charge(per_bin: Floats) -> Floats:
        """The nodes lie in the middle of the bins."""
        padded = np.pad(per_bin, ((0, 0), (1, 1)))
        return summed((padded[:, 1:] + padded[:, :-1]) / 2)

    def cable_for_light(charge_pe: Floats) -> Floats:
        """What changes if a cable delays the charge, and not the light. Dim flashes do not."""
        delays = _cable_delays(tail_ns(response), bin_ns, n_bins)
        delayed_light = photons * np.maximum(convolved(shares[None], delays), 0.0)
        of_delayed_light = flash_charge(model, delayed_light, bin_ns) / photons
        return summed_volts(convolved(charge_pe, delays) - of_delayed_light) / _TRIED_CABLE

    charge_pe = released(source.shape)
    volts = summed_volts(charge_pe)
    layers = [
        volts,
        summed_charge(charge_pe),
        summed_charge(_charge_variance(source, photons * shares, bin_ns) / photons),
        (summed_volts(released(longer)) - volts) / _TRIED_STRETCH,
        cable_for_light(charge_pe),
        *(summed_volts(released(shape)) - volts for shape in source.varied_shapes),
        *(summed_volts(charge_pe, tilt) - volts for tilt in tilts_of(tail_err)),
    ]
    pulse_sums = np.cumsum(np.cumsum(np.append(0.0, pulse_v(response, sample_ns, width + 1))))
    return WaveformTable(
        sums=np.ascontiguousarray(layers),
        nodes=(first_ns + (kept - 0.5) * bin_ns) / sample_ns,
        node_before=np.searchsorted(kept, np.arange(kept[-1]), "right") - 1,
        bin_length=bin_ns / sample_ns,
        linear_photons=scale.linear_photons,
        most_photons=float(photons[-3, 0]) if source.saturates else math.inf,
        pulse_sums=pulse_sums,
        blur=math.hypot(bin_ns / 8, blur_ns) / sample_ns,
    )


def _kept_bins(n_bins: int, onset: int) -> Ints:
    """The edges, of 0 to `n_bins`, that become nodes."""
    n_steps = _NODES_PER_E_FOLD * math.ceil(math.log(n_bins) + 1)
    distances = np.append(0, np.exp(np.arange(n_steps) / _NODES_PER_E_FOLD)).astype(np.int64)
    return np.unique(np.clip(np.append(onset - distances, onset + distances), 0, n_bins))


def _cable_delays(decay_ns: float, bin_ns: float, n_bins: int) -> Floats:
    """The share of a signal that the tried cable's skin effect delays by 0, 1, 2, ... bins."""
    from scipy.special import erfc  # slow to import, and seldom needed

    cable_ns = math.pi * decay_ns * (_TRIED_CABLE / 2) ** 2
    ends_ns = bin_ns * (np.arange(n_bins) + 0.5)
    arrived: Floats = erfc(np.sqrt(cable_ns / ends_ns))
    return np.diff(arrived, prepend=0.0)


def _charge_variance(source: Source, light: Floats, bin_ns: float) -> Floats:
    """The variance of each bin's charge if the photons follow Poisson's law.

    A cell that has fired cannot fire again at once. That is left out, so it is an upper limit.
    """
    model = source.model
    squared_pe = model.squared_pe(light, bin_ns)
    if squared_pe is None:
        squared_pe = model.released_pe(light, bin_ns)
    of_flash = light / (light + source.background_per_ns * bin_ns + 1e-300)
    if not source.background_per_ns:
        of_flash = np.ones_like(light)  # afterpulses come where there is no light
    of_secondaries = max(1.0, model.traits.faint_yield) ** 2
    return np.asarray(squared_pe * of_flash * (1 + model.gain_spread**2) * of_secondaries)


class Flash(NamedTuple):
    """A brightness as a table needs it: four rows from `row` on, and their weights."""

    row: int
    w0: float
    w1: float
    w2: float
    w3: float


@subroutine
def flash_of(table: WaveformTable, photons: float) -> Flash:
    """Lagrange's cubic between the rows around so many `photons`, times those photons."""
    n_rows = table.sums.shape[2]
    place = math.log1p(max(photons, 0.0) / table.linear_photons) / _BRIGHTNESS_STEP
    place = min(place, n_rows - 1.0)
    row = max(0, min(int(place) - 1, n_rows - 4))
    x = place - row
    return Flash(
        row,
        -photons * (x - 1) * (x - 2) * (x - 3) / 6,
        photons * x * (x - 2) * (x - 3) / 2,
        -photons * x * (x - 1) * (x - 3) / 2,
        photons * x * (x - 1) * (x - 2) / 6,
    )


@subroutine
def at_node(table: WaveformTable, layer: int, flash: Flash, node: int) -> float:
    """The running sum of a `layer` at one node."""
    sums = table.sums
    row = flash.row
    lower = flash.w0 * sums[layer, node, row] + flash.w1 * sums[layer, node, row + 1]
    upper = flash.w2 * sums[layer, node, row + 2] + flash.w3 * sums[layer, node, row + 3]
    return float(lower + upper)


@subroutine
def node_at(table: WaveformTable, time: float) -> int:
    """The node that begins the interval with this `time`, or the nearest interval."""
    place = (time - table.nodes[0]) / table.bin_length
    return int(table.node_before[int(max(0.0, min(place, len(table.node_before) - 1.0)))])


@subroutine
def sum_until(table: WaveformTable, layer: int, flash: Flash, time: float) -> float:
    """The running sum of a `layer` at any time."""
    if time <= table.nodes[0]:
        return 0.0
    node = node_at(table, time)
    share = min(1.0, (time - table.nodes[node]) / (table.nodes[node + 1] - table.nodes[node]))
    before = at_node(table, layer, flash, node)
    return float(before + share * (at_node(table, layer, flash, node + 1) - before))


@subroutine
def mean_volts(table: WaveformTable, layer: int, flash: Flash, middle: float, count: int) -> float:
    """The mean of `count` samples around the time `middle`."""
    length = float(count)
    if count == 1:
        node = node_at(table, middle)
        length = table.nodes[node + 1] - table.nodes[node]
    after = sum_until(table, layer, flash, middle + length / 2)
    return (after - sum_until(table, layer, flash, middle - length / 2)) / length


@subroutine
def time_of_level(table: WaveformTable, flash: Flash, level_v: float) -> float:
    """When the waveform first reaches `level_v`; if it never does, when it is highest."""
    before_sum = 0.0
    before_v = 0.0
    before_time = table.nodes[0]
    highest_v = 0.0
    highest_time = table.nodes[0]
    for node in range(1, len(table.nodes)):
        summed = at_node(table, VOLTS, flash, node)
        volts = (summed - before_sum) / (table.nodes[node] - table.nodes[node - 1])
        time = (table.nodes[node] + table.nodes[node - 1]) / 2
        if volts >= level_v > before_v:
            return float(time - (time - before_time) * (volts - level_v) / (volts - before_v))
        if volts > highest_v:
            highest_v = volts
            highest_time = time
        before_sum = summed
        before_v = volts
        before_time = time
    return float(highest_time)
