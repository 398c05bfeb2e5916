"""The correction for any cell model, from nothing but the charge that it expects.

This is the paper's ratio iteration (equation 5.12), with the expectation in place of the Monte
Carlo. Arrays are [waveform, bin]. A bin's yield is the charge that it releases for each photon.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from sipmreco._flags import Flag
from sipmreco._physics import quality
from sipmreco._physics.correction.variance import EMPTIED_FACTOR, PAIRS_FACTOR
from sipmreco._physics.jit import Floats, Ints, Marks

_MOST_ITERATIONS = 500
_PRECISION = 1e-5
"""The iteration ends when it moves less than this share of the photons."""
_PROBE = 1e-7
"""Every bin gets at least so many photons for each cell, so that it shows its yield."""
_AFTERPULSE_PROBE = 1e-4
"""A probe on top of other light must stand out from the rounding of the model."""
_MOST_PER_CELL = -math.log(1 - quality.EMPTIEST_STEP)
"""More photons than this for each cell, in one bin, hardly release more charge."""
_LEAST_YIELD = 2e-3
_HIDDEN_YIELD = 0.08
"""After an unresolved flash, the yield may be this much higher than the model says."""
_RECOVERED_YIELD = 0.5
_PROBED_BINS = 96
_TRIED_SHARE = 2e-3
"""The charge is lowered by this share, to see how far the count follows."""
_PROFILE_ERROR = 3e-4
"""How closely unfolded samples follow the released charge, as a share of it."""


class Expectation(Protocol):
    """A cell model, with the sensor that it describes. See `CellModel` for the methods."""

    @property
    def cells(self) -> int:
        """The number of cells that light reaches."""

    @property
    def gain_spread(self) -> float:
        """The relative RMS of an avalanche's charge."""

    def released_pe(self, photons: Floats, bin_ns: float) -> Floats:
        """The p.e. that the `photons` are expected to release in each bin."""

    def squared_pe(self, photons: Floats, bin_ns: float) -> Floats | None:
        """The expected sum of the squared charges of each bin's avalanches; None if unknown."""

    def inverse(self, charge_pe: Floats, bin_ns: float) -> Floats | None:
        """The photons that release `charge_pe`; None if the model has no quick way to them."""


class Traits(NamedTuple):
    """What two simple flashes show of a model."""

    faint_yield: float
    """All the p.e. that one photon releases in a rested sensor, with crosstalk and afterpulses."""
    recovery_ns: float
    """For how long a cell that has fired is lost, on average."""
    hidden_share: float
    """The share of that time which is no exponential recharge, such as a dead time."""


class Inverted(NamedTuple):
    """The light that released the given charge."""

    photons: Floats
    variance: Floats
    flags: Ints
    """`UNRESOLVED` and `OVERRANGE`, in the bins in which they hold."""


class _Solved(NamedTuple):
    """The end of the iteration."""

    light: Floats
    released_pe: Floats
    has_converged: Marks


def traits_of(model: Expectation, likely_recovery_ns: float, lasting_ns: float) -> Traits:
    """Measure a model's `Traits` with a faint flash, and with faint light after a very bright one.

    `likely_recovery_ns` is a first guess, which sets the length of the bins. `lasting_ns` is how
    long the model goes on releasing charge after the light.
    """
    probe = _PROBE * model.cells
    faint = np.zeros((1, _PROBED_BINS if lasting_ns else 1))
    faint[0, 0] = probe
    bin_ns = max(lasting_ns / _PROBED_BINS, likely_recovery_ns / 8)
    faint_yield = float(model.released_pe(faint, bin_ns).sum() / probe)

    # Three waveforms: a flash that fires all cells, that flash with faint light after it, and the
    # faint light alone. The bins grow until the cells have recovered by the last.
    light = np.zeros((3, _PROBED_BINS))
    light[:2, 0] = 5 * model.cells
    light[1:, 1:] = probe
    for bin_ns in likely_recovery_ns * 8.0 ** np.arange(-1, 4):
        flash, both, rested = model.released_pe(light, bin_ns)[:, 1:]
        lost = np.clip(1 - (both - flash) / np.maximum(rested, 1e-300), 0, 1)
        if lost[-1] < 0.02:
            break
    # The bin of the flash counts half. For a dead time d before a recharge with the time
    # constant tau, the area under `lost` is d + tau, and twice its first moment is area² + tau².
    area = lost.sum() + 0.5
    moment = lost @ np.arange(1, _PROBED_BINS) + 1 / 12
    tau = math.sqrt(max(0.0, 2 * moment - area**2))
    return Traits(faint_yield, float(area * bin_ns), float(min(1.0, abs(1 - tau / area))))


def inverted(
    model: Expectation,
    traits: Traits,
    charge_pe: Floats,
    lengths: Ints,
    bin_ns: float,
    resolution: Floats,
    noise_pe: Floats,
) -> Inverted:
    """The photons in each bin of `charge_pe`, with their variance and flags.

    For each waveform, `lengths` counts its bins, `resolution` is the number of bins over which the
    unfolding spreads an instant flash, and `noise_pe` is the noise on a running sum of the charge.
    """
    is_inside = np.arange(charge_pe.shape[1]) < lengths[:, None]
    wanted_pe = _without_negative_charge(charge_pe)
    solved = _iterate(model, traits, wanted_pe, is_inside, bin_ns)
    yields = _whole_yields(model, traits, solved, bin_ns)
    light = solved.light * is_inside
    # Noise stays signed: what no light can release is counted at the yield of its bin.
    most = _MOST_PER_CELL * model.cells
    photons = np.clip(light + (charge_pe - solved.released_pe) / yields, -most, most)

    feedback = _feedback(model, traits, solved, wanted_pe, is_inside, bin_ns)
    doubt = _stock_doubt(traits, wanted_pe, yields, noise_pe)
    feedback_err = doubt * row_sums(feedback)
    is_undetermined = feedback_err > quality.HARMLESS_SHARE * row_sums(light)
    is_undetermined &= row_sums(feedback) > row_sums(light)
    is_undetermined |= ~solved.has_converged

    memory_bins = 2 * resolution
    emptying = _recent_sums(light / model.cells, memory_bins)
    is_too_fast = emptying > quality.FASTEST_EMPTYING
    # When the cells emptied is unknown, so until they recover only a lower bound is certain.
    is_bound = np.maximum.accumulate(is_too_fast, axis=1) & (yields < _RECOVERED_YIELD)
    photons = np.where(is_bound, charge_pe / (yields + _HIDDEN_YIELD), photons)
    is_unresolved = is_too_fast | is_bound | is_undetermined[:, None]

    excess_pe = np.where(light < most, 0.0, wanted_pe - solved.released_pe)
    is_overrange = _is_overrange(excess_pe, model.cells, resolution, noise_pe)
    flags = is_unresolved * int(Flag.UNRESOLVED) | is_overrange * int(Flag.OVERRANGE)

    variance = count_variance(model, traits, solved.light, solved.released_pe, bin_ns)
    variance += feedback * (doubt * feedback_err)[:, None]
    recharged = memory_bins * bin_ns / traits.recovery_ns
    timing = _timing_variance(np.max(emptying * is_inside, axis=1), recharged) * model.cells**2
    variance[np.arange(len(variance)), np.argmax(charge_pe, axis=1)] += timing
    return Inverted(photons * is_inside, variance * is_inside, flags * is_inside)


def _feedback(
    model: Expectation,
    traits: Traits,
    solved: _Solved,
    wanted_pe: Floats,
    is_inside: Marks,
    bin_ns: float,
) -> Floats:
    """How much faster than in proportion each bin's photons grow with the waveform's charge.

    More charge means more photons, and also emptier cells later on. The result is
    d photons / d ln(charge) - photons, found by solving again for a little less than `wanted_pe`.
    """
    light = solved.light * is_inside
    less_pe = (1 - _TRIED_SHARE) * wanted_pe
    less_light = _iterate(model, traits, less_pe, is_inside, bin_ns, near=solved.light).light
    return np.asarray(np.maximum(0.0, (light - less_light) / _TRIED_SHARE - light))


def _is_overrange(excess_pe: Floats, cells: int, resolution: Floats, noise_pe: Floats) -> Marks:
    """The bins whose `excess_pe`, which no light can release, is more than ringing and noise make.

    It is summed from the waveform's start. `resolution` and `noise_pe` are as for `inverted`.
    """
    overshoot = np.where(resolution < 1.05, quality.OVERSHOOT, quality.RINGING_OVERSHOOT)
    allowed_pe = overshoot * cells + quality.EXCESS_SIGMAS * noise_pe
    return np.asarray((excess_pe > 0) & (excess_pe.cumsum(axis=1) > allowed_pe[:, None]))


def count_variance(
    model: Expectation, traits: Traits, photons: Floats, released_pe: Floats, bin_ns: float
) -> Floats:
    """What each bin adds to the variance of the count, at a fixed true count.

    For n photons that each release a charge f, it is n (E[f²] / E[f]² - 1). Those of crosstalk and
    afterpulses are among the n, and their number fluctuates too (docs/method.md, equation 13).
    """
    return bin_variance(model, traits, photons, released_pe, model.squared_pe(photons, bin_ns))


def bin_variance(
    model: Expectation,
    traits: Traits,
    photons: Floats,
    released_pe: Floats,
    squared_pe: Floats | None,
) -> Floats:
    """`count_variance`, for squared charges that the model has given already, or None."""
    if squared_pe is None:
        squared_pe = released_pe
    secondaries = max(0.0, 1 - 1 / traits.faint_yield) * released_pe
    arrived = photons + secondaries + 1e-300
    mean = np.clip(released_pe / arrived, _LEAST_YIELD, 1.0)
    spread = np.minimum(squared_pe / arrived, mean) / mean**2
    of_charges = arrived * np.maximum(0.0, spread * (1 + model.gain_spread**2) - 1)
    return np.asarray(of_charges + secondaries * (1 + secondaries / arrived))


def _stock_doubt(traits: Traits, charge_pe: Floats, yields: Floats, noise_pe: Floats) -> Floats:
    """How badly each waveform's charge tells the state of the cells, as a relative error of it.

    It has three parts: the noise, the unfolding's precision, and the unknown number of avalanches.
    An avalanche takes its cell away for the dead time, whatever its charge. So their number matters
    as much as the dead time's share of the time that each of them costs.
    """
    level = yields / traits.faint_yield
    hidden = traits.hidden_share
    dead_share = hidden / (hidden + (1 - hidden) * level)
    of_number = row_sums(charge_pe * level * (1 - level) * dead_share**2)
    total_pe = row_sums(charge_pe) + 1
    return np.asarray(np.sqrt((of_number + noise_pe**2) / total_pe**2 + _PROFILE_ERROR**2))


def _without_negative_charge(charge_pe: Floats) -> Floats:
    """The charge with each negative bin set off against its neighbours, so that none is negative.

    Its running sum is the mean of the nearest ones above and below that never fall. Clipping would
    add charge, and so empty the model's cells more than the sensor's.
    """
    summed = np.pad(charge_pe.cumsum(axis=1), ((0, 0), (1, 0)))
    upper = np.maximum.accumulate(summed, axis=1)
    lower = np.minimum.accumulate(summed[:, ::-1], axis=1)[:, ::-1]
    return np.asarray(np.diff((upper + lower) / 2, axis=1))


def _iterate(
    model: Expectation,
    traits: Traits,
    wanted_pe: Floats,
    is_inside: Marks,
    bin_ns: float,
    near: Floats | None = None,
) -> _Solved:
    """Adjust the light in each bin until the model releases `wanted_pe`.

    Each waveform stops by itself, so that its result does not depend on the others; `is_inside`
    marks its bins. The start is the model's inverse if it has one, else the light `near`, or else
    the charge.
    """
    least = _PROBE * model.cells
    most = _MOST_PER_CELL * model.cells
    start = model.inverse(wanted_pe, bin_ns)
    if start is None:
        start = wanted_pe / traits.faint_yield if near is None else near
    light = np.clip(start, least, most)
    released_pe = model.released_pe(light, bin_ns)
    moving = np.arange(len(light))
    for _ in range(_MOST_ITERATIONS):
        # This is light * wanted / released, but where afterpulses make that ratio misleading.
        lacking_pe = wanted_pe[moving] - released_pe[moving]
        step = lacking_pe / _yields(light[moving], released_pe[moving], traits)
        better = np.clip(light[moving] + step, least, most)
        moved = row_sums(np.abs(better - light[moving]) * is_inside[moving])
        is_moving = moved > _PRECISION * row_sums(better * is_inside[moving])
        moving = moving[is_moving]
        if len(moving) == 0:
            break
        light[moving] = better[is_moving]
        released_pe[moving] = model.released_pe(light[moving], bin_ns)
    return _Solved(light, released_pe, ~np.isin(np.arange(len(light)), moving))


def _yields(light: Floats, released_pe: Floats, traits: Traits) -> Floats:
    """The p.e. for each photon in each bin, kept between a floor and the yield of faint light."""
    return np.asarray(np.clip(released_pe / light, _LEAST_YIELD, traits.faint_yield))


def _whole_yields(model: Expectation, traits: Traits, solved: _Solved, bin_ns: float) -> Floats:
    """The charge for each photon of a bin, with the afterpulses that come in later bins.

    Where there are any, a bin's charge is partly that of earlier light. Probes in every second
    bin then tell the two apart, since what they cause later is alike in neighbouring bins.
    """
    probe = _PROBE * model.cells
    prompt_share = model.released_pe(np.full((1, 1), probe), bin_ns) / (probe * traits.faint_yield)
    if prompt_share.item() > 0.999:
        return _yields(solved.light, solved.released_pe, traits)
    probe = _AFTERPULSE_PROBE * model.cells
    is_even = np.arange(solved.light.shape[1]) % 2 == 0
    even_pe = model.released_pe(solved.light + probe * is_even, bin_ns)
    odd_pe = model.released_pe(solved.light + probe * ~is_even, bin_ns)
    prompt = np.where(is_even, even_pe - odd_pe, odd_pe - even_pe) / probe
    return np.asarray(np.clip(prompt / prompt_share, _LEAST_YIELD, traits.faint_yield))


def row_sums(values: Floats) -> Floats:
    """The sum of each row, with the same bits however many zeros pad it.

    That holds for a running sum, and not for numpy's pairwise one.
    """
    return np.asarray(values.cumsum(axis=1)[:, -1])


def _recent_sums(values: Floats, memory_bins: Floats) -> Floats:
    """For each bin, the sum over the last `memory_bins` of its waveform, whole or not."""
    summed = np.pad(values.cumsum(axis=1), ((0, 0), (1, 0)))
    start = np.maximum(0.0, np.arange(1, summed.shape[1]) - np.maximum(1.0, memory_bins[:, None]))
    whole = start.astype(np.int64)
    before = np.take_along_axis(summed, whole, axis=1)
    before += (start - whole) * np.take_along_axis(values, whole, axis=1)
    return np.asarray(summed[:, 1:] - before)


def _timing_variance(emptying: Floats, recharged: Floats) -> Floats:
    """The variance of each count from not knowing when the light came, over the cells squared.

    It is the formula of `variance.of_timing`. `emptying` is the most photons for each cell within
    two resolution times, and `recharged` is that time over the recovery time.
    """
    emptying = np.minimum(emptying, quality.FASTEST_EMPTYING)
    of_pairs = PAIRS_FACTOR * (emptying * recharged / (1 + recharged)) ** 2
    of_emptied = EMPTIED_FACTOR * np.minimum(1.0, recharged) * emptying**5
    return np.asarray(of_pairs**2 + of_emptied**2)
